import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojax_pop import selection
from tests.helpers import assert_frequencies, over_seeds

VALUES = np.array([3.0, -1.0, 7.0, 0.0, 3.0])


def tournament_chances(k):
    """By enumeration; the first drawn wins a tie."""
    winners = [min(draw, key=VALUES.__getitem__) for draw in itertools.product(range(5), repeat=k)]
    return np.bincount(winners, minlength=5)


@pytest.mark.parametrize(
    ("operator", "weights"),
    [
        (selection.Truncation(2), [0, 1, 0, 1, 0]),
        (selection.Tournament(1), [1] * 5),
        (selection.Tournament(2), tournament_chances(2)),
        (selection.Tournament(5), tournament_chances(5)),
        (selection.LinearRank(1.8), [0.8, 1.8, 0.2, 1.4, 0.8]),
        (selection.Roulette(), 7 - VALUES),
        (selection.Roulette(selection.Reciprocal(-2)), 1 / (VALUES + 2)),
        (
            selection.Roulette(selection.SigmaScaled(1)),
            np.maximum(1 + (2.4 - VALUES) / VALUES.std(), 0),
        ),
        (selection.SUS(), 7 - VALUES),
    ],
)
def test_picks_follow_the_exact_probabilities(operator, weights):
    exact = np.divide(weights, np.sum(weights))
    chances, picks, pressure = jax.jit(
        lambda own: (own.probabilities(VALUES), own(0, VALUES, 200_000), own.pressure(VALUES))
    )(operator)
    np.testing.assert_allclose(chances, exact, atol=1e-6)
    assert_frequencies(np.bincount(picks, minlength=5), exact)
    assert pressure == pytest.approx(5 * exact[1], rel=1e-5)


@pytest.mark.parametrize(
    "rule", [selection.Gap(), selection.Reciprocal(-9), selection.SigmaScaled()]
)
def test_weights_for_awkward_values(rule):
    probabilities = jax.jit(lambda values: selection.Roulette(rule).probabilities(values))
    chances = lambda *values: np.asarray(probabilities(np.float32(values)))
    np.testing.assert_allclose(chances(2.0, 2.0, 2.0), 1 / 3)
    np.testing.assert_allclose(chances(np.nan, np.inf), 1 / 2)
    np.testing.assert_allclose(chances(np.nan, 4.0, np.inf, 4.0), [0, 0.5, 0, 0.5])
    assert np.all(np.diff(chances(-8.0, -5.0, -1.0)) < 0)
    assert np.all(np.diff(chances(-3e38, 0.0, 3e38)) <= 0)


def test_sus_and_roulette_with_four_picks():
    values = -jnp.array([0.1, 0.2, 0.3, 0.4])
    picks = lambda kind: np.asarray(over_seeds(lambda k: kind(jnp.negative)(k, values, 4), 50_000))
    spins = picks(selection.SUS)
    outcomes = collections.Counter(map(tuple, np.sort(spins) + 1))
    assert sorted(outcomes) == [(1, 2, 3, 4), (1, 3, 3, 4), (2, 3, 4, 4)]
    assert_frequencies([outcomes[key] for key in sorted(outcomes)], [0.2, 0.2, 0.6])
    assert_frequencies(np.bincount(spins[:, 0]), -values)  # the order carries no information
    misses = (picks(selection.Roulette) != 3).all(axis=1)
    assert_frequencies(np.bincount(misses), [1 - 0.1296, 0.1296])


def test_sus_rounds_each_expectation_up_or_down():
    weights = np.random.default_rng(0).random(300)
    counts = np.bincount(selection.SUS(jnp.negative)(1, -weights, 300), minlength=300)
    assert np.abs(counts - 300 * weights / weights.sum()).max() < 1.001


def test_truncation_picks_the_same_few_by_counting_as_many_by_sorting():
    values = jnp.array([3.0, jnp.nan, 1.0, 1.0, 7.0, -2.0, 3.0])
    few, many = (selection.Truncation(4)(0, values, count) for count in (64, 65))
    np.testing.assert_array_equal(few, many[:64])
    assert set(few.tolist()) == {5, 2, 3, 0}
