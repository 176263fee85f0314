"""Pareto ranks and crowding distances, in memory that is linear in the number of points.

`values` has a row for each point and a column for each objective, and lower is better.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.kernels import loops, sorting
from evojax_pop.kernels.indexing import first_of, in_blocks, placed, rows
from evojax_pop.kernels.linalg import running_min

# The longest chain of dominance that ends in each point, in few kernels and with no wait.
#
# Points come in an order in which none dominates an earlier one, and are cut into blocks. The
# longest paths inside all blocks are found at once, by products in the (max, +) algebra. Only the
# blocks then take turns, so the number of kernels does not depend on the number of fronts.


_BLOCKS, _SMALLEST, _LARGEST = 8, 32, 512  # the work on a block grows with the cube of its size
_NO_PATH = -(2**12)
_MOST_UNROLLED = 16


def depths(keys: list[Array], limits: Array) -> Array:
    """The ranks, where a point is dominated by those before its limit with no greater key."""
    count = len(limits)
    size = min(max(2 ** (-(-count // _BLOCKS) - 1).bit_length(), _SMALLEST), _LARGEST)
    table = jnp.stack([*keys, limits.astype(keys[0].dtype), jnp.arange(count, dtype=keys[0].dtype)])
    table = jnp.pad(table, ((0, 0), (0, -count % size)), mode="edge")
    blocks = table.reshape(len(table), -1, size)
    paths = _paths(blocks)

    def place(index: Array, found: Array) -> Array:
        entries = jnp.where(_edges(blocks[:, index], table), found[None] + 1, 0).max(axis=1)
        longest = jnp.where(paths[index] < 0, 0, paths[index] + entries[None]).max(axis=1)
        return lax.dynamic_update_slice_in_dim(found, longest, index * size, 0)

    # Or the compiler would spend seconds on working out the first turn itself.
    unplaced = lax.optimization_barrier(jnp.full(table.shape[1], -1, jnp.int32))
    return loops.fori_loop(0, len(paths), place, unplaced, unroll=len(paths) <= _MOST_UNROLLED)[
        :count
    ]


def _edges(later: Array, earlier: Array) -> Array:
    """Whether each of the `later` points, in rows, is dominated by each of the `earlier` ones."""
    later, earlier = later[..., :, None], earlier[..., None, :]
    found = earlier[-1] < later[-2]
    for theirs, own in zip(earlier[:-2], later[:-2], strict=True):
        found &= theirs <= own
    return found


def _lengths(later: Array, earlier: Array) -> Array:
    return jnp.where(_edges(later, earlier), 1, _NO_PATH).astype(jnp.int16)


def _joined(second: Array, first: Array) -> Array:
    """The longest paths that take one of `first` and then one of `second`."""
    longest = (second[..., :, :, None] + first[..., None, :, :]).max(axis=-2)
    return jnp.where(longest < 0, _NO_PATH, longest)


def _paths(blocks: Array) -> Array:
    """In each block, the longest path to the point of a row from that of a column."""
    parts = blocks.reshape(len(blocks), -1, _SMALLEST)
    paths = jnp.where(jnp.eye(_SMALLEST, dtype=bool)[None], 0, _lengths(parts, parts))
    for _ in range((_SMALLEST - 1).bit_length()):
        paths = _joined(paths, paths)
    while (size := paths.shape[-1]) < blocks.shape[-1]:
        halves, first, second = blocks.reshape(len(blocks), -1, 2, size), paths[::2], paths[1::2]
        across = _joined(second, _joined(_lengths(halves[:, :, 1], halves[:, :, 0]), first))
        paths = jnp.block([[first, jnp.full_like(first, _NO_PATH)], [across, second]])
    return paths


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
        return depths(later, first_copy)

    return placed(loops.platform_dependent(cpu=in_turn, default=at_once), order)


def is_leading(values: Array) -> Array:
    """Whether no point dominates each one, and no earlier point equals it."""

    def sorted_first() -> Array:
        if values.shape[1] != 2:
            return ranks(values, copies_fall_behind=True) == 0
        order, (_, second), _ = _in_order(values)
        is_lower = second < jnp.roll(running_min(second), 1)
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
        front = jnp.where(_is_no_worse(keys, [key[index] for key in keys]), found, -1).max() + 1
        rank = jnp.where(shares[index], found[index - 1], front)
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
        ordered, front, place = rows(column, order), rows(fronts, order), jnp.arange(count)
        span = jax.ops.segment_max(ordered, front, count) - jax.ops.segment_min(
            ordered, front, count
        )
        span = rows(span, front)
        is_end = (front != jnp.roll(front, 1)) | (front != jnp.roll(front, -1))
        is_end |= (place == 0) | (place == count - 1)
        gap = jnp.where(is_end, 0, jnp.roll(ordered, -1) - jnp.roll(ordered, 1))
        share = jnp.where(is_end, jnp.inf, gap / jnp.where(span > 0, span, 1))
        total += placed(jnp.where(span > 0, share, 0), order)
    return total
