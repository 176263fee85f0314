import numpy as np
import pytest
from scipy import optimize

import evojax_pop as ep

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

    assert solve(callback=stop_early).status == ep.Status.CALLBACK
    with pytest.raises(ValueError, match="variable 1 has one bound"):
        solve(bounds=[(0, 1), (0, None)])
