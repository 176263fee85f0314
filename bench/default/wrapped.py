"""Orders and bits inside a dict, and beside other variables: python -m bench.default.wrapped

The other variables add a term whose least value is 0, so all columns have the same optimum.
"""

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common.timing import print_header, print_row
from bench.default.discrete import solved
from bench.default.discrete_problems import problems

EVALS, SEEDS = 30_000, 8
NAMES = "tour, 30", "tour, 130", "quadratic assignment, 40", "max cut, 300", "knapsacks, 100"
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
BESIDE = {
    "In a dict": ({}, lambda p: 0),
    "Beside a real": ({"x": ep.Box(0, 1)}, lambda p: 100 * (p["x"] - 0.3) ** 2),
    "Beside 8 coupled reals": (
        {"x": ep.Box(-5, 5, shape=8)},
        lambda p: jnp.logspace(0, 4, 8) @ (ROTATION @ (p["x"] - 1)) ** 2,
    ),
    "Beside an integer and a choice": (
        {"n": ep.Integer(1, 1000), "c": ep.Choice([3.0, 0.0, 1.0])},
        lambda p: jnp.abs(p["n"] - 271) + p["c"],
    ),
}


def wrapped(problem, others, term):
    return problem._replace(
        space={"main": problem.space} | others,
        value=lambda p: problem.value(p["main"]) + term(p),
        excess=problem.excess and (lambda p: problem.excess(p["main"])),
    )


def mean_value(problem):
    run = jax.jit(lambda key: solved(problem, None, EVALS, key))
    return f"{np.mean([run(jax.random.key(seed)) for seed in range(SEEDS)]):.5g}"


if __name__ == "__main__":
    print_header("Problem", "Bare", *BESIDE)
    for name, problem in problems(1).items():
        if name in NAMES:
            forms = problem, *(wrapped(problem, *beside) for beside in BESIDE.values())
            print_row(name, *map(mean_value, forms))
