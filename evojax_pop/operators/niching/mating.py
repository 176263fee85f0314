"""Limits on who mates with whom."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.niching.base import Niching, Picker
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static


class MatingRestriction(Niching):
    """Mates lie between `least` and `greatest` apart.

    Each parent is offered `tries` selected mates and takes the first within the limits. If there
    is none, it mates with itself.
    """

    least: Number = 0.0
    greatest: Number | None = None
    tries: int = static(16)

    def __post_init__(self) -> None:
        checks.number(self, "least", self.least, 0)
        checks.count(self, "tries", self.tries)
        if self.greatest is not None:
            checks.number(self, "greatest - least", self.greatest - self.least, 0)

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        offers = pick(key, self.tries * pairs.shape[1]).reshape(self.tries, -1)
        distances = self.distances(space, rows(genomes, offers), rows(genomes, pairs[0]))
        suits = distances >= self.least
        if self.greatest is not None:
            suits &= distances <= self.greatest
        first = jnp.take_along_axis(offers, suits.argmax(axis=0, keepdims=True), axis=0)[0]
        return pairs.at[1].set(jnp.where(suits.any(axis=0), first, pairs[0]))
