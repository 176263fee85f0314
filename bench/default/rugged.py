"""The default beside minionpy's best algorithms, on the rugged functions of the CEC suites.

    python -m bench.default.rugged evojax_pop ARRDE jSO LSRTDE --suites 2014-10 2020-10

Each run has 10,000 n evaluations in float64. The solvers that are named run and save their errors,
and the table then places all that have saved ones. The default was developed on CEC 2017.
"""

import argparse
import json

import minionpy
import numpy as np
from scipy.stats import rankdata

from bench.common.timing import RESULTS, print_header, print_row

SOLVERS = "evojax_pop", "ARRDE", "jSO", "LSRTDE"
FUNCTIONS = {2014: range(1, 31), 2017: [1, *range(3, 31)], 2020: range(1, 11)}
EVALS, SEEDS, SOLVED = 10_000, range(1, 6), 1e-8


def ours(f, dimension, seed):
    import jax

    import evojax_pop as ep

    jax.config.update("jax_enable_x64", True)
    objective = ep.on_host(ep.batched(lambda xs: np.array(f(xs.tolist()))))
    limits = {"max_evals": EVALS * dimension, "target": f.get_f_opt() + SOLVED}
    return ep.minimize(objective, ep.Box(-100, 100, shape=dimension), key=seed, **limits).fun


def peer(name, f, dimension, seed):
    box, budget = [(-100, 100)] * dimension, EVALS * dimension
    return minionpy.Minimizer(f, box, algo=name, maxevals=budget, seed=seed).optimize().fun


def errors(name, year, dimension):
    """A row for each function, with an entry for each seed."""

    def error(number, seed):
        f = getattr(minionpy, f"CEC{year}Functions")(number, dimension)
        value = ours(f, dimension, seed) if name == SOLVERS[0] else peer(name, f, dimension, seed)
        return float(f"{max(float(value) - f.get_f_opt(), SOLVED):.6g}")

    return [[error(number, seed) for seed in SEEDS] for number in FUNCTIONS[year]]


def mean_places(found):
    """By the median error on each function. Errors that agree in three digits share a place."""
    medians = np.median(found, axis=2)
    rounded = np.vectorize(lambda error: float(f"{max(error, 2 * SOLVED):.3g}"))(medians)
    return rankdata(rounded, axis=0).mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="*", help=" ".join(SOLVERS))
    parser.add_argument("--suites", nargs="+", default=["2014-10", "2020-10", "2020-20"])
    options, folder = parser.parse_args(), RESULTS / "cec"
    folder.mkdir(exist_ok=True)
    print_header("Suite", *SOLVERS)
    for suite in options.suites:
        path = lambda name, suite=suite: folder / f"{name}-{suite}d.json"
        for name in options.solvers:
            path(name).write_text(json.dumps(errors(name, *map(int, suite.split("-")))) + "\n")
        if all(path(name).exists() for name in SOLVERS):
            found = [json.loads(path(name).read_text()) for name in SOLVERS]
            print_row("CEC {}, {}-D".format(*suite.split("-")), *map(float, mean_places(found)))


if __name__ == "__main__":
    main()
