"""The default algorithm on five constrained problems of CEC 2006: python -m bench.constrained"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep


class Constrained(NamedTuple):
    fun: Callable
    constraints: ep.Constraints
    lower: list
    upper: list
    minimum: float


def g01_limits(x):
    a, b, c = x[9:12]
    return [
        2 * (x[0] + x[1]) + a + b - 10,
        2 * (x[0] + x[2]) + a + c - 10,
        2 * (x[1] + x[2]) + b + c - 10,
        *(x[9:12] - 8 * x[:3]),
        *(x[9:12] - 2 * x[3:9:2] - x[4:9:2]),
    ]


def g04_limits(x):
    u = 85.334407 + 0.0056858 * x[1] * x[4] + 0.0006262 * x[0] * x[3] - 0.0022053 * x[2] * x[4]
    v = 80.51249 + 0.0071317 * x[1] * x[4] + 0.0029955 * x[0] * x[1] + 0.0021813 * x[2] ** 2
    w = 9.300961 + 0.0047026 * x[2] * x[4] + 0.0012547 * x[0] * x[2] + 0.0019085 * x[2] * x[3]
    return [-u, u - 92, 90 - v, v - 110, 20 - w, w - 25]


def g06_limits(x):
    return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]


def g08(x):
    waves = jnp.sin(2 * jnp.pi * x[0]) ** 3 * jnp.sin(2 * jnp.pi * x[1])
    return -waves / (x[0] ** 3 * (x[0] + x[1]))


PROBLEMS = {
    "g01": Constrained(
        lambda x: 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]),
        ep.Constraints(g01_limits),
        [0] * 13,
        [1] * 9 + [100] * 3 + [1],
        -15.0,
    ),
    "g04": Constrained(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        ep.Constraints(g04_limits),
        [78, 33, 27, 27, 27],
        [102, 45, 45, 45, 45],
        -30665.5386717833,
    ),
    "g06": Constrained(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        ep.Constraints(g06_limits),
        [13, 0],
        [100, 100],
        -6961.81387558015,
    ),
    "g08": Constrained(
        g08,
        ep.Constraints(lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]),
        [0, 0],
        [10, 10],
        -0.0958250414180359,
    ),
    "g11": Constrained(
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        ep.Constraints(equality=lambda x: x[1] - x[0] ** 2),
        [-1, -1],
        [1, 1],
        0.7499,
    ),
}


def solved_share(problem, seeds):
    """The share of seeds that reach a feasible value within 1e-3, relative, of the optimum."""
    space = ep.Box(problem.lower, problem.upper)
    goal = problem.minimum + 1e-3 * abs(problem.minimum)
    options = {"constraints": problem.constraints, "max_evals": 100_000, "target": goal}
    results = [ep.minimize(problem.fun, space, key=seed, **options) for seed in range(seeds)]
    return np.mean([result.success for result in results])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, problem in PROBLEMS.items():
        print(f"{name}: {solved_share(problem, 100):.0%} of 100 seeds")
