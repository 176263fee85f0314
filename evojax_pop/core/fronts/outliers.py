"""Points of a front that lie so far from the rest that they must set no scale, as a penalty does.

The functions take the arrays of NumPy or of JAX, as `xp` says, with any leading axes.
"""

from typing import Any

_JUMP = 10  # times the range of all the values before it
_MOST = 0.25  # of the points


def _lies_far_above(values: Any, counts: Any, xp: Any) -> Any:
    total = counts.sum(axis=-1)[..., None, None]
    ordered = xp.sort(xp.where(counts[..., None], values, xp.inf), axis=-2)
    ordered = xp.where(xp.isinf(ordered), 0, ordered / (4 * _JUMP))  # so that no gap overflows
    below, above = ordered[..., :-1, :], ordered[..., 1:, :]
    place = xp.arange(1, values.shape[-2]).reshape((1,) * (values.ndim - 2) + (-1, 1))
    ranges = below - ordered[..., :1, :]
    is_jump = (above - below > _JUMP * ranges) & (ranges > 0)
    is_jump &= (place < total) & (total - place <= _MOST * total)
    first = xp.min(above, axis=-2, keepdims=True, where=is_jump, initial=xp.inf)
    return (values / (4 * _JUMP) >= first).any(axis=-1)


def are_usual(values: Any, counts: Any, xp: Any) -> Any:
    """Which of the rows that count are no outliers, in any column and to either side."""
    counts = counts & xp.isfinite(values).all(axis=-1)
    usual = counts & ~_lies_far_above(values, counts, xp) & ~_lies_far_above(-values, counts, xp)
    return xp.where(usual.sum(axis=-1, keepdims=True) > 1, usual, counts)


def usual_ends(values: Any, counts: Any, xp: Any) -> tuple[Any, Any]:
    """The least and the greatest of each column without the outliers, each as one row."""
    usual = are_usual(values, counts, xp)[..., None]
    ends = (
        end(values, axis=-2, keepdims=True, where=usual, initial=initial)
        for end, initial in ((xp.min, xp.inf), (xp.max, -xp.inf))
    )
    low, high = (xp.where(xp.isfinite(end), end, 0) for end in ends)
    return low, high
