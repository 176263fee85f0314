"""The forms that an accelerator gets, run on the CPU beside the CPU's own."""

from unittest import mock

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.algorithms.cma import cmaes, growing_cmaes
from evojax_pop.algorithms.cma.cmaes import moments
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.kernels import dominance, hypervolume, indexing, linalg, sorting
from tests.helpers import on_a_sphere, plain_ranks


def portable(function):
    def traced(*arguments):
        choice = mock.Mock(side_effect=lambda *own, default, cpu: default(*own))
        with mock.patch.object(jax.lax, "platform_dependent", choice):
            found = function(*arguments)
        assert choice.called
        return found

    return jax.jit(traced)


def assert_both_agree(function, *cases, atol=0):
    forms = jax.jit(function), portable(function)
    for case in cases:
        chex.assert_trees_all_close(*(form(case) for form in forms), atol=atol, rtol=0)


def populations(count, objectives):
    """Random, converged, full of ties, one chain, and partly unusable."""
    rng = np.random.default_rng(count)
    normal = rng.normal(size=(count, objectives))
    chain = np.repeat(normal[:, :1], objectives, axis=1)
    broken = np.where(rng.random((count, 1)) < 0.3, np.inf, normal)
    kinds = normal, on_a_sphere(count, objectives), normal.round(), chain, broken
    return [np.float32(own) for own in kinds]


@pytest.mark.parametrize(("count", "objectives"), [(1, 2), (33, 3), (700, 2), (1100, 5), (8500, 2)])
def test_ranks_and_leaders(count, objectives):
    def found(values):
        ranks = dominance.ranks(values), dominance.ranks(values, copies_fall_behind=True)
        return ranks, dominance.is_leading(values)

    assert_both_agree(found, *populations(count, objectives)[:: 1 if count < 2000 else 3])


_ranks = portable(dominance.ranks)


@given(st.integers(0, 2**32 - 1), st.integers(1, 40))
def test_ranks_follow_the_definition(seed, levels):
    values = np.random.default_rng(seed).integers(levels, size=(300, 3)).astype(np.float32)
    np.testing.assert_array_equal(_ranks(values), plain_ranks(values))


@pytest.mark.parametrize(("count", "objectives"), [(600, 2), (120, 3), (120, 5), (1010, 3)])
def test_survivors(count, objectives):
    def found(values):
        fitness = Fitness(values.sum(axis=1), objectives=values)
        return trade_offs.survivors(fitness, count // 3), trade_offs.order(fitness)

    random, converged, _, chain, broken = populations(count, objectives)
    assert_both_agree(found, random, converged, chain, broken)


def test_the_exact_volume():
    values = on_a_sphere(80, 3)
    expected = moocore.hypervolume(values, ref=np.full(3, 1.1))
    assert portable(hypervolume.exact)(1.1 - values) == pytest.approx(expected, rel=1e-5)


def test_places_and_sums_in_blocks(monkeypatch):
    monkeypatch.setattr(indexing, "_CPU_BLOCK", 500)
    monkeypatch.setattr(indexing, "_DEVICE_BLOCK", 2000)
    keys = np.random.default_rng(0).integers(30, size=(2, 200), dtype=np.int32)
    places = portable(lambda keys: sorting.ranks(list(keys)))(keys)
    np.testing.assert_array_equal(places, np.argsort(np.lexsort(keys[::-1])))
    found = portable(lambda keys: linalg.by_group(keys[0] / 4, keys[1], 33))(keys)
    np.testing.assert_array_equal(found, np.bincount(keys[1], keys[0] / 4, 33))


@pytest.mark.parametrize("capacity", [1, 3])
def test_clearing(capacity):
    clearing, space = ep.niching.Clearing(0.05, capacity), ep.Box(0, 1, shape=2)
    scattered = np.random.default_rng(0).random((300, 2), np.float32)
    in_a_line = scattered * np.float32([1, 0])  # where each winner depends on the one before
    assert_both_agree(lambda xs: clearing.winners(space, xs, xs[:, 0]), scattered, in_a_line)


def test_a_surrogate_learns_the_same():
    algorithm, space = ep.Surrogate(2, memory=32), ep.Box(-1, 1, shape=20)
    fun = lambda x: jnp.where(x[0] > 0.5, jnp.nan, jnp.sum(x**2))
    state = ep.minimize(fun, space, algorithm, generations=10).state
    assert_both_agree(lambda own: algorithm.step(own, fun).search.candidates, state, atol=1e-4)


def test_cmaes_refactors_in_the_same_steps():
    algorithm, space = ep.CMAES(6), ep.Box(-1, 1, shape=100)

    def factor(state):
        step = lambda own, _: (algorithm.step(own, jnp.linalg.norm), None)
        return jax.lax.scan(step, state, length=12)[0].search.memory.factor

    assert algorithm._rates(space).refactor_interval in range(2, 12)
    assert_both_agree(factor, algorithm.init(0, space), atol=1e-4)


@pytest.mark.parametrize("most_pairs", [0, 2**24])
def test_a_grown_population_has_the_same_moments(monkeypatch, most_pairs):
    monkeypatch.setattr(growing_cmaes, "_MOST_PAIRS", most_pairs)
    rng = np.random.default_rng(0)
    rates = cmaes.Rates(*jnp.asarray(np.array(cmaes.learning_rates(4, 30)), jnp.float32))
    noise, values = rng.normal(size=(16, 10, 4)), rng.integers(9, size=(16, 10))
    given = jnp.asarray(noise, jnp.float32), Fitness.of(values), jnp.int32(3)
    ranks = np.argsort(np.argsort(values[:3].ravel(), kind="stable")).astype(np.int32)
    expected = moments(rates.weights(ranks, jnp.float32), given[0][:3].reshape(30, 4))
    function = lambda *own: growing_cmaes._moments(rates, *own)
    for form in jax.jit(function), portable(function):
        chex.assert_trees_all_close(form(*given), expected, atol=1e-5)
