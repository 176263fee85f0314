"""Sets of small integers as the bits of a few words, which spares scatters and running sums."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_MEMBERS = 128  # the work for each member grows with the number of words
_ONE = np.uint32(1)


def set_of(values: Array, is_member: Array) -> list[Array]:
    """The words of the chosen `values` on the last axis, a permutation; that axis shrinks to 1."""
    bits = jnp.where(is_member, _ONE << (values & 31).astype(jnp.uint32), 0)
    count = -(-values.shape[-1] // 32)
    parts = [bits if count == 1 else jnp.where(values >> 5 == i, bits, 0) for i in range(count)]
    # XLA would split one long reduction into stages, but not several that go together.
    either = lambda a, b: [x | y for x, y in zip(a, b, strict=True)]
    words = lax.reduce(parts, [np.uint32(0)] * count, either, (values.ndim - 1,))
    return [word[..., None] for word in words]


def _count(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def contains(words: list[Array], values: Array) -> Array:
    """Whether each of `values` is in the set."""
    word = words[0]
    for index in range(1, len(words)):
        word = jnp.where(values >> 5 == index, words[index], word)
    return (word >> (values & 31).astype(jnp.uint32)) & 1 == 1


def count_below(words: list[Array], limits: Array) -> Array:
    """The number of members below each of `limits`."""
    count = jnp.zeros_like(limits)
    for index, word in enumerate(words):
        lower = word & ((_ONE << (limits & 31).astype(jnp.uint32)) - 1)
        count += _count(
            jnp.where(limits >> 5 > index, word, jnp.where(limits >> 5 == index, lower, 0))
        )
    return count


def nth_member(words: list[Array], ranks: Array) -> Array:
    """The member that has so many smaller ones, found by bisection."""
    word, within = words[0], ranks
    member = before = jnp.zeros_like(ranks)
    for index in range(1, len(words)):
        before += _count(words[index - 1])
        is_later = ranks >= before
        word = jnp.where(is_later, words[index], word)
        member = jnp.where(is_later, 32 * index, member)
        within = jnp.where(is_later, ranks - before, within)
    place = jnp.zeros(ranks.shape, jnp.uint32)
    for width in 16, 8, 4, 2, 1:
        further = place + width
        place = jnp.where(_count(word & ((_ONE << further) - 1)) <= within, further, place)
    return member + place.astype(jnp.int32)
