"""The longest chain of dominance that ends in each point, in few kernels and with no wait.

Points come in an order in which none dominates an earlier one, and are cut into blocks. The longest
paths inside all blocks are found at once, by products in the (max, +) algebra. Only the blocks then
take turns, so the number of kernels does not depend on the number of fronts.
"""

import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.kernels import loops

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
        own = jnp.where(paths[index] < 0, 0, paths[index] + entries[None]).max(axis=1)
        return lax.dynamic_update_slice_in_dim(found, own, index * size, 0)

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
