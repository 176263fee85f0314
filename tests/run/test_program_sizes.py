"""The time to a first answer goes by a program's kernels, and that to trace by its equations."""

import jax
import jax.numpy as jnp
import pytest

import evojax_pop as ep
from tests.helpers import sphere

BOX, BUDGET = ep.Box(-5, 5, shape=8), 20_000
SETTINGS = {"rate": ep.Box(1e-4, 1, log=True), "layers": ep.Integer(1, 8)}


def minimized(*given, **options):
    return lambda key: ep.minimize(sphere, BOX, *given, max_evals=BUDGET, key=key, **options).fun


def front(key):
    return ep.pareto(lambda x: (sphere(x), sphere(x - 1)), BOX, max_evals=BUDGET, key=key).fun


def surrogate(key):
    return ep.minimize(
        lambda p: p["rate"] * p["layers"], SETTINGS, ep.Surrogate(), max_evals=40, key=key
    ).fun


def tuned(key):
    train = lambda weight, p, key: (weight * (1 - p["rate"]), weight + p["layers"])
    return ep.tune(lambda *_: jnp.ones(()), train, SETTINGS, rounds=20, budget=200, key=key).fun


# The limits are about a tenth above the counts. Lower them when a program shrinks.
RUNS = {
    "CMAES": (minimized(ep.CMAES()), 3250, 92),
    "default": (minimized(), 9200, 475),
    "constraint": (
        minimized(constraints=ep.Constraints(inequality=lambda x: 1 - x[0])),
        10_700,
        590,
    ),
    "front": (front, 5200, 470),
    "Surrogate": (surrogate, 5750, 275),
    "tune": (tuned, 11_500, 625),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_program_has_not_grown(name):
    run, most_equations, most_kernels = RUNS[name]
    lowered = jax.jit(run).lower(0)
    equations = lowered.as_text().count(" = stablehlo.")
    kernels = lowered.compile().as_text().count(" fusion(")
    assert 0 < equations <= most_equations and 0 < kernels <= most_kernels, (equations, kernels)
