import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from bench.quality.constrained import bit_gaps, bit_problems
from evojax_pop.algorithms.genetic import ga, priced


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("knapsack with one large item", 0),
        ("assignment", 1),
    ],
)
def test_the_default_comes_close_to_milp(full_xla, name, gap):
    assert np.median(bit_gaps(bit_problems(0)[name], range(5), name == "assignment")) < gap + 1e-4


def test_a_schedule_with_deadlines_is_as_good_as_the_best_of_all_orders():
    rng = np.random.default_rng(0)
    lengths, weights = rng.uniform(1, 5, (2, 8)).astype(np.float32)
    ends = lambda order, xp=jnp: xp.cumsum(xp.asarray(lengths)[order], axis=-1)
    deadlines = np.empty(8, np.float32)
    some = rng.permutation(8)
    deadlines[some] = ends(some, np) + 5
    orders = np.array(list(itertools.permutations(range(8))))
    is_feasible = (ends(orders, np) <= deadlines[orders]).all(axis=1)
    costs = (ends(orders, np) * weights[orders]).sum(axis=1)
    assert costs.min() < costs[is_feasible].min()

    cost = lambda order: ends(order) @ jnp.asarray(weights)[order]
    late = ep.Constraints(
        lambda order: (ends(order) - jnp.asarray(deadlines)[order])[jnp.argsort(order)]
    )
    runs = [
        ep.minimize(cost, ep.Permutation(8), key=k, constraints=late, max_evals=5000)
        for k in range(5)
    ]
    assert np.median([run.fun for run in runs]) == pytest.approx(costs[is_feasible].min())


def test_mutations_stay_valid_and_half_keep_a_small_count():
    bits = jnp.zeros((4000, 500), jnp.int8).at[:, :3].set(1)
    mutants = np.asarray(ga.exchanged(0, bits))
    assert 0.45 < np.mean((mutants.sum(axis=1) == 3) & (mutants != bits).any(axis=1)) < 0.56
    orders = np.asarray(ga.rearranged(0, jnp.tile(jnp.arange(9), (4000, 1))))
    assert (np.sort(orders) == np.arange(9)).all() and len(np.unique(orders, axis=0)) > 140


@pytest.mark.parametrize("rows", [2, 21, 64])
def test_children_that_flip_the_same_bits_never_make_the_effects_worse(rows):
    rng = np.random.default_rng(0)
    true = rng.normal(size=(200, 1))
    flips = rng.choice([-1, 1], 200) * (rng.random((rows, 200)) < 0.9)
    effects = priced.learnt(jnp.zeros((200, 1)), flips, flips @ true)
    assert np.linalg.norm(effects - true) <= np.linalg.norm(true)


def test_the_effects_of_linear_functions_become_exact():
    rng, effects = np.random.default_rng(0), jnp.zeros((20, 3))
    true = rng.normal(size=(20, 3))
    for _ in range(150):
        flips = rng.choice([-1, 0, 1], (16, 20), p=[0.07, 0.86, 0.07])
        effects = priced.learnt(
            effects, flips, np.where(rng.random((16, 1)) < 0.1, np.nan, flips @ true)
        )
    np.testing.assert_allclose(effects, true, atol=1e-4)
