"""A generation of NSGA-II on 30-D ZDT1, beside pymoo's and pygmo's; and the memory of a large one.

Each side starts from a random population, and the sides take turns. Ours includes its archive and
the choice of the final front, and leaves out compiling.
"""

import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

SPACE = ep.Box(0, 1, shape=30)
GENERATIONS = {100: 200, 1000: 50, 10_000: 10}


def zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def ours(size, generations):
    return lambda: ep.pareto(zdt1, SPACE, ep.NSGA2(size), generations=generations).fun


def pymoos(size, generations):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    return lambda: minimize(get_problem("zdt1"), NSGA2(size), ("n_gen", generations), seed=0).F


def pygmos(size, generations):
    import pygmo

    first = lambda: pygmo.population(pygmo.zdt(1, 30), size, seed=0)
    return lambda: pygmo.algorithm(pygmo.nsga2(generations - 1, seed=0)).evolve(first()).get_f()


def peak_megabytes():
    """Of a whole fresh process, with Python, JAX and the compiler."""
    source = "from bench.speed.nsga2 import ours; ours(100_000, 5)()"
    subprocess.run([sys.executable, "-c", source], check=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


def main():
    print(timing.machine(), timing.version("pymoo"), timing.version("pygmo"))
    print(f"A population of 100,000 takes {peak_megabytes():.0f} MB at its peak.")
    timing.print_header("population", "ours, ms", "pymoo", "pygmo", "x pymoo", "x pygmo")
    for size, generations in GENERATIONS.items():
        sides = [side(size, generations) for side in (ours, pymoos, pygmos)]
        if size < 10_000:
            times = timing.race(sides, seconds=10)
        else:  # a run of a peer takes most of a minute
            times = timing.race(sides[:1]) + [seconds_of(side) for side in sides[1:]]
        each = 1e3 * np.array(times) / generations
        timing.print_row(size, *map(float, each), *map(float, each[1:] / each[0]))


def seconds_of(call):
    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
