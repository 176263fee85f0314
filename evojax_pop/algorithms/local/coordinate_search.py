"""Hill climbing along the axes, at every scale at once."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import positions
from evojax_pop.support.structs import Struct, static

_DECADES = 2.3


class CoordinateMemory(Struct):
    population: Array
    fitness: Fitness


class CoordinateSearch(Algorithm):
    """Each candidate moves one coordinate of the best point by a log-uniform share of its scale.

    It crosses barriers one variable at a time, which is enough where variables barely interact.
    """

    pop_size: int = static()
    bounds: str = dataclasses.field(default="reflect", kw_only=True)

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> CoordinateMemory:
        return CoordinateMemory(points[:1], fitness[:1])

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        assert origin.fitness is not None
        memory = CoordinateMemory(origin.genomes[:1], origin.fitness[:1])
        search = Search(memory, jnp.repeat(memory.population, self.pop_size, axis=0))
        return self.evolve_search(key, space, search, blank.unevaluated(self.pop_size), None)

    def evolve(
        self, key: Array, space: Space, memory: CoordinateMemory, points: Array, fitness: Fitness
    ) -> tuple[CoordinateMemory, Array]:
        axis_key, length_key = random.split(key)
        best = fitness.top(1)
        leader = CoordinateMemory(points[best], fitness[best])
        memory = select(leader.fitness.no_worse_than(memory.fitness), leader, memory)
        axes = random.integers(axis_key, (self.pop_size, 1), space.size)
        u = random.symmetric(length_key, axes.shape, space.dtype)
        lengths = 10 ** (-_DECADES * jnp.abs(u)) * along(space.geometry.scale, points) / 2
        moves = jnp.sign(u) * (lengths + 3 * along(space.geometry.min_step, points))
        return memory, memory.population + jnp.where(positions(points) == axes, moves, 0)
