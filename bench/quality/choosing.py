"""Every algorithm with its defaults on unlike problems: python -m bench.quality.choosing"""

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

N, BUDGET, SEEDS = 10, 30_000, 15
PROBLEMS = {
    "Rotated ellipsoid": ep.problems.ellipsoid(N).shifted(1).rotated(1),
    "Rosenbrock": ep.problems.rosenbrock(N).shifted(2),
    "Rastrigin": ep.problems.rastrigin(N).shifted(3),
    "Rotated Rastrigin": ep.problems.rastrigin(N).shifted(3).rotated(3),
    "Rotated Ackley": ep.problems.ackley(N).shifted(4).rotated(4),
    "Schwefel": ep.problems.schwefel(N),
}
KINDS = [ep.CMAES, ep.LSHADE, ep.SHADE, ep.DE, ep.PSO, ep.GA, ep.Cuckoo, ep.Firefly, ep.ES]
KINDS += [ep.OnePlusOneES, ep.SepCMAES, ep.LMMAES, ep.SNES, ep.OpenES, ep.PGPE]


def any_problem(x, index):
    return jax.lax.switch(index, [lambda x, p=p: p(x) for p in PROBLEMS.values()], x)


def median_value(algorithm, index, problem):
    options = {"args": (index,), "max_evals": BUDGET, "target": 1e-8}
    runs = [
        ep.minimize(any_problem, problem.space, algorithm, key=k, **options) for k in range(SEEDS)
    ]
    median = float(jnp.median(np.array([run.fun for run in runs])))
    return "solved" if median <= 1e-8 else f"{float(f'{median:.2g}'):g}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"Median best value of {SEEDS} seeds after {BUDGET} evaluations; solved means 1e-8.")
    timing.print_header("Algorithm", *PROBLEMS)
    algorithms = {"default": None, "Restart(CMAES())": ep.Restart(ep.CMAES())}
    for name, algorithm in (algorithms | {kind.__name__: kind() for kind in KINDS}).items():
        timing.print_row(
            name, *(median_value(algorithm, *pair) for pair in enumerate(PROBLEMS.values()))
        )
