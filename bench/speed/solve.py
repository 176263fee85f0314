"""Wall time to solve 10-D Rosenbrock to 1e-8 a thousand times: python -m bench.speed.solve

Our times include tracing and compiling. The peers solve it `--peer-runs` times, and their time
for 1,000 is that mean multiplied out. Everything is float64, on the box [-5, 5].
"""

import argparse
import time

import cma
import jax
import numpy as np
from scipy import optimize

import evojax_pop as ep
from bench.common import timing

N, TARGET, BUDGET, MANY = 10, 1e-8, 300_000, 1000


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def ours(algorithm, budget):
    def run(seed):
        space = ep.Box(-5, 5, shape=N)
        return ep.minimize(
            rosenbrock, space, algorithm, key=seed, target=TARGET, max_evals=budget
        ).fun

    return run


def with_pycma(seed):
    rng = np.random.default_rng(seed)
    start = lambda: rng.uniform(-4, 4, N)
    options = {"bounds": [-5, 5], "ftarget": TARGET, "seed": seed + 1, "verbose": -9}
    return cma.fmin2(rosenbrock, start, 2, options, restarts=9)[1].result.fbest


def with_scipy_de(seed):
    reached = lambda intermediate_result: intermediate_result.fun <= TARGET
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0}
    bounds = [(-5, 5)] * N
    return optimize.differential_evolution(
        rosenbrock, bounds, maxiter=BUDGET // 150, callback=reached, rng=seed, **options
    ).fun


def timed(call):
    jax.clear_caches()
    started = time.perf_counter()
    values = np.asarray(call())
    return time.perf_counter() - started, values


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-runs", type=int, default=20)
    peer_runs = parser.parse_args().peer_runs
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}; {timing.version('cma')}; {timing.version('scipy')}.")
    timing.print_header("Solver", "1,000 times, s", "Solved")
    for name, run in {
        "ours, default": ours(None, 100_000),
        "ours, CMAES": ours(ep.CMAES(), 10_000),
    }.items():
        many, values = timed(lambda run=run: [run(seed) for seed in range(MANY)])
        timing.print_row(f"{name}, in a loop", many, f"{np.mean(values <= TARGET):.0%}")
    many, values = timed(lambda: jax.jit(jax.vmap(run))(np.arange(MANY)))
    timing.print_row(f"{name}, in one vmap", many, f"{np.mean(values <= TARGET):.0%}")
    for name, run in {
        "pycma with restarts": with_pycma,
        "SciPy differential_evolution": with_scipy_de,
    }.items():
        seconds, values = timed(lambda run=run: [run(seed) for seed in range(peer_runs)])
        timing.print_row(
            name,
            seconds / peer_runs * MANY,
            f"{np.mean(values <= TARGET):.0%}",
        )


if __name__ == "__main__":
    main()
