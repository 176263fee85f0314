"""Orders and bits inside a dict, and beside other variables."""

import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds

TOWNS = np.exp(2j * np.pi * np.arange(30) / 30)
SHORTEST = 60 * np.sin(np.pi / 30)


def length(order):
    return jnp.abs(jnp.asarray(TOWNS)[order] - jnp.asarray(TOWNS)[jnp.roll(order, 1)]).sum()


@pytest.mark.parametrize(
    ("others", "term"),
    [
        ({}, lambda p: 0),
        ({"x": ep.Box(-5, 5, shape=3)}, lambda p: jnp.sum((p["x"] - 1) ** 2)),
    ],
    ids=["alone", "beside reals"],
)
def test_an_order_in_a_dict_is_solved(others, term):
    space, fun = {"order": ep.Permutation(30)} | others, lambda p: length(p["order"]) + term(p)
    values = over_seeds(lambda key: ep.minimize(fun, space, max_evals=20_000, key=key).fun, 8)
    assert np.median(values) < SHORTEST + 0.01


def test_the_ga_treats_an_order_in_a_dict_as_an_order():
    def run(fun, space):
        solve = lambda key: ep.minimize(fun, space, ep.GA(), max_evals=15_000, key=key).fun
        return over_seeds(solve, 16).mean()

    wrapped = run(lambda p: length(p["order"]), {"order": ep.Permutation(30)})
    assert wrapped < 1.15 * run(length, ep.Permutation(30))


def test_a_knapsack_in_a_dict_reaches_the_optimum_of_dynamic_programming():
    weights, values = np.random.default_rng(0).integers(1, 100, (2, 60))
    best = np.zeros(1001)
    for weight, value in zip(weights, values, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    rules = ep.Constraints(lambda p: p["bits"] @ weights - 1000.0)
    options = {"constraints": rules, "max_evals": 20_000}
    fun, space = lambda p: -1.0 * (p["bits"] @ values), {"bits": ep.Bits(60)}
    result = over_seeds(lambda key: ep.minimize(fun, space, key=key, **options), 8)
    assert (result.violation == 0).all() and np.median(-result.fun) >= 0.995 * best[-1]
