import io
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop import Status, stop
from tests.helpers import assert_identical, counting_compiles, over_seeds, sphere

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


def loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while"):
            yield equation.primitive.name, equation.params.get("length")
        elif "jaxpr" in equation.params:
            yield from loops(equation.params["jaxpr"])


def test_generations_alone_are_one_scan():
    traced = jax.make_jaxpr(
        lambda key: ep.minimize(sphere, SPACE, ep.CMAES(), key=key, generations=700)
    )
    assert list(loops(traced(0))) == [("scan", 700)]


@pytest.mark.parametrize(
    ("limits", "nit", "status"),
    [
        ({"generations": 7}, 7, Status.GENERATIONS),
        ({"max_evals": 79}, 7, Status.MAX_EVALS),
        ({"generations": 9, "max_evals": 5e1}, 5, Status.MAX_EVALS),
        ({}, 3000, Status.MAX_EVALS),
        ({"stop": stop.Generations(4000)}, 4000, Status.GENERATIONS),
        ({"stop": [stop.Evaluations(59), stop.Generations(8)]}, 5, Status.MAX_EVALS),
        ({"stop": stop.Generations(3) & stop.Evaluations(80)}, 8, Status.GENERATIONS),
        ({"stop": lambda state: state.nfev >= 25}, 3, Status.STOP_RULE),
    ],
)
def test_limits(limits, nit, status):
    result = ep.minimize(sphere, SPACE, DE, **limits)
    assert (result.nit, result.nfev, result.status, result.success) == (nit, 10 * nit, status, True)
    assert len(result.history.best) == nit
    assert result.message == status.message


def scripted(rule, batches):
    """A run whose generations have the given values, the last of them for ever."""
    script = iter([*batches, *[batches[-1]] * 50])
    f = ep.on_host(ep.batched(lambda xs: np.float32(next(script))))
    return ep.minimize(f, SPACE, ep.SNES(2), stop=rule, generations=40)


@pytest.mark.parametrize(
    ("rule", "batches", "nit", "status"),
    [
        (stop.NoImprovement(3), [[9, 9], [8, 9], [8, 9], [7, 9]], 7, Status.NO_IMPROVEMENT),
        (stop.NoImprovement(3, 1.5), [[9, 9], [8, 9], [7, 9], [6, 9]], 6, Status.NO_IMPROVEMENT),
        (
            stop.NoMeanImprovement(2),
            [[0, 9], [1, 7], [2, 5], [3, 9]],
            5,
            Status.NO_MEAN_IMPROVEMENT,
        ),
        (stop.SpreadStalled(2), [[0, 9], [5, 9], [1, 2], [0, 3]], 5, Status.SPREAD_STALLED),
        (
            stop.FlatValues(3, 0.5),
            [[1, 1], [1, 9], [2, 2], [3, 3], [3, 3.5]],
            6,
            Status.FLAT_VALUES,
        ),
    ],
)
def test_windows_end_at_the_exact_generation(rule, batches, nit, status):
    result = scripted(rule, batches)
    assert (result.nit, result.status) == (nit, status)


@pytest.mark.parametrize("algorithm", [ep.DE(20), ep.OnePlusOneES()])
def test_a_collapsed_population_stops_the_run(algorithm):
    result = ep.minimize(sphere, SPACE, algorithm, stop=stop.Collapsed(1e-4))
    assert result.status == Status.COLLAPSED
    assert np.ptp(algorithm.population(result.state)[0], axis=0).max() <= 1e-3
    assert 0 < result.fun < 1e-3


def test_a_target_ends_each_lane_at_its_own_time():
    run = lambda key: ep.minimize(sphere, SPACE, DE, key=key, target=0.01, generations=500)
    result = over_seeds(run, 6)
    assert len(set(result.nit.tolist())) > 1
    for nit, fun, history in zip(result.nit, result.fun, result.history.best, strict=True):
        assert history[nit - 2] > 0.01 >= fun and np.all(history[nit - 1 :] == fun)
    np.testing.assert_array_equal(result.history.nfev[:, -1], result.nfev)
    assert np.isnan(result.history.mean[:, -1]).all()
    assert "6 TARGET" in repr(result)


def test_a_missed_target_is_no_success():
    result = ep.minimize(sphere, SPACE, DE, target=-1, generations=5)
    assert not result.success and "not reached" in result.message
    assert all(word in repr(result) for word in ("GENERATIONS", "fun", "nfev: 50"))


def test_maximize_mirrors_minimize():
    options = {"generations": 300, "record": True}
    low = ep.minimize(sphere, SPACE, DE, target=1e-3, **options)
    high = ep.maximize(lambda x: -sphere(x), SPACE, DE, target=-1e-3, **options)
    np.testing.assert_array_equal(high.history.population, low.history.population)
    for name in ("best", "mean", "values"):
        np.testing.assert_array_equal(getattr(high.history, name), -getattr(low.history, name))
    assert high.success and high.fun == -low.fun == high.state.best_fun


def test_minimize_is_init_and_steps():
    state = jax.lax.scan(lambda s, _: (DE.step(s, sphere), None), DE.init(5, SPACE), length=6)[0]
    assert_identical(
        ep.minimize(sphere, SPACE, DE, key=jax.random.key(5), generations=6).state, state
    )


def test_it_runs_inside_a_scan_with_x0_and_args_from_the_carry():
    def track(x, center):
        x = ep.minimize(
            lambda x, c: sphere(x - c), SPACE, DE, x0=x, args=(center,), generations=80
        ).x
        return x, x

    centers = jnp.array([[0.0] * 3, [1.0] * 3])
    paths = jax.vmap(lambda x0: jax.lax.scan(track, x0, centers)[1])(centers)
    np.testing.assert_array_equal(paths[0, 0], 0)
    np.testing.assert_allclose(paths, [centers] * 2, atol=0.1)


def test_the_objective_is_traced_once_for_all_numbers():
    traces = []

    def f(x, data, label):
        traces.append(label)
        return sphere(x - data)

    def run(key, upper, weight, data, target):
        options = {"key": key, "args": (data, "text"), "target": target, "x0": [upper, 0]}
        return ep.minimize(f, ep.Box(-1, upper, 2), ep.DE(8, F=weight), generations=5, **options)

    run(0, 1, 1, np.ones(2), 0)
    with counting_compiles() as compiles:
        run(1, 2.5, 0.5, np.zeros(2), 0.5)
    assert traces == ["text"] and not compiles


def test_only_the_scalar_history_grows():
    def size(generations):
        run = lambda key: ep.minimize(
            sphere, ep.Box(0, 1, 50), ep.DE(100), key=key, generations=generations
        )
        memory = jax.jit(run).lower(0).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert size(10_000) - size(10) <= 10_000 * 4 * 6


def test_traced_bounds_in_the_wrong_order_are_reported():
    run = jax.vmap(lambda upper: ep.minimize(sphere, ep.Box(0, upper, 2), DE, generations=2))
    assert run(jnp.array([1, -1, np.inf])).status.tolist() == [
        Status.GENERATIONS,
        *[Status.INVALID_SPACE] * 2,
    ]


def test_a_callback_sees_every_generation_and_can_stop():
    seen = []
    result = ep.maximize(
        sphere, SPACE, DE, callback=lambda s: seen.append(s.best_fun) or s.generation == 4
    )
    assert (result.nit, result.status) == (4, Status.CALLBACK)
    np.testing.assert_array_equal(seen, result.history.best)


def test_progress_shows_the_best_value_and_changes_nothing(capsys):
    result = ep.minimize(sphere, SPACE, DE, generations=40, progress=True)
    assert (
        f"best={float(result.fun):.6g}" in (shown := capsys.readouterr().err) and "40/40" in shown
    )
    plain = ep.minimize(sphere, SPACE, DE, generations=40)
    np.testing.assert_allclose(result.history.best, plain.history.best, rtol=1e-3)


def test_a_logger_does_not_stop_the_run_by_accident():
    log = io.StringIO()
    assert (
        ep.minimize(sphere, SPACE, DE, generations=4, callback=lambda s: log.write("hi")).nit == 4
    )
    with warnings.catch_warnings(action="error"):
        assert ep.minimize(sphere, SPACE, DE, callback=lambda s: s.generation > 1).nit == 2
