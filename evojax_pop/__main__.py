"""The demo: python -m evojax_pop"""

import time

import jax
import numpy as np

import evojax_pop as ep

SEEDS, BUDGET = 256, 10_000


def _solve_the_egg_crate() -> None:
    problem = ep.problems.egg_crate()
    print("The egg crate, x^2 + y^2 + 25 (sin^2 x + sin^2 y) on [-10, 10]^2:\n")
    print(ep.minimize(problem, problem.space, target=1e-8))


def _compare() -> None:
    problem = ep.problems.rastrigin(5).shifted(1)
    print(f"\nShifted 5-D Rastrigin: {SEEDS} seeds in one vmap, {BUDGET:,} evaluations each.\n")
    print(f"{'algorithm':<10}{'median':>10}{'below 0.01':>12}{'compile, s':>12}{'run, s':>8}")
    for algorithm in (ep.DE(CR=0.2), ep.SHADE(30), ep.PSO(), ep.GA(), ep.CMAES(100)):

        def run(seed: jax.Array, algorithm: ep.Algorithm = algorithm) -> jax.Array:
            return ep.minimize(problem, problem.space, algorithm, key=seed, max_evals=BUDGET).fun

        seeds, started = np.arange(SEEDS), time.perf_counter()
        program = jax.jit(jax.vmap(run)).lower(seeds).compile()
        compiled = time.perf_counter()
        values = np.asarray(program(seeds))
        print(
            f"{type(algorithm).__name__:<10}{np.median(values):>10.2g}"
            f"{np.mean(values < 0.01):>12.0%}"
            f"{compiled - started:>12.1f}{time.perf_counter() - compiled:>8.2f}"
        )


if __name__ == "__main__":
    _solve_the_egg_crate()
    _compare()
