import numpy as np
import pytest
from scipy import optimize

import evojax_pop as ep
from tests.helpers import counting_compiles

METHOD = ep.scipy_method(ep.CMAES(), max_evals=3000)


@pytest.mark.parametrize(
    "bounds", [None, [(-2, 2), (-2, 0.1)], optimize.Bounds(-2, [2, 0.1]), [(None, None), (-2, 0.1)]]
)
def test_it_agrees_with_scipys_own_solver(bounds):
    calls = []
    f = lambda x, shift: calls.append(x) or optimize.rosen(x - shift)
    ours = optimize.minimize(f, [0, 0], (0.1,), method=METHOD, bounds=bounds)
    assert isinstance(ours, optimize.OptimizeResult) and ours.success and ours.nfev == len(calls)
    assert ours.x.dtype == calls[0].dtype == np.float64 and calls[0].tolist() == [0, 0]
    assert bounds is None or max(x[1] for x in calls) <= 0.1
    np.testing.assert_allclose(
        ours.x, optimize.minimize(f, [0, 0], (0.1,), bounds=bounds).x, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        [optimize.LinearConstraint([[1, 1], [1, 0]], [1, -np.inf], [1, 0.2])],
        optimize.NonlinearConstraint(lambda x: x[0] * x[1], 1, 2),
    ],
)
def test_constraints_in_scipys_forms(constraints):
    call = {
        "fun": lambda x: x @ x,
        "x0": [1.5, 1.0],
        "bounds": [(0, 2)] * 2,
        "constraints": constraints,
    }
    ours, theirs = (
        optimize.minimize(**call, method=METHOD),
        optimize.minimize(**call, method="SLSQP"),
    )
    assert ours.fun == pytest.approx(theirs.fun, abs=2e-3)


def test_options_tol_and_callbacks():
    solve = lambda **more: optimize.minimize(optimize.rosen, [0, 0], method=METHOD, **more)
    seen = []
    assert solve(options={"maxiter": 3, "seed": 4}, callback=seen.append).nit == len(seen) == 3
    assert solve(tol=1e-2).status == ep.Status.FLAT_VALUES

    def stop_early(intermediate_result):
        if intermediate_result.fun < 0.5:
            raise StopIteration

    stopped = solve(callback=stop_early)
    assert stopped.status == ep.Status.CALLBACK and stopped.success is False
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol"):
        assert solve(options={"ftol": 1e-8, "maxiter": 3}).nit == 3


def test_one_sided_bounds_a_start_outside_them_and_float64():
    f = lambda x: np.sum((x - [-1, 40, 2457210.123456]) ** 2)
    bounds = [(0, None), (None, 50), (2457190, 2457230)]
    found = optimize.minimize(f, [-3, 0, 0], method=METHOD, bounds=bounds)
    np.testing.assert_allclose(found.x, [0, 40, 2457210.123456], rtol=0, atol=1e-5)
    assert found.fun == f(found.x)


def test_odd_constraints_and_no_second_compiling():
    def solve():
        limits = [
            {"type": "INEQ", "fun": lambda x: [x[0] - 1, np.inf]},
            optimize.NonlinearConstraint(lambda x: -np.inf, -np.inf, 0, keep_feasible=True),
        ]
        with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
            return optimize.minimize(lambda x: x @ x, [3, 3], method=METHOD, constraints=limits)

    assert (found := solve()).success and found.fun == pytest.approx(1, abs=1e-4)
    with counting_compiles() as compiles:
        solve()
    assert not compiles


@pytest.mark.slow
def test_noise_shows_no_luck_to_the_callback_or_in_the_result():
    random, seen = np.random.default_rng(0), []
    note = lambda intermediate_result: seen.append(intermediate_result)
    f = lambda x: x @ x + random.normal()
    result = optimize.minimize(f, [2, 2], method=METHOD, callback=note)
    assert abs(result.fun - result.x @ result.x) < 0.5 and result.x @ result.x < 1
    assert min(each.fun for each in seen[len(seen) // 2 :]) > -1 and seen[-1].x.shape == (2,)
