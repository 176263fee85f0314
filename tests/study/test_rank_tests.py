import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_pop.study import result


@given(st.integers(1, 6), st.sampled_from([2, 3, 10**6]), st.integers(0, 999))
def test_the_u_test_counts_all_splits(count, levels, seed):
    pooled = np.random.default_rng(seed).integers(levels, size=2 * count)
    pooled[count:] += levels // 3 * (seed % 3)
    ranks = stats.rankdata(pooled)
    sums = np.array([sum(own) for own in itertools.combinations(ranks, count)])
    seen = ranks[:count].sum()
    expected = min(2 * min(np.mean(sums <= seen), np.mean(sums >= seen)), 1)
    assert result.mann_whitney(pooled[:count], pooled[count:]) == pytest.approx(expected)


def test_ties_make_no_difference_significant():
    assert result.mann_whitney(np.ones(3), np.full(3, 2)) == pytest.approx(0.1)
    assert result.mann_whitney(np.zeros(15), np.arange(15) > 10) == pytest.approx(0.1, abs=0.02)
    assert result.mann_whitney(np.zeros(30), np.ones(30)) < 1e-10


def test_ranks_go_by_several_keys():
    first, second = np.array([np.inf, 1, np.inf, 1, 0]), np.array([2, 7, 1, 7, 9])
    assert result.mean_ranks(first, second).tolist() == [5, 2.5, 4, 2.5, 1]


def test_holms_correction():
    adjusted = result.holm(np.array([0.01, 0.04, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, 0.06, 0.06, 0.02])
