"""Static choices and branches, in `minimize` and `pareto`."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.space import as_space
from evojax_pop.support.trees import map_leading

SCHEDULE = ep.OneOf(flat={}, steps={"count": ep.Integer(1, 3)})
OPTIMIZER = ep.OneOf(sgd={}, adam={"b1": ep.Box(0.5, 1), "schedule": SCHEDULE})
SPACE = {"width": ep.Choice([4, 2], static=True), "optimizer": OPTIMIZER, "tag": "constant"}
traces = collections.Counter()


def loss(p):
    name, own = p["optimizer"]
    value = jnp.ones(p["width"]).sum()
    if name == "sgd":
        return value + 1
    kind, steps = own["schedule"]
    return value + (own["b1"] - 0.9) ** 2 + (abs(steps["count"] - 2) if kind == "steps" else 0.5)


def counting(p):
    name, own = p["optimizer"]
    traces[p["width"], name, own.get("schedule", [None])[0]] += 1
    return loss(p), jnp.zeros(p["width"])


def test_each_combination_is_traced_once_and_every_value_is_its_own():
    start = {"width": 4, "optimizer": ("adam", {"b1": 0.75, "schedule": ("flat", {})})}
    result = ep.minimize(counting, SPACE, ep.DE(16), generations=20, x0=start, has_aux=True)
    assert len(traces) == 6 and set(traces.values()) == {1}
    assert result.x["optimizer"][1]["schedule"] == ("steps", {"count": 2})
    assert result.fun == loss(result.x) < 2.01 and result.aux.shape == (2,)
    table = result.trials()
    assert table[0]["optimizer.adam.b1"] == 0.75
    for row in table:
        b1, count = row["optimizer.adam.b1"], row["optimizer.adam.schedule.steps.count"]
        assert (b1 is None) == (row["optimizer"] == "sgd")
        assert (count is None) == (row["optimizer.adam.schedule"] != "steps")
        rest = 1 if b1 is None else (b1 - 0.9) ** 2 + (0.5 if count is None else abs(count - 2))
        assert row["fun"] == pytest.approx(row["width"] + rest)


@pytest.mark.slow
def test_under_jit_one_program_gives_each_point_its_own_value():
    result = jax.jit(lambda: ep.minimize(loss, SPACE, ep.DE(15), generations=4, record=True))()
    points = as_space(SPACE).present(result.history.population)
    pairs = zip(points["width"].ravel(), points["optimizer"].ravel(), strict=True)
    expected = [loss({"width": width, "optimizer": own}) for width, own in pairs]
    np.testing.assert_allclose(result.history.values.ravel(), expected, rtol=1e-6)


def test_what_one_program_cannot_hold_is_refused():
    run = lambda *own, **more: jax.jit(lambda: ep.minimize(*own, ep.DE(8), generations=2, **more))()
    with pytest.raises(ValueError, match="65 combinations"):
        run(lambda width: jnp.ones(width).sum(), ep.Choice(range(65), static=True))
    with pytest.raises(TypeError, match="same shapes"):
        run(lambda n: (1.0, jnp.ones(n)), ep.Choice([1, 2], static=True), has_aux=True)
    with pytest.raises(TypeError, match="static=True"):
        run(lambda width: jnp.ones(width).sum(), ep.Choice([1, 2]))
    with pytest.raises(ValueError, match=r"\['sgd', 'adam'\]"):
        run(lambda own: 0.0, OPTIMIZER, x0=("lion", {}))


@pytest.mark.slow
def test_only_what_is_met_compiles_and_options_keep_their_types():
    met = []

    def noisy(p, key, batch):
        met.append(p["option"])
        return batch + p["equal"] + 0 * jax.random.normal(key) + len(p["only"])

    options = ep.Choice([1, 1.0, True, *range(2, 500)], static=True)
    space = {
        "option": options,
        "equal": ep.Choice([7, 7.0]),
        "only": ep.Choice(["ab"], static=True),
    }
    starts = [{"option": own, "equal": 7, "only": "ab"} for own in (1, 1.0, True, 5)]
    result = ep.minimize(
        ep.stochastic(noisy), space, ep.PSO(4), x0=starts, data=np.ones(1), generations=1, retest=0
    )
    assert sorted(map(repr, met)) == ["1", "1.0", "5", "True"] and result.fun == 10


@pytest.mark.slow
def test_a_front_with_constraints():
    narrow = ep.Constraints(lambda p, most: jnp.ones(p["width"]).sum() - most, args=(3,))
    both = lambda p: (loss(p), float(len(p["optimizer"][0])))
    front = ep.pareto(both, SPACE, ep.NSGA2(16), generations=20, constraints=narrow)
    assert {name for name, _ in front.x["optimizer"]} == {"sgd", "adam"}
    assert set(front.x["width"]) == {2}


@pytest.mark.slow
def test_the_default_tries_each_point_of_a_tree_once():
    space = ep.OneOf(
        a=SCHEDULE, b={"one": ep.Choice(["x", "y"]), "two": ep.OneOf(only=SCHEDULE)}, c={}
    )
    result = ep.minimize(ep.on_host(lambda point: len(str(point))), space, max_evals=100)
    assert result.status == ep.Status.EXHAUSTED and result.x == ("c", {})
    assert len({str(row) for row in result.trials()}) == result.nfev == 4 + 2 * 4 + 1


@given(st.integers(0, 2**31))
def test_unused_branches_tell_nothing_and_a_point_finds_its_way_back(seed):
    space = as_space(SPACE)
    genome = np.random.default_rng(seed).uniform(*space.geometry[:2]).astype("f")[None]
    decoded = map_leading(space.decode, 1, genome)
    (point,) = space.present_each(jax.tree.map(np.asarray, decoded), 1)
    special = space.specialized(space.decode(genome[0]), int(space.combination(decoded)[0]))
    assert special == point
    settings = Coding(space).settings(jnp.concatenate([genome, space.encode(point)[None]]))
    np.testing.assert_allclose(settings[0], settings[1], atol=1e-6)
