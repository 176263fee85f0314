"""Fitness sharing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.indexing import in_blocks
from evojax_pop.operators.niching.base import Niching
from evojax_pop.operators.selection import Roulette
from evojax_pop.operators.weights import Gap, selection_weights
from evojax_pop.support import checks
from evojax_pop.support.structs import Number


class Sharing(Niching):
    """Fitness sharing: each weight is divided by `sum_j max(0, 1 - (d_ij / radius)^alpha)`.

    The weights are those of `Roulette` or `SUS`; other selections rank by shared `max(f) - f`.
    Time is quadratic in the population, and memory linear.
    """

    radius: Number
    alpha: Number = 1.0

    def __post_init__(self) -> None:
        checks.positive(self, "radius", self.radius)
        checks.positive(self, "alpha", self.alpha)

    def niche_counts(self, space: Space, genomes: Array) -> Array:
        """The divisor of each genome's weight."""

        def count(genome: Array) -> Array:
            ratio = self.distances(space, genome, genomes) / self.radius
            return jnp.where(ratio < 1, 1 - ratio**self.alpha, 0).sum()

        return in_blocks(count, genomes, len(genomes), genomes.size)

    def _shared(self, space: Space, genomes: Array, fitness: Fitness, rule: Any) -> Fitness:
        weights = selection_weights(rule, fitness)
        return Fitness(-weights / self.niche_counts(space, genomes).astype(weights.dtype))

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        return self._shared(space, genomes, fitness, Gap())

    def prepare(
        self, space: Space, genomes: Array, fitness: Fitness, selection: Any
    ) -> tuple[Fitness, Any]:
        if not isinstance(selection, Roulette):
            return super().prepare(space, genomes, fitness, selection)
        shared = self._shared(space, genomes, fitness, selection.weights)
        return shared, selection.replace(weights=jnp.negative)
