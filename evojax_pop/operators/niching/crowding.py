"""Replacement in which a child takes the place of a parent like itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.kernels import draws
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.niching.base import Niching, Picker
from evojax_pop.operators.replacement import Brood, Replacement, Survivors
from evojax_pop.support import checks
from evojax_pop.support.structs import static


class Crowding(Niching, Replacement):
    """Each of a few children replaces the nearest of `factor` random parents.

    Args:
        children: Their number a step; by default a tenth of the population.
        factor: How many parents each child is compared with.
    """

    children: int | None = static(None)
    factor: int = static(3)

    def __post_init__(self) -> None:
        checks.count(self, "children", self.children, optional=True)
        checks.count(self, "factor", self.factor)

    def brood_size(self, pop_size: int) -> int:
        checks.count(f"GA with {type(self).__name__}", "pop_size", pop_size, self.children or 1)
        return self.children or max(pop_size // 10, 1)

    def _nearest(self, key: Any, brood: Brood) -> Array:
        rivals = draws.integers(key, (self.factor, len(brood.children)), len(brood.population))
        return _nearest_of(self, rivals, brood)

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=False)


class RestrictedTournament(Crowding):
    """`Crowding` in which a child replaces the nearest parent only when it is better."""

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=True)


class DeterministicCrowding(Niching, Replacement):
    """Parents pair off at random, and a child replaces the nearer of its two when it is better.

    The GA's `selection` is not used.
    """

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        return jnp.resize(draws.permutation(key, (len(genomes),)), pairs.shape)

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(_nearest_of(self, brood.parents, brood), only_if_better=True)


def _nearest_of(niching: Niching, rivals: Array, brood: Brood) -> Array:
    """For each child, the nearest parent among its column of `rivals`."""
    distances = niching.distances(brood.space, rows(brood.population, rivals), brood.children)
    return jnp.take_along_axis(rivals, distances.argmin(axis=0, keepdims=True), axis=0)[0]
