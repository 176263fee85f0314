"""DE, SHADE and L-SHADE."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojax_pop as ep
from evojax_pop.algorithms.differential.de import binomial_mask, exponential_mask
from tests.helpers import assert_frequencies, best_values, transitions


def free():
    """Built on use, since a space takes its precision when it is made."""
    return ep.Unbounded(np.zeros(4))


def possible_mutants(strategy, parents, values, own, weight):
    base, pairs, _ = strategy.split("/")
    leaders = parents[np.argsort(values)[: 3 if base == "current-to-pbest" else 1]]
    others = [row for index, row in enumerate(parents) if index != own]
    for chosen in itertools.permutations(others, 2 * int(pairs) + (base == "rand")):
        difference = weight * sum(chosen[2 * k] - chosen[2 * k + 1] for k in range(int(pairs)))
        if base == "rand":
            yield chosen[-1] + difference
        elif base == "best":
            yield leaders[0] + difference
        else:
            yield from parents[own] + weight * (leaders - parents[own]) + difference


@pytest.mark.parametrize(
    "strategy",
    ["rand/1/bin", "best/1/bin", "rand/2/exp", "current-to-best/1/exp", "current-to-pbest/1/bin"],
)
def test_trials_and_survivors_follow_the_definition(x64, strategy):
    de, parents, kept = ep.DE(6, 0.7, 0.6, strategy, p=0.5), 0, np.inf
    for _, xs, values, state in transitions(de, free(), 4):
        parents, kept = np.where((values <= kept)[:, None], xs, parents), np.minimum(values, kept)
        np.testing.assert_array_equal(de.population(state)[0], parents)
        for own, trial in enumerate(np.asarray(de.ask(state))):
            crossed = trial != parents[own]
            mutants = np.array(list(possible_mutants(strategy, parents, kept, own, 0.7)))
            assert np.abs(mutants - trial)[:, crossed].max(axis=1, initial=0).min() < 1e-12


def test_a_tie_replaces_the_parent():
    de = ep.DE(5)
    *_, (_, xs, _, state) = transitions(de, free(), 2, fun=lambda xs: np.zeros(5))
    np.testing.assert_array_equal(de.population(state)[0], xs)


def test_a_range_gives_one_weight_for_each_generation():
    de, x0 = ep.DE(4, F=(0.2, 0.6), CR=1.0, strategy="best/1"), np.float32([0, 0, 0, 1])[:, None]
    weights = []
    for *_, state in transitions(
        de, ep.Unbounded(np.zeros(1)), 300, x0, lambda xs: np.full(4, len(weights))
    ):
        weights.append(set(np.abs(np.ravel(de.ask(state))).tolist()) - {0})
    assert max(map(len, weights)) == 1
    assert (
        stats.kstest([w for one in weights for w in one], stats.uniform(0.2, 0.4).cdf).pvalue > 1e-8
    )


def test_crossover_masks_have_the_exact_laws():
    points = jnp.zeros((50_000, 4))
    counts = np.bincount(binomial_mask(0, 0.3, points).sum(axis=1))
    assert_frequencies(counts, [0, *stats.binom(3, 0.3).pmf(range(4))])
    runs = np.asarray(exponential_mask(0, 0.5, points))
    assert_frequencies(np.bincount(runs.sum(axis=1)), [0, 0.5, 0.25, 0.125, 0.125])
    assert (runs != np.roll(runs, 1, axis=1)).sum(axis=1).max() == 2


@pytest.mark.parametrize("algorithm", [ep.SHADE(12, 3), ep.LSHADE(12, 3, max_evals=400, batch=4)])
def test_shade_follows_the_papers(x64, algorithm):
    """A sequential version of the bookkeeping, fed with the same trials and their F and CR."""
    shrinks, history, entry, successes, beaten, cursor = (
        isinstance(algorithm, ep.LSHADE),
        np.full((3, 2), 0.5),
        0,
        [],
        [],
        0,
    )
    members = []
    for before, xs, values, state in transitions(algorithm, free(), 100 if shrinks else 25):
        if state.nfev <= 12:
            members = sorted([*members, *zip(values, map(tuple, xs), strict=True)])
            continue
        old, settings = list(members), np.asarray(before.search.memory.settings)
        rows = np.array([x for _, x in old])
        for trial, value, (f, cr) in zip(xs, values, settings, strict=True):
            own, cursor = cursor % len(old), cursor + 1
            donors = np.array([*rows, *beaten])
            mutants = rows[own] + f * (rows[:2, None, None] - rows[own] + rows[:, None] - donors)
            assert (
                np.abs(mutants - trial)[..., trial != rows[own]].max(axis=-1, initial=0).min()
                < 1e-12
            )
            if value < old[own][0]:
                successes.append((old[own][0] - value, f, cr))
                beaten.append(rows[own])
            if value <= members[own][0]:
                members[own] = value, tuple(trial)
        if cursor >= len(members):
            if successes:
                gain, f, cr = np.transpose(successes)
                mean_cr = gain @ cr**2 / (gain @ cr) if shrinks else gain @ cr / gain.sum()
                history[entry], entry = (gain @ f**2 / (gain @ f), mean_cr), (entry + 1) % 3
            size = round(12 - 8 * state.nfev / 400) if shrinks else 12
            members, successes, cursor = sorted(members, key=lambda member: member[0])[:size], [], 0
        np.testing.assert_allclose(state.search.memory.history, history)
        np.testing.assert_array_equal(
            algorithm.population(state)[0][: len(members)], [x for _, x in members]
        )
        assert state.search.memory.size == len(members)
    assert len(members) == (4 if shrinks else 12)


def test_shade_draws_f_and_cr_from_their_laws():
    ((*_, state),) = transitions(ep.SHADE(20_000), free(), 1)
    f, cr = np.asarray(state.search.memory.settings).T
    law = stats.cauchy(0.5, 0.1)
    edges = [0, 0.3, 0.5, 0.7, 0.9999, np.inf]
    assert_frequencies(np.histogram(f, edges)[0], np.diff(law.cdf(edges)) / law.sf(0))
    assert f.max() == 1
    assert stats.kstest(cr, stats.norm(0.5, 0.1).cdf).pvalue > 1e-8


@pytest.mark.slow
def test_lshade_solves_shifted_rastrigin():
    values = best_values(ep.problems.rastrigin(10).shifted(3), ep.LSHADE(), 10, max_evals=100_000)
    assert np.mean(values < 1e-6) >= 0.9
