"""Pareto ranks and crowding distances, in memory that is linear in the number of points.

`values` has a row for each point and a column for each objective, and lower is better.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.kernels import loops, sorting
from evojax_pop.kernels.fronts import chains
from evojax_pop.kernels.indexing import first_of, in_blocks, placed, rows


def _in_order(values: Array) -> tuple[Array, list[Array], Array]:
    """The order by the first objective, then the second; the keys in it; and which are copies."""
    keys = [sorting.float_key(column) for column in values.T]
    order = sorting.order(keys)
    keys = [rows(key, order) for key in keys]
    is_same = jnp.stack([key == jnp.roll(key, 1) for key in keys]).all(axis=0)
    return order, keys, is_same & (jnp.arange(len(order)) > 0)


def ranks(values: Array, *, copies_fall_behind: bool = False) -> Array:
    """The number of each point's front, from 0 for those that no point dominates.

    With `copies_fall_behind`, a point also counts as dominated by an earlier one that equals it.
    """
    order, keys, is_copy = _in_order(values)
    later = keys[1:] or [jnp.zeros_like(keys[0])]
    shares = jnp.zeros_like(is_copy) if copies_fall_behind else is_copy

    def in_turn() -> Array:
        if len(later) > 1:
            return _one_by_one(later, shares)
        if copies_fall_behind:
            return _swept(later[0])
        # The copies go to the end, where they hold back no other point.
        distinct = rows(later[0], first_of(~shares, len(order)))
        return rows(_swept(distinct), jnp.cumsum(~shares, dtype=jnp.int32) - 1)

    def at_once() -> Array:
        index = jnp.arange(len(order), dtype=jnp.int32)
        first_copy = index if copies_fall_behind else lax.cummax(jnp.where(shares, 0, index))
        return chains.depths(later, first_copy)

    return placed(loops.platform_dependent(cpu=in_turn, default=at_once), order)


def is_leading(values: Array) -> Array:
    """Whether no point dominates each one, and no earlier point equals it."""

    def sorted_first() -> Array:
        if values.shape[1] != 2:
            return ranks(values, copies_fall_behind=True) == 0
        order, (_, second), _ = _in_order(values)
        is_lower = second < jnp.roll(lax.cummin(second), 1)
        return placed(is_lower | (jnp.arange(len(order)) == 0), order)

    def by_pairs() -> Array:
        keys, index = list(sorting.float_key(values).T), jnp.arange(len(values))

        def leads(own: tuple[list[Array], Array]) -> Array:
            is_new = ~_is_no_worse(own[0], keys) | (index < own[1])
            return ~(_is_no_worse(keys, own[0]) & is_new).any()

        return in_blocks(leads, (keys, index), len(values), len(values))

    if values.shape[1] == 2 and len(values) > sorting.MOST_PAIRED:
        return sorted_first()
    return loops.platform_dependent(cpu=sorted_first, default=by_pairs)


def _swept(second: Array) -> Array:
    """Ranks of sorted points with two objectives. Each front's last point says who may join it."""

    # So few operations that XLA makes one kernel of the loop, which `searchsorted` would prevent.
    read = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    room, zero = 2 ** len(second).bit_length(), jnp.zeros((), jnp.int32)

    def place(tails: Array, key: Array) -> tuple[Array, Array]:
        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            rank, stride = search
            return jnp.where(
                read(tails, rank + stride - 1) <= key, rank + stride, rank
            ), stride >> 1

        rank = loops.while_loop(lambda search: search[1] > 0, halve, (zero, zero + room // 2))[0]
        return write(tails, key, rank), rank

    return loops.scan(place, jnp.full(room, jnp.iinfo(second.dtype).max, second.dtype), second)[1]


def _is_no_worse(keys: list[Array], own: list[Array]) -> Array:
    found = keys[0] <= own[0]
    for key, mine in zip(keys[1:], own[1:], strict=True):
        found &= key <= mine
    return found


def _one_by_one(keys: list[Array], shares: Array) -> Array:
    """Each sorted point goes one front behind the last of those that dominate it."""

    def place(index: Array, found: Array) -> Array:
        own = jnp.where(_is_no_worse(keys, [key[index] for key in keys]), found, -1).max() + 1
        rank = jnp.where(shares[index], found[index - 1], own)
        return lax.dynamic_update_index_in_dim(found, rank, index, 0)

    return loops.fori_loop(0, len(shares), place, jnp.full(len(shares), -1, jnp.int32))


def crowding(values: Array, fronts: Array) -> Array:
    """Deb's crowding distance within each of the `fronts`, which are numbered below their length.

    An objective in which a front is level adds nothing. Infinite values count as huge ones.
    """
    count, huge = len(values), jnp.finfo(values.dtype).max / 4
    sizes = jax.ops.segment_sum(jnp.ones(count, jnp.int32), fronts, count)
    total = jnp.where(rows(sizes, fronts) == 1, jnp.inf, 0).astype(values.dtype)
    order = None
    for column in jnp.clip(values, -huge, huge).T:
        # Along a front, the second of two objectives falls as the first rises.
        if order is not None and values.shape[1] == 2:
            order = order[::-1]
        else:
            order = sorting.grouped(fronts, sorting.order([sorting.float_key(column)]))
        own, front, place = rows(column, order), rows(fronts, order), jnp.arange(count)
        span = jax.ops.segment_max(own, front, count) - jax.ops.segment_min(own, front, count)
        span = rows(span, front)
        is_end = (front != jnp.roll(front, 1)) | (front != jnp.roll(front, -1))
        is_end |= (place == 0) | (place == count - 1)
        gap = jnp.where(is_end, 0, jnp.roll(own, -1) - jnp.roll(own, 1))
        share = jnp.where(is_end, jnp.inf, gap / jnp.where(span > 0, span, 1))
        total += placed(jnp.where(span > 0, share, 0), order)
    return total
