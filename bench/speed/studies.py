"""A whole COCO experiment, beside pycma on COCO's C code: python -m bench.speed.studies

Both sides restart CMA-ES with a doubled population, on the 24 functions in 10-D and in float64. A
run ends at the target 1e-8, or after 100,000 evaluations. We run 15 seeds, compiling included.
pycma runs `--peer-seeds` of them, and its time is scaled to 15.
"""

import argparse
import time

import cma
import cocoex
import jax
import numpy as np

import evojax_pop as ep
from bench.common import timing

SIZE, SEEDS, BUDGET, FUNCTIONS = 10, 15, 100_000, range(1, 25)


def pycma(function, seed):
    """The evaluations, and whether they reached the target."""
    problem, rng = cocoex.BareProblem("bbob", function, SIZE, 1), np.random.default_rng(seed)
    target, spent, best = problem.best_value() + 1e-8, 0, np.inf
    options = {"bounds": [-5, 5], "ftarget": target, "verbose": -9, "seed": seed + 1, "popsize": 10}
    while spent < BUDGET and best > target:
        own = options | {"maxfevals": BUDGET - spent}
        result = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, SIZE), 2, own).optimize(problem).result
        spent, best = spent + result.evaluations, min(best, result.fbest)
        options["popsize"] *= 2
    return spent, best <= target


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-seeds", type=int, default=1)
    seeds = range(parser.parse_args().peer_seeds)
    jax.config.update("jax_enable_x64", True)
    print(timing.machine(), timing.version("cma"), sep="; ")
    timing.print_header("Side", "Seconds", "Evaluations of a run", "Runs that reach 1e-8")
    started, problems = time.perf_counter(), [ep.problems.bbob(f, SIZE) for f in FUNCTIONS]
    options = {"seeds": SEEDS, "max_evals": BUDGET, "progress": False}
    study = ep.compare(problems, [ep.Restart(ep.CMAES())], **options)
    share = np.isfinite(study.runtime).mean()
    timing.print_row("ep.compare", time.perf_counter() - started, study.nfev.mean(), share)
    if seeds:
        started = time.perf_counter()
        runs = [pycma(function, seed) for function in FUNCTIONS for seed in seeds]
        seconds = (time.perf_counter() - started) * SEEDS / len(seeds)
        timing.print_row("pycma", seconds, *np.mean(runs, axis=0))


if __name__ == "__main__":
    main()
