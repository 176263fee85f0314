"""The settings that were tried, in memory that does not grow with the run.

A discrete space of up to `CAPACITY` settings has one bit for each. Any other space shares the bits
by hashing, which may take a new setting for an old one, but never the reverse.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.surrogate.coding import Variables
from evojax_pop.core.space import along
from evojax_pop.kernels import random
from evojax_pop.support.structs import Struct

CAPACITY = 2**18
_CELLS = 2**18  # in the range of a real variable


def _total(variables: Variables) -> Array:
    total = np.inf if variables.has_reals else variables.levels.prod()
    return jnp.minimum(total, 2 * CAPACITY).astype(jnp.int32)


def _strides(variables: Variables) -> tuple[Array, Array]:
    levels = jnp.where(_total(variables) <= CAPACITY, variables.levels, 1).astype(jnp.int32)
    return levels, jnp.cumprod(levels, dtype=jnp.int32) // levels


def _of_ranks(variables: Variables, ranks: Array) -> Array:
    levels, strides = _strides(variables)
    digits = ranks[:, None] // strides[None] % levels[None]
    return variables.from_digits(digits.astype(variables.levels.dtype))


def places(variables: Variables, settings: Array) -> Array:
    """Two bit positions for each setting. Settings that share either count as the same."""
    digits = variables.digits(settings).astype(jnp.int32)
    # Reals fall into the cells of two staggered grids, so rounding cannot part them in both.
    cells = jnp.floor(
        settings[None] * _CELLS + jnp.array([0.25, 0.75], settings.dtype)[:, None, None]
    )
    cells = jnp.where(along(variables.is_real, cells), cells, digits[None].astype(cells.dtype))
    prints = random.fingerprints(cells.reshape(-1, settings.shape[1])).reshape(2, -1, 2)
    hashed = (jnp.stack([prints[0, :, 0], prints[1, :, 1]], axis=1) % CAPACITY).astype(jnp.int32)
    if variables.has_reals:
        return hashed
    rank = (digits * along(_strides(variables)[1], digits)).sum(axis=1, dtype=jnp.int32)
    return jnp.where(_total(variables) <= CAPACITY, rank[:, None], hashed)


def are_first(places: Array) -> Array:
    """Whether no earlier setting is the same as each one."""
    is_same = (places[:, None, 0] == places[None, :, 0]) | (
        places[:, None, 1] == places[None, :, 1]
    )
    return ~jnp.tril(is_same, -1).any(axis=1)


class Tried(Struct):
    """A set of settings, by their `places`."""

    words: Array
    count: Array

    @classmethod
    def empty(cls, variables: Variables | None = None) -> "Tried":
        """The set before any trial. It has the settings that differ only in unused branches."""
        if variables is None or variables.conditions is None or variables.has_reals:
            return cls(jnp.zeros(CAPACITY // 32, jnp.uint32), jnp.zeros((), jnp.int32))
        ranks, total = jnp.arange(CAPACITY, dtype=jnp.int32), _total(variables)
        settings = _of_ranks(variables, ranks)
        is_twin = variables.digits(variables.at_rest(settings)) != variables.digits(settings)
        bits = (is_twin.any(axis=1) & (ranks < total) & (total <= CAPACITY)).astype(jnp.uint32)
        words = (bits << (ranks % 32).astype(jnp.uint32)).reshape(-1, 32).sum(1, dtype=jnp.uint32)
        return cls(words, bits.sum().astype(jnp.int32))

    def has(self, places: Array) -> Array:
        """Whether each setting is in the set."""
        return (self.words[places // 32] >> (places % 32).astype(jnp.uint32) & 1).any(axis=-1)

    def with_all(self, places: Array) -> "Tried":
        """The set with these settings too."""
        flat = places.ravel()
        is_repeat = jnp.tril(flat[:, None] == flat[None], -1).any(axis=1)
        bits = np.uint32(1) << (flat % 32).astype(jnp.uint32)
        words = self.words.at[flat // 32].add(
            jnp.where(is_repeat | self.has(flat[:, None]), 0, bits)
        )
        is_new = are_first(places) & ~self.has(places)
        return Tried(words, self.count + is_new.sum(dtype=jnp.int32))

    def is_everything(self, variables: Variables) -> Array:
        """Whether no setting of the space is left."""
        return (_total(variables) <= CAPACITY) & (self.count >= _total(variables))

    def missing(self, variables: Variables, count: int) -> Array:
        """The first `count` settings of a small space that are left, and filler beyond those."""
        if variables.has_reals:
            return variables.from_digits(jnp.zeros_like(variables.levels)[None].repeat(count, 0))
        free = jnp.cumsum(lax.population_count(~self.words).astype(jnp.int32), dtype=jnp.int32)
        wanted = jnp.arange(count, dtype=jnp.int32)
        word = jnp.searchsorted(free[:-1], wanted, side="right", method="compare_all")
        is_free = (~self.words[word, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
        later = jnp.cumsum(is_free[:, ::-1].astype(jnp.int32), axis=1, dtype=jnp.int32)[:, ::-1]
        bit = (later >= (free[word] - wanted)[:, None]).sum(axis=1, dtype=jnp.int32) - 1
        return _of_ranks(variables, 32 * word.astype(jnp.int32) + bit)
