"""What the algorithms for several objectives share: a population, its start, and breeding."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.algorithms.pareto import breeding
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators import crossover, mutation
from evojax_pop.operators.base import EVERY_KIND, Operator
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


class ParetoMemory(Struct):
    population: Array
    fitness: Fitness
    parents: Array  # of each candidate
    batches: Array
    queue: Array | None  # the first points, if they take more than one batch
    own: Any = None


class ParetoAlgorithm(Algorithm):
    """A population that breeds a batch in each step, and keeps the best of both."""

    pop_size: int = static(100)
    crossover: Any = None
    mutation: Any = None
    crossover_rate: Number = 0.9
    offspring: int | None = static(None, kw_only=True)

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND
    takes_one_objective: ClassVar[bool] = False
    takes_several_objectives: ClassVar[bool] = True
    _usual_sbx: ClassVar[Any] = breeding.USUAL_SBX

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2)
        checks.count(self, "offspring", self.offspring, optional=True)
        checks.probability(self, "crossover_rate", self.crossover_rate)
        for name, family in ("crossover", crossover.Crossover), ("mutation", mutation.Mutation):
            operator = getattr(self, name)
            is_function = callable(operator) and not isinstance(operator, Operator | type)
            if operator is not None and not is_function:
                checks.instance(self, name, operator, family, f"an operator from ep.{name}")

    def check(self, space: Space) -> None:
        for operator in self.crossover, self.mutation:
            if isinstance(operator, Operator):
                operator.check(space)

    def batch_size(self, space: Space) -> int:
        return self.offspring or self.pop_size

    def population_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def queues_starts(self) -> bool:
        return True

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        batch = self.batch_size(space)
        memory = ParetoMemory(
            population=points[: self.pop_size],
            fitness=fitness[: self.pop_size],
            parents=jnp.zeros(batch, jnp.int32),
            batches=jnp.zeros((), jnp.int32),
            queue=points if len(points) > batch else None,
        )
        return Search(memory.replace(own=self._first_own(space, memory)), points[:batch])

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        """The first of the points are members, and random ones wait to fill the other places."""
        assert origin.fitness is not None
        search = driver.first_search(self, key, space, blank)
        count, memory = min(len(origin.genomes), self.pop_size), search.memory
        memory = memory.replace(
            population=memory.population.at[:count].set(origin.genomes[:count]),
            fitness=memory.fitness.put(slice(count), origin.fitness[:count]),
        )
        return search.replace(memory=memory)

    def origins(self, memory: ParetoMemory, points: Array) -> Array:
        return rows(memory.population, memory.parents)

    def evolve(
        self, key: Array, space: Space, memory: ParetoMemory, points: Array, fitness: Fitness
    ) -> tuple[ParetoMemory, Array]:
        survival_key, breeding_key = random.split(key)
        # The children go first, so that they replace equals and can drift across a plateau.
        both = fitness.join(memory.fitness)
        kept, own = self._survivors(survival_key, memory, both)
        population = rows(jnp.concatenate([points, memory.population]), kept)
        memory = memory.replace(
            population=population, fitness=both.take(kept), own=own, batches=memory.batches + 1
        )
        memory, children = self._bred(breeding_key, space, memory)
        if memory.queue is not None:
            turns = len(memory.queue) // len(points)
            first = jnp.minimum(memory.batches, turns) * len(points)
            queued = lax.dynamic_slice_in_dim(memory.queue, first, len(points))
            children = jnp.where(memory.batches < turns, queued, children)
        return memory, children

    def _first_own(self, space: Space, memory: ParetoMemory) -> Any:
        """What this algorithm alone remembers, at the start."""
        return None

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Any]:
        """The indices of the next population among the batch and the last one; and `own`."""
        raise NotImplementedError

    def _standing(self, memory: ParetoMemory) -> Array:
        """For each member, a number that wins a tournament by being lower."""
        raise NotImplementedError

    def _bred(self, key: Array, space: Space, memory: ParetoMemory) -> tuple[ParetoMemory, Array]:
        pairing_key, breeding_key = random.split(key)
        count = len(memory.parents)
        pairs = breeding.winners(pairing_key, self._standing(memory), (2, (count + 1) // 2))
        pairs = jnp.concatenate([pairs, pairs[::-1]], axis=1)[:, :count]
        children = self._children(breeding_key, space, memory.population, pairs, twins=True)
        return memory.replace(parents=pairs[0]), children

    def _children(
        self, key: Array, space: Space, population: Array, pairs: Array, *, twins: bool = False
    ) -> Array:
        """A child for each pair. With `twins`, the second half of the pairs mirrors the first."""
        usual = breeding.usual_operators(space, self._usual_sbx)
        cross = usual[0] if self.crossover is None else self.crossover
        mutate = usual[1] if self.mutation is None else self.mutation
        operators = cross, self.crossover_rate, mutate
        children = breeding.children(key, space, population, pairs, operators, twins)
        if space.kind != "bits" or self.mutation is not None:
            return children
        return breeding.unlike_their_parents(random.fold(key, 0), children, rows(population, pairs))
