"""COCO's bbob suite with a budget of only 100 n evaluations.

    python -m bench.quality.small_budgets evojax_pop pycma-lq scipy-slsqp --instances 6-10

The score and the counting are those of `bench.quality.coco`.
"""

import argparse
import contextlib

import numpy as np

from bench.common import timing
from bench.quality import coco

BUDGETS = np.array([20, 100])


def pycma_lq(f, seed):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "verbose": -9, "seed": seed}
    cma.fmin_lq_surr2(f, lambda: rng.uniform(-4, 4, f.dimension), 2, options, restarts=9)


def scipy_slsqp(f, seed):
    from scipy.optimize import minimize

    rng, options = np.random.default_rng(seed), {"ftol": 1e-15, "maxiter": f.budget}
    while True:
        x0 = rng.uniform(-4, 4, f.dimension)
        minimize(f, x0, method="SLSQP", bounds=[(-5, 5)] * f.dimension, options=options)


SOLVERS = {"evojax_pop": coco.ours, "pycma-lq": pycma_lq, "scipy-slsqp": scipy_slsqp}


def shares(solver, dimension, instances):
    """The share of the targets that is reached, by function and budget."""

    def run(function, instance):
        f = coco.Counted(function, dimension, instance, BUDGETS[-1])
        with contextlib.suppress(coco.Finished):
            solver(f, seed=100 * function + instance)
        return f.targets_reached(BUDGETS)

    reached = [[run(function, instance) for instance in instances] for function in range(1, 25)]
    return np.mean(reached, axis=1) / len(coco.TARGETS)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--instances", default="6-10", help="first-last")
    options = parser.parse_args()
    first, last = map(int, options.instances.split("-"))
    timing.print_header("Solver", "After 20 n", "After 100 n", "By function, in percent")
    for name in options.solvers:
        found = shares(SOLVERS[name], options.dimension, range(first, last + 1))
        each = " ".join(f"{100 * share:.0f}" for share in found[:, -1])
        timing.print_row(name, *found.mean(axis=0).tolist(), each)


if __name__ == "__main__":
    main()
