"""Whether two samples differ, by their ranks."""

import numpy as np

_MOST_FOR_EXACT = 50  # in each sample; above it the normal approximation is close, but for ties
_MOST_SPLITS = 20_000  # which are all the splits of eight and eight, and else so many random ones


def ranks(*keys: np.ndarray) -> np.ndarray:
    """From 1 for the least, by the first key and then by the others. Equals share their mean."""
    rows = np.stack([np.unique(key, return_inverse=True)[1].ravel() for key in keys], axis=1)
    _, groups, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[groups.ravel()].reshape(keys[0].shape)


def mann_whitney(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided p-value of the U test.

    The normal approximation is far too low where most runs tie, so ties get a permutation test.
    """
    from scipy import stats  # slow to import

    pooled = ranks(np.concatenate([first, second]))
    samples, count = (pooled[: len(first)], pooled[len(first) :]), len(np.unique(pooled))
    if count == 1:
        return 1.0
    is_exact = count == len(pooled) and max(map(len, samples)) <= _MOST_FOR_EXACT
    usual = float(stats.mannwhitneyu(*samples, method="exact" if is_exact else "asymptotic").pvalue)
    if count == len(pooled):
        return usual
    rank_sum = lambda own, _, axis: own.sum(axis=axis)
    test = stats.permutation_test(samples, rank_sum, n_resamples=_MOST_SPLITS, batch=2000, rng=0)
    is_unresolved = len(test.null_distribution) == _MOST_SPLITS and test.pvalue < 3 / _MOST_SPLITS
    return min(usual, float(test.pvalue)) if is_unresolved else float(test.pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted, so that a level bounds the chance of any false finding among them all."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]
