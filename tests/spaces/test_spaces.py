import dataclasses

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.core.space import as_space
from tests.helpers import assert_frequencies, over_seeds, sphere

MIXED = {
    "lr": ep.Box(1e-5, 1e-1, log=True),
    "layers": ep.Integer(1, 8),
    "act": ep.Choice(["relu", "tanh", "gelu"]),
    "width": ep.Choice([16, 64, 32]),
}


def drawn(space, count=6000, x0=None):
    de = ep.GA(count)
    return jax.tree.map(np.asarray, de.ask(de.init(0, space, x0)))


def test_pairs_are_a_box():
    for pairs in ([(0, 1), (-2, 5)], np.array([[0, 1], [-2, 5]])):
        box = as_space(pairs)
        assert (box.lower.tolist(), box.upper.tolist()) == ([0, -2], [1, 5])


def test_random_points_cover_a_mixed_space_evenly():
    points = drawn(MIXED)
    assert points["layers"].dtype == points["act"].dtype == points["width"].dtype == np.int32
    assert_frequencies(np.bincount(points["layers"]), [0] + [1 / 8] * 8)
    assert_frequencies(np.bincount(points["act"]), [1 / 3] * 3)
    assert set(points["width"]) == {16, 32, 64}
    assert_frequencies(np.histogram(np.log10(points["lr"]), 4, (-5, -1))[0], [1 / 4] * 4)


def test_x0_comes_back_from_every_kind_of_part():
    space = MIXED | {"mask": ep.Bits(3), "order": ep.Permutation(4), "free": ep.Unbounded(0.0)}
    x0 = {"lr": 1e-3, "layers": 8, "act": "gelu", "width": 32, "free": 1e4}
    x0 |= {"mask": [1, 0, 1], "order": [2, 0, 3, 1]}
    first = jax.tree.map(lambda leaf: leaf[0].tolist(), drawn(space, 4, x0))
    assert first == x0 | {"act": 2, "lr": pytest.approx(1e-3, rel=1e-5)}


def tuning_loss(p, act):
    return (jnp.log10(p["lr"]) + 3) ** 2 + abs(p["layers"] - 3) + act + abs(p["width"] - 64) / 16


@pytest.mark.slow
def test_options_arrive_as_indices_in_jax_and_as_themselves_outside():
    result = ep.minimize(lambda p: tuning_loss(p, p["act"] != 1), MIXED, ep.DE(), max_evals=3000)
    assert (result.x["layers"], result.x["act"], result.x["width"]) == (3, "tanh", 64)
    seen = []
    ep.minimize(ep.on_host(lambda p: seen.append(p) or 0.0), MIXED, ep.DE(30), generations=1)
    assert {p["act"] for p in seen} == {"relu", "tanh", "gelu"}
    assert all(
        type(p["width"]) is int and isinstance(p["layers"], int) and p["layers"].dtype.kind == "i"
        for p in seen
    )


def test_any_object_can_be_an_option():
    options = [None, (1, 2), {"a": 1}, jnp.tanh]
    f = ep.on_host(lambda option: float(option != {"a": 1}))
    assert ep.minimize(f, ep.Choice(options), ep.DE(), generations=2, x0=(1, 2)).x is options[2]


def test_the_order_of_categories_does_not_matter():
    """From option 0, a mutation reaches every other option equally often."""
    space = ep.Choice(list("abcde"))
    genomes = ep.mutation.Gaussian(0.6, rate=1.0)(
        0, jnp.tile(space.encode("a"), (20_000, 1)), space
    )
    assert_frequencies(np.bincount(space.decode(genomes))[1:], [1 / 4] * 4)


@pytest.mark.slow
def test_cmaes_does_not_stall_on_integers():
    """The first steps are far smaller than a cell, and the optimum is many cells away."""
    space, x0 = (ep.Integer(0, 100, shape=5), ep.Box(-5, 5, shape=5)), (np.full(5, 50), np.ones(5))
    f = lambda p: sphere(p[0] - jnp.array([0, 43, 57, 60, 100])) + 100 * sphere(p[1])
    run = lambda key: (
        ep.minimize(f, space, ep.CMAES(sigma=1e-4), key=key, x0=x0, generations=1500).fun
    )
    assert np.mean(over_seeds(run, 32) < 1e-3) >= 0.9


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pair:
    a: jax.Array
    b: float


def test_unbounded_scales_differ_by_leaf_and_coordinate():
    points = drawn(ep.Unbounded(Pair(jnp.ones(3), 5.0), scale=Pair(np.array([0, 1e-3, 1e3]), 2.0)))
    np.testing.assert_allclose([*points.a.std(axis=0), points.b.std()], [0, 1e-3, 1e3, 2], rtol=0.1)
    assert points.b.mean() == pytest.approx(5, abs=0.2)


def test_unbounded_reaches_far_from_its_center():
    result = ep.minimize(
        lambda x: sphere(x - 1e4), ep.Unbounded(np.zeros(3)), ep.CMAES(), max_evals=5000
    )
    np.testing.assert_allclose(result.x, 1e4, rtol=1e-5)


INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]


def test_an_equinox_model_goes_in_and_comes_out():
    model = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    loss = lambda model: jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)
    result = ep.minimize(
        loss, ep.Unbounded(model), ep.CMAES(), x0=model, max_evals=3000, record=True
    )
    assert isinstance(result.x, eqx.nn.MLP)
    assert loss(result.x) == pytest.approx(float(result.fun), rel=1e-2)
    assert result.fun < loss(model) / 20
    last = jax.tree.map(lambda rows: rows[-1], result.history.best_x)
    np.testing.assert_array_equal(last.layers[0].weight, result.x.layers[0].weight)


def test_flax_parameters_go_in_and_come_out():
    layer = nn.Dense(1)
    loss = lambda params: jnp.mean((layer.apply(params, INPUTS) - (3 * INPUTS - 1)) ** 2)
    space = ep.Unbounded(layer.init(jax.random.key(0), INPUTS))
    found = ep.minimize(loss, space, ep.SNES(), max_evals=3000).x["params"]
    np.testing.assert_allclose([found["kernel"][0, 0], found["bias"][0]], [3, -1], atol=1e-3)


def test_constants_pass_through_and_starts_may_be_listed():
    token = object()
    space = {"a": ep.Box(0, 1), "n_jobs": 1, "more": {"seed": 2**40, "by": token, "w": None}}
    starts, seen = [{"a": 0.25}, {"a": 0.5, "n_jobs": 1}], []
    f = lambda p: seen.append(p) or p["a"]
    result = ep.minimize(ep.on_host(f), space, ep.DE(4), x0=starts, generations=2)
    assert [p["a"] for p in seen[:2]] == [0.25, 0.5] and type(seen[0]["n_jobs"]) is int
    assert result.x | {"a": 0} == seen[0] | {"a": 0} == space | {"a": 0}
    sized = lambda p: jnp.ones(p["n_jobs"]).sum() * p["a"]
    assert ep.minimize(sized, space, ep.DE(4), x0=result.x, generations=2).fun <= result.fun + 1e-6
    assert ep.sweep(sized, space, ep.DE(4), x0=starts, seeds=2, generations=1).fun.max() <= 0.25


@pytest.mark.slow
def test_a_start_freezes_nothing_discrete():
    parts = {"c": ep.Choice(["a", "b", "c"]), "bits": ep.Bits(2), "order": ep.Permutation(3)}
    space = parts | {"x": ep.Box(0, 1, 4)}
    x0 = {"x": [0.5] * 4, "c": "a", "bits": [0, 0], "order": [0, 1, 2]}

    def f(p, part):
        is_right = jnp.stack([p["c"] == 2, p["bits"].all(), p["order"][0] == 2])
        return sphere(p["x"] - 0.3) + 1 - is_right[part]

    def found(algorithm, seeds, **options):
        """For each part, the share of the seeds that get it right."""
        run = lambda key: ep.minimize(f, space, algorithm, key=key, args=(key % 3,), **options).fun
        return np.mean(np.reshape(over_seeds(run, 3 * seeds), (seeds, 3)) < 1, axis=0)

    with_start, without = (found(ep.CMAES(sigma=0.2), 2000, x0=x, max_evals=60) for x in (x0, None))
    assert np.all(with_start >= without - 0.1)
    # Not even a whole population of equal starts.
    assert np.all(found(ep.DE(10), 200, x0=[x0] * 10, generations=20) >= 0.9)


@pytest.mark.parametrize(
    ("space", "x0", "is_valid"),
    [
        (ep.Permutation(5), [1, 1, 0, 0, 0], lambda x: sorted(x) == [0, 1, 2, 3, 4]),
        (ep.Bits(3), [7, -1, 0], lambda x: set(x) <= {0, 1}),
        (ep.Integer(0, 3, 2), [9, np.nan], lambda x: set(x) <= {0, 1, 2, 3}),
        (ep.Box(1, None, 2, log=True), [-1, np.inf], lambda x: 1 <= min(x) <= max(x) < np.inf),
        (ep.Binary(ep.Box(0, 1, 2)), [9, np.nan], lambda x: 0 <= x[0] <= 1 and 0 <= x[1] <= 1),
    ],
)
def test_a_traced_start_that_is_no_point_becomes_one(space, x0, is_valid):
    first = jax.jit(lambda x0: ep.GA(4).ask(ep.GA(4).init(0, space, x0))[0])
    assert is_valid(first(jnp.array(x0)).tolist())


def test_integers_on_a_log_scale_and_on_a_grid():
    space = {"log": ep.Integer(1, 8, log=True), "grid": ep.Integer(-5, 27, step=10)}
    points, edges = drawn(space), np.log(np.arange(0.5, 9))
    assert_frequencies(np.bincount(points["log"])[1:], np.diff(edges) / np.ptp(edges))
    values, counts = np.unique(points["grid"], return_counts=True)
    assert values.tolist() == [-5, 5, 15, 25]
    assert_frequencies(counts, [1 / 4] * 4)
    for wide in ep.Integer(1, 2**20, log=True), ep.Integer(64, 10**7, log=True, step=64):
        every = np.arange(wide.lower, wide.upper + 1, wide.step)
        np.testing.assert_array_equal(
            jax.jit(lambda x, s: s.decode(s.encode(x)))(every, wide), every
        )
