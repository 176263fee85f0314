"""What the defaults for noise share: their answer is an average of the latest means."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, search_around
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.bounds import clip
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels.linalg import mean_deviation, mean_where
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Number


def even_weights(ranks: Array, dtype: DTypeLike) -> Array:
    """Weights that fall evenly from the best to the worst; each half sums to about 1 or -1."""
    return (0.5 - ranks.astype(dtype) / (len(ranks) - 1)) * (8 / len(ranks))


class AveragingMemory(DistributionMemory):
    average: Array
    spread: Array  # the usual one of a batch's values; 0 until it is known

    def averaged(self, mean: Array, pace: Array) -> Array:
        """The average, once the next `mean` has this weight in it."""
        return self.average + jnp.minimum(pace, 1) * (mean - self.average)


class Averaging(SelfScaling):
    """A distribution with an `AveragingMemory`."""

    max_evals: Number = dataclasses.field(default=1e4, kw_only=True)
    bounds: str = dataclasses.field(default="clip", kw_only=True)

    def __repr__(self) -> str:
        return described(self, pop_size=self.pop_size, max_evals=self.max_evals)

    def with_budget(self, max_evals: Number) -> Self:
        return self.replace(max_evals=1.0 * max_evals)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        if chosen:
            return super().start_search(key, space, points, fitness, chosen)
        # There is no restart to gain from a random point, and the center is nearest to all others.
        return search_around(self, key, space, fitness, space.geometry.center)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        if search.lagrangian_state is not None:
            # On an easy batch of data, the terms of the constraints would outweigh the objective.
            memory, counts = search.memory, jnp.isfinite(fitness.value)
            level = mean_where(fitness.value, counts)
            deviation = mean_deviation(fitness.value, counts)
            is_telling = (deviation > 0) & jnp.isfinite(deviation)
            usual = jnp.where(memory.spread > 0, memory.spread**0.9 * deviation**0.1, deviation)
            leveled = level + (fitness.value - level) * (usual / deviation)
            fitness = fitness.replace(value=jnp.where(is_telling & counts, leveled, fitness.value))
            spread = jnp.where(is_telling, usual, memory.spread)
            search = search.replace(memory=memory.replace(spread=spread))
        return super().evolve_search(key, space, search, fitness, gradients)

    def center(self, space: Space, search: Search) -> Array:
        return clip(space, search.memory.average)

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        memory = super().relocate(key, space, search, is_lost).memory
        average = jnp.where(is_lost, memory.mean, memory.average)
        return search.replace(memory=memory.replace(average=average))

    def verdict(self, space: Space, search: Search) -> Array:
        """Only steps that have vanished end a run; noise alone makes any shape drift."""
        return SelfScaling.verdict(self, space, search)
