"""Optima on constraints that go first: python -m bench.default.constraints_first

The functions are plain Python. Each cell has the median gap to the optimum, and the share of the
evaluations at which the objective was called.
"""

import numpy as np
from scipy import optimize

import evojax_pop as ep
from bench.common import timing

SEEDS, RNG = range(100, 105), np.random.default_rng(100)
ROWS, TURN = RNG.normal(size=(5, 10)), RNG.normal(size=(10, 10)) / 3 + np.eye(10)
PROBLEMS = {  # the objective, the inequalities, the variables and the budget
    "A plane, 3-D": (lambda x: x @ x, lambda x: x.sum() + 1, 3, 200),
    "Rosenbrock in a ball, 5-D": (optimize.rosen, lambda x: x @ x - 1.5, 5, 3000),
    "Five planes, 10-D": (lambda x: np.sum((TURN @ x) ** 2), lambda x: ROWS @ x + 1, 10, 3000),
}


def least(f, g, size):
    limit, starts = {"type": "ineq", "fun": lambda x: -g(x)}, RNG.uniform(-1, 1, (20, size))
    options = {"bounds": [(-2, 2)] * size, "constraints": limit, "tol": 1e-14}
    runs = (optimize.minimize(f, start, method="SLSQP", **options) for start in starts)
    return min(run.fun for run in runs if np.max(g(run.x)) < 1e-12)


def cell(problem, best, algorithm, **how):
    f, g, size, budget = problem
    options = {"constraints": ep.Constraints(ep.on_host(g), **how) if how else None}
    own = ep.on_host(f if how else lambda x: f(x) if np.max(g(x)) <= 0 else np.nan)
    box = ep.Box(-2, 2, shape=size)
    runs = [ep.minimize(own, box, algorithm, key=s, max_evals=budget, **options) for s in SEEDS]
    gaps = [run.fun - best if run.success else np.inf for run in runs]
    called = np.mean([row["error"] is None for run in runs for row in run.trials()])
    return f"{np.median(gaps):.1g}, {called:.0%}"


if __name__ == "__main__":
    sides = "Default", "CMAES", "DE", "Default, not first", "Default, NaN outside"
    timing.print_header("Problem", "Budget", *sides)
    for name, problem in PROBLEMS.items():
        best = least(*problem[:3])
        cells = [cell(problem, best, own, first=True) for own in (None, ep.CMAES(), ep.DE(20))]
        cells += [cell(problem, best, None, first=False), cell(problem, best, None)]
        timing.print_row(name, problem[3], *cells)
