import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds

BOX = ep.Box(-5, 5, shape=3)
GROWING, HEAVY, SMALL = range(3)
slow = pytest.mark.slow


def truth(x):
    return np.sum(np.square(x), axis=-1)


@ep.stochastic
def noisy(x, key, kind=GROWING):
    normal, value = jax.random.normal(key, (4,)), x @ x
    student = normal[0] / jnp.sqrt(jnp.mean(normal[1:] ** 2))
    return value + jnp.stack([(1 + value) * normal[0], student, 1e-3 * normal[0]])[kind]


def on_host(calls=None, **options):
    def f(x, key):
        if calls is not None:
            calls.append(x)
        return x @ x + (1 + x @ x) * np.random.default_rng(key).normal()

    return ep.on_host(ep.stochastic(f), **options)


def assert_honest(errors):
    assert abs(np.mean(errors)) < 0.25 and 0.8 < np.std(errors) < 1.25


@functools.cache
def many():
    def run(key, kind):
        return ep.minimize(noisy, BOX, key=key, args=(kind,), max_evals=5000, retest=200)

    return functools.partial(jax.jit(jax.vmap(run, (0, None))), jnp.arange(400))


@slow
@pytest.mark.parametrize("kind", [GROWING, HEAVY])
def test_the_answer_is_good_and_its_error_is_honest(full_xla, kind):
    results = many()(kind)
    assert_honest((results.fun - truth(results.x)) / results.stderr)
    assert np.median(truth(results.x)) < 0.15
    assert (results.nfev <= 5000).all()
    assert results.success.all()


@slow
def test_bits_are_chosen_better_than_by_luck():
    f = ep.stochastic(lambda x, key: x.sum() + 4 * jax.random.normal(key))
    run = lambda retest: over_seeds(
        lambda key: ep.maximize(f, ep.Bits(30), key=key, max_evals=3000, retest=retest), 400
    )
    results, by_luck = run(300), run(0)
    found = results.x.sum(axis=1)
    assert_honest((results.fun - found) / results.stderr)
    assert found.mean() > results.state.best_x.sum(axis=1).mean()
    assert found.mean() > by_luck.x.sum(axis=1).mean() + 0.6


def test_without_a_retest_the_result_says_that_it_is_luck():
    result = ep.minimize(noisy, BOX, ep.DE(), max_evals=2000, retest=0)
    assert result.fun == result.history.best[-1] < -5 and result.stderr is None
    assert "luckiest" in repr(result)
    honest = pickle.loads(
        pickle.dumps(ep.minimize(noisy, BOX, ep.DE(), max_evals=2000, retest=100))
    )
    assert "stderr" in repr(honest) and "luckiest" not in repr(honest)
    assert honest.nfev == honest.state.nfev + 100


def test_each_evaluation_is_counted_and_listed_and_a_checkpoint_spares_them(tmp_path):
    calls = []
    run = lambda: ep.minimize(
        on_host(calls), BOX, ep.DE(10), max_evals=300, retest=57, checkpoint=tmp_path / "run"
    )
    result = run()
    assert len(calls) == result.nfev == len(result.trials()) == 297
    last = np.array([row["fun"] for row in result.trials()[-41:]])  # 16 have chosen the point
    assert result.fun == pytest.approx(last.mean())
    assert result.stderr == pytest.approx(last.std(ddof=1) / 41**0.5)
    np.testing.assert_array_equal(calls[-1], result.x)
    again = run()
    assert len(calls) == 297 and (again.fun, again.stderr) == (result.fun, result.stderr)


@slow
def test_a_host_function_inside_jit():
    calls = []
    run = lambda key: ep.minimize(on_host(calls), BOX, ep.DE(10), key=key, max_evals=200, retest=50)
    results = over_seeds(run, 2)
    assert results.nfev.sum() == len(calls) == 400 and (results.stderr > 0).all()


@slow
@pytest.mark.parametrize("host", [False, True])
def test_the_answer_is_feasible_and_has_its_own_aux_and_constraint_values(host):
    mark = ep.on_host if host else lambda f: f
    draw = (lambda key: np.random.default_rng(key).normal()) if host else jax.random.normal
    f = mark(ep.stochastic(lambda x, key: (x @ x + draw(key), {"x": x})))
    limit = ep.Constraints(mark(lambda x: 1 - x[0]))
    result = ep.minimize(
        f, BOX, ep.CMAES(30), max_evals=2000, retest=100, constraints=limit, has_aux=True
    )
    assert result.success and result.violation == 0 and 1 <= result.x[0] < 1.6
    np.testing.assert_array_equal(result.aux["x"], result.x)
    np.testing.assert_allclose(result.inequality, 1 - result.x[0], atol=1e-6)


@slow
def test_draws_that_crash_are_left_out():
    def f(x, key):
        if np.random.default_rng(key).random() < 0.2:
            raise OSError("lost")
        return 3.0

    f = ep.on_host(ep.stochastic(f), catch=OSError)
    result = ep.minimize(f, BOX, ep.DE(10), max_evals=200, retest=100)
    assert (result.fun, result.stderr) == (3, 0) and max(dict(result.errors)) > 100
    assert all((row["error"] is None) == (row["fun"] == 3) for row in result.trials())


@pytest.mark.parametrize(
    ("algorithm", "how"),
    [
        (ep.DE(), "target"),
        *(pytest.param(each, "stop", marks=slow) for each in [ep.CMAES()]),
    ],
    ids=["DE", "CMAES"],
)
def test_a_target_takes_more_than_luck(algorithm, how):
    options = {"target": 0.1} if how == "target" else {"stop": ep.stop.Target(0.1)}

    def run(key, kind):
        return ep.minimize(noisy, BOX, algorithm, key=key, args=(kind,), max_evals=8000, **options)

    runs = functools.partial(jax.jit(jax.vmap(run, (0, None))), jnp.arange(40))
    lucky, clear = runs(GROWING), runs(SMALL)
    assert (truth(lucky.mean)[lucky.status == ep.Status.TARGET] < 0.3).all()
    assert (clear.status == ep.Status.TARGET).all() and clear.success.all()
    assert truth(clear.mean).max() < 0.11 and np.median(clear.nfev) < 2500


@slow
def test_a_lucky_record_does_not_end_a_run_that_still_gains():
    rule = ep.stop.NoImprovement(15)
    run = lambda key: ep.minimize(noisy, BOX, ep.PGPE(100), key=key, generations=300, stop=rule)
    assert np.median(truth(over_seeds(run, 20).mean)) < 1


@slow
def test_a_sweep_ranks_on_fresh_draws_and_plots_no_luck():
    space = ep.Unbounded(jnp.ones(3))
    runs = ep.sweep(noisy, space, ep.PGPE(32), {"sigma": [0.2, 3.0]}, max_evals=1000)
    assert np.abs(np.median(runs.fun - truth(runs.x), axis=1)).max() < 0.3
    assert (runs.nfev <= 1000).all()
    lines = ep.plot.convergence(runs).lines
    assert min(line.get_ydata().min() for line in lines) > -1


@slow
def test_a_given_model_is_among_the_finalists():
    f = ep.stochastic(lambda x, key: x @ x + 0.1 * jax.random.normal(key))
    run = lambda key: ep.minimize(
        f, ep.Unbounded(jnp.zeros(50)), ep.SNES(sigma=1.0), key=key, generations=3, retest=60
    )
    results = over_seeds(run, 10)
    assert (truth(results.mean) > 1).all() and not results.x.any()


def test_the_progress_bar_shows_the_mean(capsys):
    ep.minimize(noisy, BOX, ep.DE(), max_evals=2000, progress=True)
    shown = capsys.readouterr().err
    assert "best=" not in shown and float(shown.rpartition("mean=")[2].partition("]")[0]) > 0


@slow
def test_the_derivative_of_an_answer_is_no_silent_zero():
    f = ep.stochastic(lambda x, key, shift: noisy(x - shift, key))
    value = lambda shift: ep.minimize(f, BOX, ep.DE(), args=(shift,), generations=3, retest=20).fun
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(jax.grad(value)(1.0))


def two(x, noise):
    return (x[0] + noise[0], 1 - x[0] + x[1] ** 2 + noise[1]), x


@slow
def test_a_front_is_measured_on_fresh_draws():
    f = ep.stochastic(lambda x, key: two(x, 0.1 * jax.random.normal(key, (2,))))
    options = {"max_evals": 3000, "retest": 400, "has_aux": True}
    run = lambda key: ep.pareto(f, ep.Box(0, 1, shape=2), ep.NSGA2(40), key=key, **options)
    fronts = over_seeds(run, 40)
    exact = np.stack(two(np.moveaxis(fronts.x, -1, 0), np.zeros(2))[0], axis=-1)
    assert_honest(((fronts.fun - exact) / fronts.stderr)[fronts.mask])
    assert (fronts.nfev == 3000).all() and fronts.mask.sum(axis=1).min() > 5
    np.testing.assert_array_equal(fronts.aux, fronts.x)


@slow
def test_the_front_of_a_host_function():
    noise = lambda key: 0.1 * np.random.default_rng(key).normal(size=2)
    f = ep.on_host(ep.stochastic(lambda x, key: two(x, noise(key))))
    front = ep.pareto(
        f, ep.Box(0, 1, shape=2), ep.NSGA2(40), max_evals=1000, retest=200, has_aux=True
    )
    assert front.nfev == len(front.trials()) == 1000 and front.stderr.shape == front.fun.shape
    assert (np.diff(front.fun[:, 0]) >= 0).all() and "luckiest" not in repr(front)
    np.testing.assert_array_equal(front.aux, front.x)


@pytest.mark.parametrize(
    ("retest", "complaint"),
    [
        (1, "retest"),
        (-5, "retest"),
        (True, "retest"),
        (2.5, "retest"),
        (100, "nothing for the search"),
        (99, "retest=99"),
    ],
)
def test_mistakes(retest, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        ep.minimize(noisy, BOX, ep.DE(), max_evals=100, retest=retest)
