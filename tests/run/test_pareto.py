"""`pareto` on the driver that it shares with `minimize`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical, plain_ranks

SPACE, SMALL = ep.Box(-2, 2, shape=2), ep.NSGA2(16)


def two(x):
    return (x**2).sum(), ((x - 1) ** 2).sum()


def with_aux(x):
    return two(x), {"twice": 2 * x}


def run(f=two, **options):
    return ep.pareto(f, SPACE, SMALL, **{"generations": 12, "size": 8} | options)


@pytest.mark.slow
def test_the_default_needs_no_choice_and_best_follows_the_weights():
    front = ep.pareto(two, SPACE)
    assert front.success and front.fun.shape == (100, 2) and front.nfev == 20_000
    assert ep.indicators.hypervolume(front.fun, [2, 2]) > 0.995 * 10 / 3
    for weights, place in ([1, 0], 0), ([0, 1], 1), (None, 0.5), ([4, 1], 1 / 3):
        np.testing.assert_allclose(front.best(weights), place, atol=0.03)
        np.testing.assert_array_equal(front.best(weights), front.x[front.index(weights)])
    assert_identical(pickle.loads(pickle.dumps(front)), front)
    assert "points: 100" in repr(front)
    for weights in [1, 2, 3], [0, 0], [1, -1]:
        with pytest.raises(ValueError, match="weights must be 2 numbers"):
            front.best(weights)


@pytest.mark.parametrize(
    ("options", "name", "batch"),
    [
        ({"max_evals": 60}, "Surrogate", 1),
        ({"max_evals": 9000, "parallel": 7}, "AdaptiveSMSEMOA", 7),
    ],
)
def test_the_default_suits_the_budget_and_the_workers(options, name, batch):
    algorithm = ep.default_algorithm(SPACE, objectives=2, **options)
    assert (type(algorithm).__name__, algorithm.batch_size(SPACE)) == (name, batch)


def test_a_good_point_outlives_the_population():
    state = SMALL.init(0, SPACE, objectives=2, size=50)
    told = np.random.default_rng(0).integers(60, size=(40, 16, 1)) * [1, -1.0]
    told += np.random.default_rng(1).integers(3, size=told.shape)
    for values in told:
        state = SMALL.tell(state, values)
    seen = np.unique(told.reshape(-1, 2), axis=0)
    expected = {tuple(row) for row in seen[plain_ranks(seen) == 0]}
    found = {tuple(row) for row in SMALL.front(state).fun.tolist()}
    assert found <= expected and len(found) == min(len(expected), 50) > 16


def test_one_wild_value_on_the_front_leaves_the_rest_evenly_spread():
    state = SMALL.init(0, SPACE, objectives=2, size=12)
    first = np.random.default_rng(0).permutation(320) / 320
    for values in np.split(np.stack([first, np.where(first == 0, 1e12, 1 - first)], axis=1), 20):
        state = SMALL.tell(state, values)
    assert np.diff(SMALL.front(state).fun[:, 0]).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.stack(two(x)),
        ep.batched(lambda xs: jax.vmap(two)(xs)),
        ep.chunked(two, 5),
    ],
)
def test_each_form_of_a_jax_objective_gives_the_same_front(f):
    np.testing.assert_allclose(run(f).fun, run().fun, rtol=1e-4)


def test_each_form_of_a_host_objective_gives_the_same_front_and_calls_once_a_point():
    calls = []
    expected = run(ep.on_host(lambda x: calls.append(x) or list(two(x))))
    assert len(calls) == expected.nfev == len(np.unique(calls[:16], axis=0)) * 12
    assert expected.fun.dtype == np.float64
    table = lambda xs: np.array([two(x) for x in xs])
    for f in (
        lambda x: np.array(two(x)),
        ep.batched(table),
        ep.batched(lambda xs: tuple(table(xs).T)),
    ):
        np.testing.assert_array_equal(run(ep.on_host(f)).fun, expected.fun)


def test_a_host_objective_has_any_number_of_values_and_may_fail():
    def three(x):
        if x[0] < 0:
            raise MemoryError("too large")
        return (*two(x), 1e9 + x[1])

    front = run(ep.on_host(three, catch=MemoryError), maximize=True, record="trials")
    assert front.success and front.fun.shape == (8, 3) and (front.x[:, 0] >= 0).all()
    np.testing.assert_array_equal(front.fun, [three(x) for x in front.x])
    trials = front.trials()
    assert sum("too large" in str(row["error"]) for row in trials) == len(front.errors) > 0
    assert np.nanmax([row["fun_2"] for row in trials]) == front.fun[:, 2].max()


def test_a_host_objective_that_fails_at_first_may_still_have_three_values():
    calls = []
    late = lambda x: calls.append(x) or (np.nan if len(calls) <= 40 else (*two(x), x[0]))
    front = run(ep.on_host(late))
    assert front.success and front.fun.shape == (8, 3) and len(calls) == front.nfev


@pytest.mark.parametrize("is_on_host", [False, True])
def test_each_point_has_its_aux_after_a_resume_too(is_on_host, tmp_path):
    f = ep.on_host(with_aux) if is_on_host else with_aux
    whole = run(f, has_aux=True)
    for generations in 5, 12:
        resumed = run(f, has_aux=True, generations=generations, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.fun, whole.fun)
    for front in whole, resumed:
        twice = [aux["twice"] for aux in front.aux] if is_on_host else front.aux["twice"]
        np.testing.assert_array_equal(twice, 2 * front.x)
    assert SMALL.step(whole.state, two).generation == 13
    with pytest.raises(ep.CheckpointError, match="direction"):
        run(f, has_aux=True, maximize=[True, False], checkpoint=tmp_path / "run")


def test_a_state_is_saved_and_loaded(tmp_path):
    front = run()
    ep.save(tmp_path / "state", front.state)
    state = ep.load(tmp_path / "state", SMALL.init(0, SPACE, objectives=2, size=8))
    np.testing.assert_array_equal(SMALL.front(state).fun, front.fun)


def test_a_host_objective_works_under_jit_if_its_values_are_counted():
    solve = lambda key, **options: run(ep.on_host(two), key=key, **options).fun
    np.testing.assert_allclose(
        jax.jit(lambda key: solve(key, objectives=2))(0), run().fun, rtol=1e-4
    )
    with pytest.raises(TypeError, match="Pass objectives=2"):
        jax.jit(solve)(0)


@pytest.mark.slow
def test_a_mesh_gives_the_same_front():
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(jax.sharding.AxisType.Auto,))
    np.testing.assert_allclose(run(mesh=mesh).fun, run().fun, rtol=1e-4)


def test_progress_callbacks_and_stopping_rules(capsys):
    seen = []
    watch = lambda state: seen.append(len(SMALL.front(state).fun))
    front = run(
        generations=2000, stop=ep.stop.NoImprovement(15, 1e-3), callback=watch, progress=True
    )
    assert front.status == ep.Status.NO_IMPROVEMENT and 18 < front.nit == len(seen) < 300
    assert ep.indicators.hypervolume(front.fun, [2, 2]) > 2.9 and "best=" in capsys.readouterr().err


@pytest.mark.slow
def test_the_default_follows_an_equality():
    circle = ep.Constraints(equality=lambda x: jnp.sum(x**2) - 1)
    front = ep.pareto(lambda x: x[:2], ep.Box(-2, 2, shape=3), constraints=circle, max_evals=20_000)
    assert front.success and np.abs(np.square(front.x).sum(axis=1) - 1).max() < 2e-4
    assert ep.indicators.hypervolume(front.fun, [0, 0]) > 0.9 * np.pi / 4


@pytest.mark.slow
def test_the_default_crosses_an_infeasible_band():
    radius = lambda x: 1 + jnp.square(x[1:] - 0.1).sum()
    f = lambda x: (radius(x) * x[0], radius(x) * (1 - x[0]))
    band = ep.Constraints(lambda x: 1 - (radius(x) - 2.2) ** 2)
    solve = lambda key: ep.pareto(
        f, ep.Box(0, 1, shape=21), key=key, constraints=band, max_evals=10_000
    )
    assert np.median([np.median(solve(key).fun.sum(axis=1)) for key in range(5)]) < 1.2


def test_memory_is_linear_in_the_population():
    large = ep.NSGA2(100_000)
    state = jax.eval_shape(lambda: large.init(0, SPACE, objectives=2))
    sizes = jax.jit(lambda own: large.step(own, two)).lower(state).compile().memory_analysis()
    assert sizes.temp_size_in_bytes < 100e6


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: ep.minimize(two, SPACE), "ep.pareto"),
        (lambda: ep.minimize(lambda x: x, SPACE), "ep.pareto"),
        (lambda: ep.minimize(ep.on_host(two), SPACE, ep.DE()), "ep.pareto"),
        (lambda: ep.minimize(jnp.sum, SPACE, SMALL), "ep.pareto"),
        (lambda: ep.Restart(SMALL), "ep.pareto"),
        (lambda: run(jnp.sum), "ep.minimize"),
        (lambda: run(ep.on_host(np.sum)), "ep.minimize"),
        (lambda: ep.pareto(two, SPACE, ep.CMAES()), "ep.NSGA2"),
        (lambda: run(with_aux), "has_aux"),
        (lambda: run(ep.on_host(with_aux)), "has_aux"),
        (lambda: run(maximize=[True, False, True]), "3 flags, but there are 2"),
        (lambda: run(maximize=["min", "max"]), "True or False"),
        (lambda: run(objectives=3), "gave 2 values"),
        (lambda: run(size=0), "size"),
        (lambda: run(stop=ep.stop.Target(0.0)), "NoImprovement"),
        (lambda: run().state.best_x, "front"),
        (lambda: SMALL.init(0, SPACE), "objectives=2"),
        (lambda: SMALL.tell(SMALL.init(0, SPACE, objectives=2), np.zeros(16)), r"\(16, 2\)"),
        (lambda: SMALL.tell(SMALL.init(0, SPACE, objectives=2), jnp.zeros((2, 16))), r"\(16, 2\)"),
        (lambda: ep.pareto(two, SPACE, ep.NSGA3(directions=np.eye(3))), "3 columns"),
        (lambda: jax.grad(lambda a: run(lambda x: two(x - a)).fun.sum())(1.0), "stop_gradient"),
    ],
)
def test_a_mistake_says_what_to_do(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()
