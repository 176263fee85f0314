"""Whether two samples differ, by their ranks."""

import math

import numpy as np

_MOST_FOR_EXACT = 8  # in each sample; above it the normal approximation is close


def ranks(*keys: np.ndarray) -> np.ndarray:
    """From 1 for the least, by the first key and then by the others. Equals share their mean."""
    rows = np.stack([np.unique(key, return_inverse=True)[1].ravel() for key in keys], axis=1)
    _, groups, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[groups.ravel()].reshape(keys[0].shape)


def mann_whitney(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided p-value of the U test: exact for small samples without ties."""
    (m, n), pooled = (len(first), len(second)), ranks(np.concatenate([first, second]))
    wins = pooled[:m].sum() - m * (m + 1) / 2
    wins, ties = min(wins, m * n - wins), np.unique(pooled, return_counts=True)[1].astype(float)
    if max(m, n) <= _MOST_FOR_EXACT and ties.max() == 1:
        return min(2 * _orders(m, n)[: int(wins) + 1].sum() / math.comb(m + n, m), 1.0)
    variance = m * n / 12 * (m + n + 1 - (ties**3 - ties).sum() / ((m + n) * (m + n - 1)))
    lead = m * n / 2 - wins - 0.5
    return math.erfc(lead / math.sqrt(2 * variance)) if lead > 0 else 1.0


def _orders(m: int, n: int) -> np.ndarray:
    """How many orders of the two samples give each U: the coefficients of a Gaussian binomial."""
    counts = np.zeros(m * n + 1)
    counts[0] = 1
    for index in range(1, m + 1):
        counts[n + index :] -= counts[: max(len(counts) - n - index, 0)].copy()
        for place in range(index, len(counts)):
            counts[place] += counts[place - index]
    return counts


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted, so that a level bounds the chance of any false finding among them all."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]
