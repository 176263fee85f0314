"""The window onto a box whose bounds are infinite, or so huge that they stand for "none".

Such bounds say nothing about the problem's scale. The search takes its scale and its first points
from a window around the start, which widens as the best point travels. It may leave the window,
but never the bounds. All arrays here are in the units of the genome.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import random
from evojax_pop.support.tracing import is_traced

_HUGE = 1e8  # a smaller bound is always meant
_OUT_OF_SIGHT = 1e6  # a bound this many times the start's size stands for "none"
_CERTAINLY_HUGE = 1e15  # (0, 1e12) without a start is a range of hertz or pascals
_HALF_WIDTH = 3  # of the first window, in sizes of the start
_FURTHEST_SCOUT, _SCOUT_RATIO = 1e30, 1e3

Pair = tuple[Array, Array]


class Limits:
    """The true bounds at the ends that may be open, and NaN at the others. They are static."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.ends = lower, upper
        self._key = tuple((end.shape, end.tobytes()) for end in self.ends)

    @classmethod
    def of(cls, lower: Any, upper: Any, is_log: Any) -> "Limits | None":
        """The limits of a box, or None for an ordinary one."""
        ends = -_outer(-lower, -upper, is_log), _outer(upper, lower, is_log)
        return None if all(np.isnan(end).all() for end in ends) else cls(*ends)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Limits) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def has_infinity(self) -> bool:
        """Whether any bound is infinite."""
        return any(np.isinf(end).any() for end in self.ends)

    @property
    def scouts(self) -> int:
        """A pair for every few decades between the largest finite limit and a usual window."""
        furthest = max(np.abs(end).max(initial=1, where=np.isfinite(end)) for end in self.ends)
        return 2 * int(math.log(min(furthest, _FURTHEST_SCOUT) * 1.01, _SCOUT_RATIO) - 0.5)


def _outer(upper: Any, lower: Any, is_log: Any) -> np.ndarray:
    """`upper` where it may be open, and else NaN."""
    if is_traced(upper):
        return np.array(np.nan)
    upper = np.asarray(upper, float)
    least = 1 if is_traced(lower) else np.maximum(lower, 1).astype(float)
    is_huge = (upper >= _HUGE) & (upper / _OUT_OF_SIGHT >= least) & np.logical_not(is_log)
    is_open = np.isinf(upper) | is_huge
    return np.where(is_open, upper, np.nan) if is_open.any() else np.array(np.nan)


def first(bounds: Pair, limits: tuple[Any, Any], points: Array | None) -> Pair:
    """The window around `points`, or around the point of the box that is nearest to zero."""
    may_open = [~np.isnan(limit) for limit in limits]
    if points is None:
        is_sure = may_open[0] & may_open[1]
        may_open = [is_sure | (np.abs(limit) >= 0.999 * _CERTAINLY_HUGE) for limit in limits]
        points = jnp.clip(jnp.zeros_like(bounds[0]), *bounds)[None]
    low, high = points.min(axis=0), points.max(axis=0)
    size = jnp.maximum(jnp.maximum(-low, high), 1)
    is_open = [
        may & (np.isinf(limit) | (jnp.abs(bound) / _OUT_OF_SIGHT >= size))
        for may, limit, bound in zip(may_open, limits, bounds, strict=True)
    ]
    # An open end lies at least as far off as a closed one on the other side.
    below = jnp.maximum(_HALF_WIDTH * size, jnp.where(is_open[1], 0, bounds[1] - high))
    above = jnp.maximum(_HALF_WIDTH * size, jnp.where(is_open[0], 0, low - bounds[0]))
    return (
        jnp.where(is_open[0], jnp.maximum(low - below, bounds[0]), bounds[0]),
        jnp.where(is_open[1], jnp.minimum(high + above, bounds[1]), bounds[1]),
    )


def widened(window: Pair, bounds: Pair, point: Array, slack: float) -> Pair:
    """The window, grown around `point` if that lies over `slack` widths beyond an open end.

    Then every coordinate that leans outward gets room, or the first to travel would outweigh it.
    """
    (low, high), margin = window, slack * (window[1] - window[0])
    is_below = (point < low - margin) & (low > bounds[0])
    is_due = (is_below | ((point > high + margin) & (high < bounds[1]))).any()
    return (
        jnp.where(is_due, jnp.clip(2 * point - high, bounds[0], low), low),
        jnp.where(is_due, jnp.clip(2 * point - low, high, bounds[1]), high),
    )


def reach(window: Pair, bounds: Pair) -> Pair:
    """How far a search may go: far enough to be no bound, near enough for finite squares."""
    low, high = window
    far = math.sqrt(jnp.finfo(low.dtype).max) / 1e3 + 1e6 * (high - low)
    return jnp.maximum(low - far, bounds[0]), jnp.minimum(high + far, bounds[1])


def scout(key: Array, point: Array, bounds: Pair, limits: tuple[Any, Any], index: Array) -> Array:
    """A point far toward the finite limits. Each pair goes both ways, less far than the last."""
    low, high = (np.where(np.isfinite(limit), np.abs(limit), 0) for limit in limits)
    furthest = np.minimum(np.maximum(low, high), _FURTHEST_SCOUT).astype(point.dtype)
    # Where only one way is open, the first of a pair takes it in every coordinate.
    u = random.symmetric(random.fold(key, index // 2), point.shape, point.dtype)
    way = jnp.where(low == 0, jnp.abs(u), jnp.where(high == 0, -jnp.abs(u), u))
    turn = jnp.where((low == 0) | (high == 0), _SCOUT_RATIO**-0.5, -1).astype(point.dtype)
    way *= jnp.where(index % 2 == 0, 1, turn) * _SCOUT_RATIO ** -(index // 2).astype(point.dtype)
    return jnp.clip(point + furthest * way, *bounds)
