"""Stable sorting by integer keys, in the form that is fastest on each backend."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_pop.kernels import loops
from evojax_pop.kernels.indexing import placed, rows
from evojax_pop.kernels.linalg import total

# Up to this size, counting all pairwise comparisons is faster than a sort.
_COUNTING_LIMIT = 64
MOST_PAIRED = 8192  # the same on an accelerator, where that is one kernel and a sort is several
_LEAST_DIGIT_BITS = 8


def float_key(value: Array) -> Array:
    """Integers in the order of the floats, with NaN last and both zeros equal."""
    integer = jnp.dtype(f"int{8 * value.dtype.itemsize}")
    largest = jnp.iinfo(integer).max
    word = lax.bitcast_convert_type(value, integer)
    return jnp.where(jnp.isnan(value), largest, jnp.where(word < 0, -(word & largest), word))


def _indices(keys: list[Array]) -> Array:
    return jnp.arange(len(keys[0]), dtype=jnp.int32)


def ranks(keys: list[Array]) -> Array:
    """Each element's place when sorted by signed integer `keys`, the first the most significant."""
    if len(keys[0]) <= _COUNTING_LIMIT:
        return total(is_ahead(keys, keys).astype(jnp.int32))
    if len(keys[0]) > MOST_PAIRED:
        return inverse(order(keys))
    counted = lambda: is_ahead(keys, keys).sum(axis=0, dtype=jnp.int32)
    return loops.platform_dependent(cpu=lambda: inverse(order(keys)), default=counted)


def is_ahead(others: list[Array], own: list[Array], lead: ArrayLike = 0) -> Array:
    """Whether each of `others`, in rows, sorts before each of `own`, in columns.

    Ties go by position; `others` begin `lead` places after `own`.
    """
    ahead = _indices(others)[:, None] + lead < _indices(own)[None, :]
    for theirs, mine in zip(others[::-1], own[::-1], strict=True):
        # An equal key is ahead exactly if it was so far; no key is the least integer.
        ahead = theirs[:, None] - ahead.astype(theirs.dtype) < mine[None, :]
    return ahead


def order(keys: list[Array]) -> Array:
    """The indices that sort by `keys`."""
    index = _indices(keys)
    if len(index) <= _COUNTING_LIMIT:
        return inverse(ranks(keys))
    if len(index) > 2 ** (32 - _LEAST_DIGIT_BITS):
        return _order_by_pairs(keys)
    return loops.platform_dependent(keys, cpu=_order_by_digits, default=_order_by_pairs)


def at_places(keys: list[Array], places: Array) -> Array:
    """`order(keys)[places]`, for which few keys need no scatter and no gather."""
    if max(len(keys[0]), len(places)) > _COUNTING_LIMIT:
        return rows(order(keys), places)
    return total(jnp.where(ranks(keys)[:, None] == places[None], _indices(keys)[:, None], 0))


def grouped(groups: Array, indices: Array) -> Array:
    """The order `indices`, rearranged stably by `groups`, which are numbered below their length."""
    group, bits = rows(groups, indices), (len(groups) - 1).bit_length()
    if 2 * bits > 31:
        return rows(indices, order([group]))
    words = lax.sort(group.astype(jnp.int32) << bits | _indices([group]), is_stable=False)
    return rows(indices, words & (2**bits - 1))


def places(edges: Array, values: Array, side: str = "left") -> Array:
    """Where each of `values` belongs among the sorted `edges`."""
    by = lambda method: (
        lambda: jnp.searchsorted(edges, values, side, method=method).astype(jnp.int32)
    )
    if len(edges) < 2 * _COUNTING_LIMIT:
        return by("compare_all")()
    # Unrolled, a bisection is one kernel.
    return loops.platform_dependent(cpu=by("scan"), default=by("scan_unrolled"))


def inverse(permutation: Array) -> Array:
    """The inverse of a permutation."""
    return placed(jnp.arange(len(permutation), dtype=permutation.dtype), permutation)


def _order_by_pairs(keys: list[Array]) -> Array:
    return lax.sort((*keys, _indices(keys)), num_keys=len(keys))[-1]


def _order_by_digits(keys: list[Array]) -> Array:
    """A radix sort. XLA's CPU sort of one array is many times faster than that of a pair.

    Each pass sorts words that hold one digit of the key above the element's current position.
    """
    position_bits = (len(keys[0]) - 1).bit_length()
    result = None
    for key in reversed(keys):
        width = 8 * key.dtype.itemsize
        unsigned = lax.bitcast_convert_type(key ^ jnp.iinfo(key.dtype).min, f"uint{width}")
        position = _indices(keys).astype(unsigned.dtype)
        for shift in range(0, width, width - position_bits):
            current = unsigned if result is None else rows(unsigned, result)
            words = lax.sort((current >> shift << position_bits) | position, is_stable=False)
            moved = (words & (2**position_bits - 1)).astype(jnp.int32)
            result = moved if result is None else rows(result, moved)
    assert result is not None
    return result


def first_least(keys: list[Array]) -> Array:
    """The first index with the least keys."""
    if len(keys) == 1 and len(keys[0]) <= _COUNTING_LIMIT:
        return lax.argmin(keys[0], 0, jnp.int32)
    # Plain minima vectorize; argmin does not.
    is_least = keys[0] == keys[0].min()
    for key in keys[1:]:
        is_least &= key == jnp.where(is_least, key, jnp.iinfo(key.dtype).max).min()
    return jnp.where(is_least, _indices(keys), len(is_least) - 1).min()
