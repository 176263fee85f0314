"""Keeps a population from freezing on the values of an easy batch of data."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.support import jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import freeze
from evojax_pop.wrappers.base import Wrapper, chosen_points


class ReevaluatingMemory(Struct):
    inner: Search


class Reevaluating(Wrapper):
    """Evaluates the `old` members of `inner` again beside its `fresh` candidates, in each step."""

    fresh: int = static()
    old: int = static()

    def batch_size(self, space: Space) -> int:
        return self.fresh + self.old

    def with_budget(self, max_evals: Any) -> Self:
        return super().with_budget(max(max_evals * self.fresh // (self.fresh + self.old), 1))

    def _around(self, inner: Search) -> Search:
        candidates = jnp.concatenate([inner.candidates, inner.memory.population])
        return Search(ReevaluatingMemory(inner), candidates)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        x0 = chosen_points(points, chosen)
        return self._around(driver.first_search(self.inner, key, space, fitness, x0))

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        return super().adopt(space, memory, points[: self.fresh], changed[: self.fresh])

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        inner = search.memory.inner
        old, new = inner.memory.fitness, driver.as_read(self.inner, fitness[self.fresh :])
        # A vacant place stays vacant.
        values = select(jax_settings.is_missing(old.value), old, new)
        memory = inner.memory.replace(population=search.candidates[self.fresh :], fitness=values)
        of_fresh = jax.tree.map(lambda leaf: leaf[: self.fresh], (fitness, gradients))
        inner = driver.next_search(self.inner, key, space, inner.replace(memory=memory), *of_fresh)
        return self._around(inner).replace(warmup=search.warmup)

    def center(self, space: Space, search: Search) -> Array | None:
        """The members' median, which a few wild mutants do not move."""
        if super().center(space, search) is None:
            return None
        memory = search.memory.inner.memory
        is_vacant = jax_settings.is_missing(memory.fitness.value)
        count = jnp.maximum((~is_vacant).sum(), 1)
        genomes = select(is_vacant & ~is_vacant.all(), jnp.inf, memory.population)
        ordered = jnp.sort(genomes, axis=0)
        return space.settled(ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2)

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        return search


@Program  # which is traced once, and not in each run
def _empty_parts(algorithm: Algorithm, space: Space) -> tuple[Array, ...]:
    """The candidates and the members without their columns; nothing if it keeps no values."""
    search = driver.outermost_search(algorithm, random.key_words(0), space, Fitness(jnp.zeros(())))
    if not search.has_a_population:
        return ()
    return search.candidates[:, :0], search.memory.population[:, :0]


def for_changing_data(algorithm: Algorithm, space: Space) -> Algorithm:
    """`algorithm`, made to compare its members and its candidates on the same batch of data."""
    if isinstance(algorithm, Wrapper):
        return algorithm.replace(inner=for_changing_data(algorithm.inner, space))
    if algorithm.keeps_trials:  # it models them all, and takes the batches for noise
        return algorithm
    algorithm.check(space)
    parts = _empty_parts(algorithm, freeze(space))
    return Reevaluating(algorithm, *map(len, parts)) if parts else algorithm
