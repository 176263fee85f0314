import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_pop.study.comparison import rank_tests


@given(st.integers(1, 20), st.sampled_from([3, 10**6]), st.integers(0, 999))
def test_the_u_test_is_scipys(count, levels, seed):
    first, second = np.random.default_rng(seed).integers(levels, size=(2, count))
    second = second + levels // 3 * (seed % 3)
    expected = np.nan_to_num(stats.mannwhitneyu(first, second).pvalue, nan=1)
    assert rank_tests.mann_whitney(first, second) == pytest.approx(expected)


def test_ranks_go_by_several_keys():
    first, second = np.array([np.inf, 1, np.inf, 1, 0]), np.array([2, 7, 1, 7, 9])
    assert rank_tests.ranks(first, second).tolist() == [5, 2.5, 4, 2.5, 1]


def test_holms_correction():
    adjusted = rank_tests.holm(np.array([0.01, 0.04, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, 0.06, 0.06, 0.02])
