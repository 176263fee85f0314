"""Annealing, beside known optima and a chain in NumPy that is told the move."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.algorithms.annealing import annealing
from tests.helpers import over_seeds

RNG = np.random.default_rng(0)
TOWNS = RNG.random((30, 2))
DISTANCES = np.linalg.norm(TOWNS[:, None] - TOWNS[None], axis=2)
FLOWS = RNG.random((30, 30)) ** 4
COUPLINGS = np.triu(RNG.normal(size=(60, 60)) * (RNG.random((60, 60)) < 0.1), 1)


def tour(order, xp=jnp):
    return xp.asarray(DISTANCES)[order, xp.roll(order, 1)].sum()


def assignment(order, xp=jnp):
    return (FLOWS * xp.asarray(DISTANCES)[order][:, order]).sum()


def spin_glass(bits, xp=jnp):
    return (2.0 * bits - 1) @ COUPLINGS @ (2.0 * bits - 1)


def moved(kind, x, rng):
    (i, j), y = sorted(rng.integers(len(x), size=2)), x.copy()
    if kind == "reverse":
        y[i : j + 1] = x[i : j + 1][::-1]
    elif kind == "swap":
        y[[i, j]] = x[[j, i]]
    else:
        y[rng.integers(len(x))] ^= 1
    return y


def told_chain(fun, kind, budget, seed):
    """The value at its start, and its best one."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=60) if kind == "flip" else rng.permutation(30)
    first = best = value = fun(x, np)
    change = np.mean([abs(fun(moved(kind, x, rng), np) - value) for _ in range(100)])
    for temperature in change * np.geomspace(0.3, 0.01, budget):
        new = fun(y := moved(kind, x, rng), np)
        if new - value <= temperature * rng.exponential():
            x, value, best = y, new, min(best, new)
    return first, best


@pytest.mark.parametrize(
    ("fun", "kind", "space"),
    [
        (tour, "reverse", ep.Permutation(30)),
        (assignment, "swap", ep.Permutation(30)),
        (spin_glass, "flip", ep.Bits(60)),
    ],
)
def test_the_default_gains_as_much_as_a_chain_that_knows_the_move(fun, kind, space):
    first, best = np.mean([told_chain(fun, kind, 6000, seed) for seed in range(8)], axis=0)
    values = over_seeds(lambda key: ep.minimize(fun, space, max_evals=6000, key=key).fun, 16)
    assert first - values.mean() > 0.95 * (first - best)


def test_the_objectives_unit_changes_nothing():
    @jax.jit
    def run(unit):
        fun = lambda order: unit * tour(order)
        return ep.minimize(fun, ep.Permutation(30), ep.Annealing(), max_evals=4000).x

    for unit in 2.0**-40, 2.0**40:
        np.testing.assert_array_equal(run(unit), run(1.0))


def test_it_finds_the_best_of_all_orders_and_choices_within_a_constraint():
    times, prices = RNG.random((7, 3)) + np.array([0, 0.5, 1]), np.array([3.0, 1, 0])
    lateness = lambda order, way, xp: xp.cumsum(xp.asarray(times)[order, way[order]]).sum()
    ways = (np.array(way) for way in itertools.product(range(3), repeat=7))
    # For given ways, the shortest job goes first.
    least = min(
        lateness(np.argsort(times[np.arange(7), way]), way, np)
        for way in ways
        if prices[way].sum() <= 9
    )
    space = {"order": ep.Permutation(7), "way": [ep.Choice([0, 1, 2]) for _ in range(7)]}
    fun = lambda p: lateness(p["order"], jnp.stack(p["way"]), jnp)
    rules = ep.Constraints(lambda p: jnp.asarray(prices)[jnp.stack(p["way"])].sum() - 9)
    run = lambda key: ep.minimize(
        fun, space, ep.Annealing(), constraints=rules, max_evals=30_000, key=key
    )
    result = over_seeds(run, 12)
    assert (result.violation == 0).all() and (result.fun > least - 1e-4).all()
    assert np.median(result.fun) < 1.01 * least


@pytest.mark.parametrize("size", [1, 2, 3, 12])
def test_every_trial_is_an_order(size):
    fun = lambda order: jnp.sum(order * jnp.cos(jnp.arange(size)))
    annealing, space = ep.Annealing(5, max_evals=1000), ep.Permutation(size)
    step = lambda state, _: (annealing.step(state, fun), annealing.ask(state))
    trials = jax.lax.scan(step, annealing.init(0, space), length=300)[1]
    assert (np.sort(trials, axis=-1) == np.arange(size)).all()


@given(st.integers(0, 2**31))
def test_moves_that_are_combined_give_an_order_with_the_best_move_in_it(seed):
    rng = np.random.default_rng(seed)
    origin, scores = rng.permutation(12), rng.random(4)
    points = np.stack([moved(rng.choice(["swap", "reverse"]), origin, rng) for _ in scores])
    combination, _ = annealing.combined(*map(jnp.asarray, (origin, points, scores, scores < 1)))
    best = points[scores.argmin()]
    assert sorted(combination) == list(range(12))
    np.testing.assert_array_equal(combination[best != origin], best[best != origin])


@pytest.mark.parametrize("options", [{"pop_size": 0}, {"max_evals": -1}])
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ep.Annealing(**options)
