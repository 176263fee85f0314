"""The ordering of points that have several objectives.

Points with a finite value in every objective come first. Among those the smaller violation wins,
and points of equal violation are compared by Pareto dominance.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import dominance, hypervolume, sorting
from evojax_pop.kernels.indexing import first_of, rows

MARGIN = 0.1  # of a front's range: how far the reference point lies beyond its worst values
ROUNDING = 1e-5  # the least rate of exchange between objectives that counts; see `blurred`
_SAMPLED, _USUAL_SHARE, _MOST_GAPS, _VAST = 32, 0.75, 30, 1e9


def objectives(fitness: Fitness) -> Array:
    """The values to minimize; infinite throughout for a point that has an unusable one."""
    assert fitness.objectives is not None
    return jnp.where(jnp.isfinite(fitness.value)[:, None], fitness.objectives, jnp.inf)


def tiers(fitness: Fitness) -> Array:
    """Integers in the order of the violations, and the greatest for unusable points."""
    violation = jnp.zeros_like(fitness.value) if fitness.violation is None else fitness.violation
    keys = sorting.float_key(violation)
    return jnp.where(
        jnp.isfinite(fitness.value) | fitness.is_skipped, keys, jnp.iinfo(keys.dtype).max
    )


def contenders(fitness: Fitness) -> tuple[Array, Array]:
    """Which points have the least violation, and their objectives; the others' are infinite."""
    levels = tiers(fitness)
    contends = (levels == levels.min()) & jnp.isfinite(fitness.value)
    return contends, jnp.where(contends[:, None], objectives(fitness), jnp.inf)


def is_leading(fitness: Fitness) -> Array:
    """Which points make the front. Of several with equal values, only the first does."""
    contends, values = contenders(fitness)
    return contends & dominance.is_leading(values)


def usual_gaps(values: Array) -> tuple[Array, Array]:
    """The least of each objective, and how far above it most of the finite rows lie."""
    low, sample = values.min(axis=0), values[:: -(-len(values) // _SAMPLED)]
    counts = jnp.isfinite(sample)
    ahead = (sample[:, None] < sample[None]).sum(axis=0, dtype=values.dtype)
    is_usual = counts & (
        ahead < _USUAL_SHARE * counts.sum(axis=0, keepdims=True, dtype=values.dtype)
    )
    high = jnp.max(sample, axis=0, where=is_usual, initial=-jnp.inf)
    low = jnp.where(jnp.isfinite(low), low, 0)
    return low, jnp.clip(high - low, 0, jnp.finfo(values.dtype).max / 4)


def blurred(values: Array, low: Array, gaps: Array, rate: float) -> Array:
    """Each objective with a trace of the others, so that a tiny gain cannot excuse a great loss.

    Otherwise nothing dominates a bad point whose one value is lower by a rounding error, and such
    points crowd out the rest. This is the alpha-dominance of Ikeda, Kita and Kobayashi (2001).
    """
    units = jnp.clip((values - low[None]) / jnp.where(gaps > 0, gaps, 1)[None], 0, _MOST_GAPS)
    return values + rate * gaps[None] * jnp.where(gaps[None] > 0, units, 0).sum(
        axis=1, keepdims=True
    )


def fronts(fitness: Fitness, rate: float = ROUNDING) -> Array:
    """The number of each point's front. A copy of an earlier point falls one front behind it.

    The points that do not contend follow one by one, in the order of their violations.
    """
    contends, values = contenders(fitness)
    ranks = dominance.ranks(blurred(values, *usual_gaps(values), rate), copies_fall_behind=True)
    # Their values are all infinite, so without constraints they have fallen behind already.
    if fitness.violation is None:
        return ranks
    return jnp.where(contends, ranks, sorting.ranks([tiers(fitness)]))


def order(fitness: Fitness) -> Array:
    """The indices by front, and within one from the most lonely point to the most crowded."""
    ranks = fronts(fitness)
    room = dominance.crowding(objectives(fitness), ranks)
    return sorting.grouped(ranks, sorting.order([sorting.float_key(-room)]))


def last_front(ranks: Array, count: int) -> tuple[Array, Array]:
    """Which points are ahead of the front that `count` survivors end in, and which are in it."""
    last = jnp.sort(ranks, stable=False)[count - 1]
    return ranks < last, ranks == last


def normalized(values: Array, counts: Array) -> Array:
    """The values, with those that count spanning 0 to 1 in each objective that varies."""
    low = jnp.min(values, axis=0, where=counts[:, None], initial=jnp.inf)
    high = jnp.max(values, axis=0, where=counts[:, None], initial=-jnp.inf)
    # Beside a penalty near the greatest float, the other values' differences would underflow.
    gaps = usual_gaps(jnp.where(counts[:, None], values, jnp.inf))[1]
    is_vast = (high - low > _VAST * gaps) & (gaps > 0)
    high = jnp.where(is_vast, low + _VAST * gaps, high)
    return scaled(jnp.where(is_vast[None], jnp.minimum(values, high[None]), values), low, high)


def scaled(values: Array, low: Array, high: Array) -> Array:
    """The values with `low` at 0 and `high` at 1. They stay finite, whatever is given."""
    low, high = (jnp.where(jnp.isfinite(end), end / 2, 0)[None] for end in (low, high))
    return jnp.clip((values / 2 - low) / jnp.where(high > low, high - low, 1), -1e9, 1e9)


def are_ends(values: Array, counts: Array) -> Array:
    """Which of the points that count is the first with the least value of some objective."""
    best = jnp.argmin(jnp.where(counts[:, None], values, jnp.inf), axis=0)
    return (jnp.arange(len(values))[:, None] == best[None]).any(axis=1) & counts


def thinned(values: Array, is_present: Array, room: Array | int, *, roughly: bool = False) -> Array:
    """Which `room` points of one front keep most of its hypervolume, and both ends of its range.

    `roughly` takes a cheaper measure where there are more than two objectives.
    """
    floor = -1 - MARGIN
    gains = jnp.where(is_present[:, None], -normalized(values, is_present), floor)
    is_rough = roughly and values.shape[1] > 2
    judge = hypervolume.by_nearness(gains) if is_rough else hypervolume.by_volume(gains, floor)
    return hypervolume.thinned(judge, is_present, are_ends(values, is_present), room)


def survivors(fitness: Fitness, count: int, rate: float = ROUNDING) -> tuple[Array, Array]:
    """The indices of the best fronts, the last thinned by hypervolume; and their fronts."""
    ranks = fronts(fitness, rate)
    is_ahead, is_last = last_front(ranks, count)
    stays = thinned(objectives(fitness), is_last, count - is_ahead.sum())
    kept = first_of(is_ahead | stays, count)
    return kept, rows(ranks, kept)


# Points of a front that lie so far from the rest that they must set no scale, as a penalty does.
#
# The functions take the arrays of NumPy or of JAX, as `xp` says, with any leading axes.


_JUMP = 10  # times the range of all the values before it
_MOST = 0.25  # of the points


def _lies_far_above(values: Any, counts: Any, xp: ModuleType) -> Any:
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


def are_usual(values: Any, counts: Any, xp: ModuleType) -> Any:
    """Which of the rows that count are no outliers, in any column and to either side."""
    counts = counts & xp.isfinite(values).all(axis=-1)
    usual = counts & ~_lies_far_above(values, counts, xp) & ~_lies_far_above(-values, counts, xp)
    return xp.where(usual.sum(axis=-1, keepdims=True) > 1, usual, counts)


def usual_ends(values: Any, counts: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The least and the greatest of each column without the outliers, each as one row."""
    usual = are_usual(values, counts, xp)[..., None]
    ends = (
        end(values, axis=-2, keepdims=True, where=usual, initial=initial)
        for end, initial in ((xp.min, xp.inf), (xp.max, -xp.inf))
    )
    low, high = (xp.where(xp.isfinite(end), end, 0) for end in ends)
    return low, high
