"""Small random changes to bits and to permutations, most of which keep a count."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels import draws
from evojax_pop.kernels.indexing import positions, take_each
from evojax_pop.operators.base import two_positions

# How many ones go and how many come. Equal numbers keep the count.
_EXCHANGES = (*[(1, 1)] * 6, (1, 0), (1, 0), (0, 1), (0, 1), (2, 1), (1, 2), (2, 2), (0, 0))


def _some_of(luck: Array, allowed: Array, count: Array) -> Array:
    """In each row, the `count` luckiest of the allowed genes; `count` is at most 2."""
    scores = jnp.where(allowed, luck, -1)
    is_first = positions(scores) == jnp.argmax(scores, axis=1, keepdims=True)
    is_second = positions(scores) == jnp.argmax(jnp.where(is_first, -1, scores), 1, keepdims=True)
    return allowed & ((is_first & (count > 0)) | (is_second & (count > 1)))


def exchanged(key: Array, bits: Array) -> Array:
    """A few ones traded for zeros, however rare either is; or, at times, any number of flips."""
    kind_key, luck_key, rate_key = draws.split(key, 3)
    count, size = bits.shape
    going, coming = jnp.array(_EXCHANGES)[draws.integers(kind_key, (count,), len(_EXCHANGES))].T
    luck = draws.uniform(luck_key, bits.shape)
    flips = _some_of(luck, bits == 1, going[:, None]) | _some_of(luck, bits == 0, coming[:, None])
    # The number of flips has a heavy tail (Doerr et al., 2017).
    rate = jnp.minimum(1 / (size * (1 - draws.uniform(rate_key, (count, 1)))), 0.5)
    flips |= (going + coming == 0)[:, None] & (luck < rate)
    return bits ^ flips.astype(bits.dtype)


def rearranged(key: Array, orders: Array) -> Array:
    """A swap, a reversal, or a move of a short or a long run of items to another place."""
    kind_key, place_key, shift_key = draws.split(key, 3)
    count, size = orders.shape
    first, last = two_positions(place_key, (count, 1), size)
    place, kind = positions(orders), draws.integers(kind_key, (count, 1), 6)
    length = last - first + 1
    shift = jnp.where(kind == 5, draws.integers(shift_key, (count, 1), length), 7 - 2 * kind)
    source = jnp.where(kind < 3, first + last - place, first + (place - first + shift) % length)
    is_end, is_within = (place == first) | (place == last), (place >= first) & (place <= last)
    return take_each(orders, jnp.where(jnp.where(kind == 0, is_end, is_within), source, place))
