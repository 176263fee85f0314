"""COCO's bbob-constrained suite in 10-D: the share of the 41 targets 1e2 ... 1e-6 reached.

    python -m bench.quality.coco_constrained evojax_pop scipy-slsqp pycma-al --instances 4-6

An evaluation is the objective with all constraints. Its error is the value above the optimum plus
the summed violation. Every solver gets the box [-5, 5] and no feasible start.
"""

import argparse
import contextlib
import tempfile
import warnings

import cocoex
import numpy as np

from bench.quality.coco import Finished

TARGETS, DIMENSION = np.logspace(2, -6, 41), 10


class Counted:
    """A problem that logs the error of every new point."""

    def __init__(self, problem, budget):
        self.problem, self.budget, self.errors, self.recent = problem, budget * DIMENSION, [], {}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            self.optimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))

    def both(self, x):
        # Solvers ask for the objective and the constraints of one point in separate calls.
        if (name := np.asarray(x).tobytes()) not in self.recent:
            if len(self.errors) >= self.budget or (
                self.errors[-1:] and self.errors[-1] <= TARGETS[-1]
            ):
                raise Finished
            value, limits = self.recent[name] = self.problem(x), self.problem.constraint(x)
            self.errors.append(max(value - self.optimum, 0) + np.maximum(limits, 0).sum())
        return self.recent[name]

    def value(self, x):
        return self.both(x)[0]

    def limits(self, x):
        return self.both(x)[1]

    def share(self, budget):
        return np.mean(min(self.errors[: budget * DIMENSION]) <= TARGETS)


def ours(f, seed):
    import evojax_pop as ep

    ep.minimize(
        ep.on_host(f.value),
        ep.Box(-5, 5, shape=DIMENSION),
        key=seed,
        constraints=ep.Constraints(ep.on_host(f.limits)),
        max_evals=f.budget,
    )


def scipy_slsqp(f, seed):
    from scipy.optimize import minimize

    rng, limits = np.random.default_rng(seed), {"type": "ineq", "fun": lambda x: -f.limits(x)}
    settings = {"bounds": [(-5, 5)] * DIMENSION, "options": {"ftol": 1e-11, "maxiter": 300}}
    while True:
        minimize(
            f.value, rng.uniform(-4, 4, DIMENSION), method="SLSQP", constraints=limits, **settings
        )


def pycma_al(f, seed):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "verbose": -9, "seed": seed}
    while True:
        cma.fmin_con2(f.value, rng.uniform(-4, 4, DIMENSION), 2, f.limits, options=dict(options))
        options["seed"] += 100_000


SOLVERS = {
    "evojax_pop": ours,
    "scipy-slsqp": scipy_slsqp,
    "pycma-al": pycma_al,
}


def shares(solver, instances, budget):
    """For each problem its function's number, and the shares after 100 n and at the end."""
    suite = cocoex.Suite("bbob-constrained", f"instances:{instances}", f"dimensions:{DIMENSION}")
    for problem in suite:
        f = Counted(problem, budget)
        with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
            solver(f, seed=100 * problem.id_function + problem.id_instance)
        yield problem.id_function, f.share(100), f.share(budget)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--instances", default="4-6", help="first-last")
    parser.add_argument("--budget", type=int, default=2000, help="evaluations for each variable")
    options = parser.parse_args()
    for name in options.solvers:
        rows = np.array(list(shares(SOLVERS[name], options.instances, options.budget)))
        families = (rows[:, 0] - 1) // 6
        by_family = (rows[families == each, 1:].mean(axis=0) for each in np.unique(families))
        print(
            f"{name}: {rows[:, 1].mean():.3f} {rows[:, 2].mean():.3f} | by objective:",
            *(f"{early:.2f}/{late:.2f}" for early, late in by_family),
            flush=True,
        )


if __name__ == "__main__":
    main()
