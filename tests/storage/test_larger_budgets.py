"""A resumed default is picked again for a larger budget, and starts from all that is known."""

import jax
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical

BOX = ep.Box(-5, 5, shape=3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def test_a_trial_run_does_not_decide_the_algorithm_of_the_real_one(path):
    problem = ep.problems.ellipsoid(10).rotated(1)
    run = lambda budget, **own: ep.minimize(
        problem, problem.space, max_evals=budget, checkpoint=path, record="values", **own
    )
    trial = run(10)
    stopped = run(20_000, callback=lambda state: state.generation == 50)
    result = run(20_000)
    assert trial.state.algorithm_name == "OnePlusOneES" and result.fun < 1e-6
    assert stopped.nfev == 10 + 40 * 11 and 20_000 - 11 < result.nfev <= 20_000
    np.testing.assert_array_equal(result.history.nfev[8:12], [9, 10, 21, 32])
    np.testing.assert_array_equal(result.history.values[:10, :1], trial.history.values)
    assert np.isnan(result.history.values[:10, 1:]).all()
    assert (np.diff(result.history.best) <= 0).all()
    like = ep.default_algorithm(problem.space, 10).init(0, problem.space)
    assert_identical(ep.load(path, like), result.state)


def test_every_trial_stays_in_its_place_with_its_error_and_the_model_knows_them(path):
    calls, breaks_at = [], 7

    def f(x):
        if len(calls) == breaks_at and not path.with_name("mended").exists():
            raise ConnectionError
        calls.append(x)
        return np.sqrt(-1 if x[0] > 3 else 1, where=True).item() * (x @ x) if x[1] < 3 else 1 / 0

    fun = ep.on_host(f, catch=ZeroDivisionError)
    run = lambda budget, **own: ep.minimize(fun, BOX, max_evals=budget, checkpoint=path, **own)
    with pytest.raises(ConnectionError), np.errstate(invalid="ignore"):
        run(20, parallel=2)
    path.with_name("mended").touch()
    with np.errstate(invalid="ignore"):
        result = run(60, parallel=5)
    rows = result.trials()
    assert result.nfev == len(calls) == 58 and result.state.search.memory.trials == 58
    np.testing.assert_array_equal([row["x"] for row in rows], calls)
    assert ["Zero" in str(row["error"]) for row in rows] == [x[1] >= 3 for x in calls]


def test_a_front_keeps_its_points_and_leaves_the_model(path):
    f = lambda x: (x @ x, (x - 1) @ (x - 1))
    run = lambda budget, **own: ep.pareto(f, BOX, max_evals=budget, checkpoint=path, **own)
    first, volume = run(60), lambda front: ep.indicators.hypervolume(front.fun, [3, 3])
    assert volume(run(9000, callback=lambda _: True)) >= volume(first)
    front = run(9000)
    assert (first.state.algorithm_name, front.state.algorithm_name) == (
        "Surrogate",
        "AdaptiveSMSEMOA",
    )
    assert front.nfev == 60 + 25 * (front.nit - 60) > 8975 and volume(front) > 7.4


def test_a_noisy_run_goes_on_from_its_center(path):
    f = ep.stochastic(lambda x, key: (x - 4) @ (x - 4) + jax.random.normal(key))
    run = lambda budget, **own: ep.minimize(f, BOX, max_evals=budget, checkpoint=path, **own)
    first = run(600)
    begun = run(30_000, callback=lambda _: True, retest=0)
    assert len(begun.state.search.candidates) > 2 * len(first.state.search.candidates)
    assert abs(begun.mean - 4).max() < 1.5
    result = run(30_000)
    assert abs(result.x - 4).max() < 0.3 and 29_000 < result.nfev <= 30_000


@pytest.mark.parametrize("change", [{"max_evals": 14}, {"max_evals": 900, "generations": 20}])
def test_it_stays_for_a_budget_that_is_hardly_larger_or_a_limit_on_the_steps(change, path):
    problem = ep.problems.ellipsoid(10).rotated(1)
    run = lambda **own: ep.minimize(problem, problem.space, checkpoint=path, **own)
    run(max_evals=10)
    assert run(**change).state.algorithm_name == "OnePlusOneES"
