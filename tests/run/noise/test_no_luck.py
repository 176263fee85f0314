"""With no options, nothing that a noisy run shows is a lucky draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds

BOX = ep.Box(-4, 6, shape=5)  # whose center is not the optimum, and whose mean value is 47
slow = pytest.mark.slow


def truth(x):
    return np.sum(np.square(x), axis=-1)


@ep.stochastic
def noisy(x, key, sign=1):
    return sign * (x @ x + (1 + x @ x) * jax.random.normal(key))


def assert_true(result, sign=1):
    assert (abs(sign * result.fun - truth(result.x)) < 6 * result.stderr).all()


@pytest.mark.parametrize(
    "limit",
    [
        {"max_evals": 5000},
        pytest.param({"generations": 200}, marks=slow),
        pytest.param({"max_evals": 5000, "target": -3}, marks=slow),
    ],
    ids=["budget", "steps", "target"],
)
def test_the_default_returns_a_good_point_and_its_mean(limit):
    result = ep.minimize(noisy, BOX, **limit)
    assert_true(result)
    assert truth(result.x) < 5 and result.success == ("target" not in limit)
    assert result.nfev <= limit["max_evals"] if "max_evals" in limit else result.nit == 200
    assert result.history.best.min() > -1 and result.state.estimate == result.fun


@slow
@pytest.mark.parametrize(
    "algorithm",
    [ep.DE(), ep.PSO(), ep.GA(), ep.Islands(ep.DE(10), n_islands=3)],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_lucky_members_hold_no_search_up(algorithm):
    run = lambda key: ep.maximize(noisy, BOX, algorithm, key=key, args=(-1,), max_evals=5000)
    results = over_seeds(run, 40)
    assert_true(results, sign=-1)
    assert np.median(truth(results.x)) < 25 and (results.nfev <= 5000).all()
    if isinstance(algorithm, ep.DE | ep.GA | ep.Islands):  # the box's middle, a finalist, has 5
        assert np.median(truth(results.x)) < 4.5


@slow
@pytest.mark.parametrize("algorithm", [ep.OnePlusOneES(), ep.Annealing()], ids=["es", "annealing"])
def test_a_search_that_noise_has_led_astray_does_not_give_the_answer(algorithm):
    run = lambda key: ep.minimize(noisy, BOX, algorithm, key=key, max_evals=5000)
    results = over_seeds(run, 100)
    assert np.median(truth(results.state.best_x)) > 47 and np.median(truth(results.x)) < 10


@pytest.mark.parametrize(("budget", "retest"), [(4, 0), (6, 2), (60, 6), (10_000, 200)])
def test_the_retest_is_a_small_part_of_the_budget(budget, retest):
    result = ep.minimize(noisy, BOX, ep.DE(4), max_evals=budget)
    assert result.nfev - result.state.nfev == retest and budget - 4 < result.nfev <= budget


@slow
def test_a_front_has_true_values():
    exact = lambda x: jnp.stack([x @ x, (x - 1) @ (x - 1)])
    f = ep.stochastic(lambda x, key: exact(x) * (1 + jax.random.normal(key, (2,)) / 2))
    front = ep.pareto(f, BOX, max_evals=8000)
    values = jax.vmap(exact)(front.x)
    assert 0.8 < np.mean(front.fun / values) < 1.2 and np.median(values.sum(axis=1)) < 20
    assert front.nfev <= 8000


@pytest.mark.parametrize("is_host", [False, True])
def test_a_callback_reads_the_estimate_and_each_points_outputs(is_host):
    draw = (lambda key: np.random.default_rng(key).normal()) if is_host else jax.random.normal
    f = ep.stochastic(lambda x, key: (-x @ x + 30 * draw(key), {"true": -x @ x}))
    states, f = [], ep.on_host(f) if is_host else f
    result = ep.maximize(f, BOX, ep.PGPE(20), generations=40, has_aux=True, callback=states.append)
    rows = np.reshape([row["fun"] for row in result.trials()[:800]], (40, 20))
    np.testing.assert_array_equal([state.values for state in states], rows)
    last = states[-1]
    true = [each["true"] for each in last.aux] if is_host else last.aux["true"]
    assert len(true) == 20 and abs(last.estimate - np.mean(true)) < 20 < last.best_fun
    assert "best_fun" not in repr(last)


def test_the_estimate_of_an_exact_objective_is_its_best_value():
    states = []
    ep.minimize(lambda x: x @ x, BOX, ep.DE(4), generations=3, callback=states.append)
    assert [s.estimate for s in states] == [s.best_fun for s in states] and states[0].aux is None
    assert states[-1].estimate == np.min([state.values for state in states])


@pytest.mark.parametrize("how", ["eager", "jit", "host"])
def test_step_takes_an_objective_with_aux(how):
    f, de = lambda x, shift: (x @ x + shift, {"first": x[0]}), ep.DE(4)

    def stepped(state):
        state = de.step(state, ep.on_host(f) if how == "host" else f, 2.0, has_aux=True)
        return state.best_fun, state.values, state.aux

    state = de.init(0, BOX)
    xs, (best, values, aux) = de.ask(state), (jax.jit(stepped) if how == "jit" else stepped)(state)
    np.testing.assert_allclose(values, truth(xs) + 2, rtol=1e-6)
    first = [each["first"] for each in aux] if how == "host" else aux["first"]
    assert best == pytest.approx(min(values)) and np.array_equal(first, xs[:, 0])


def unmarked(deviation, calls=None, offset=0.0):
    random = np.random.default_rng(0)

    def f(x):
        if calls is not None:
            calls.append(x)
        return offset + x @ x + deviation * random.normal()

    return ep.on_host(f)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (ep.DE(20), {}),
        pytest.param(None, {}, marks=slow),
        pytest.param(ep.CMAES(), {"target": -1}, marks=slow),
    ],
    ids=["DE", "default", "target"],
)
def test_noise_is_noticed_where_it_is_not_marked(algorithm, options):
    calls = []
    result = ep.minimize(unmarked(1, calls), BOX, algorithm, max_evals=3000, **options)
    assert_true(result)
    assert truth(result.x) < 1.5 and result.success == (not options)
    assert len(calls) == len(result.trials()) == result.nfev <= 3000


def test_a_large_offset_hides_no_noise():
    result = ep.minimize(unmarked(1, offset=1e7), BOX, ep.DE(20), max_evals=1000)
    assert abs(result.fun - 1e7 - truth(result.x)) < 6 * result.stderr


def test_rounding_is_no_noise_and_retest_0_repeats_no_point():
    random, calls = np.random.default_rng(0), []
    shuffled_sum = lambda x: float(sum(random.permutation(np.float32(x) ** 2)))
    result = ep.minimize(ep.on_host(shuffled_sum), BOX, ep.DE(20), max_evals=1000)
    assert result.stderr is None and result.fun == result.history.best.min()
    result = ep.minimize(unmarked(1, calls), BOX, ep.DE(20), max_evals=400, retest=0)
    assert result.stderr is None and len(np.unique(calls, axis=0)) == 400


@slow
@pytest.mark.parametrize("algorithm", [ep.DE(20), None], ids=["DE", "default"])
def test_a_checkpoint_remembers_noticed_noise(algorithm, tmp_path):
    calls, path = [], tmp_path / "run"
    f = unmarked(1, calls)
    run = lambda **own: ep.minimize(f, BOX, algorithm, max_evals=3000, checkpoint=path, **own)
    first = run(callback=lambda state: state.nfev > 600)
    result = run()
    assert_true(result)
    assert 2900 < result.nfev <= 3000 and len(calls) <= result.nfev + first.answer.nfev
    assert run().fun == result.fun


@slow
def test_noise_is_noticed_in_a_front_and_in_a_sweep():
    random = np.random.default_rng(0)
    exact = lambda x: np.array([x @ x, (x - 1) @ (x - 1)])
    f = ep.on_host(lambda x: exact(x) + 2 * random.normal(size=2))
    front = ep.pareto(f, BOX, ep.NSGA2(40), max_evals=3000)
    assert abs(np.mean(front.fun - list(map(exact, front.x)))) < 0.6
    runs = ep.sweep(unmarked(1), BOX, ep.DE(20), {"F": [0.5, 0.7]}, seeds=2, max_evals=1000)
    assert abs(runs.fun - truth(runs.x)).max() < 0.7
