"""Several populations that exchange their best."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.indexing import rows
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import map_leading, merge_leading
from evojax_pop.wrappers.base import Wrapper


class IslandsMemory(Struct):
    inner: Search  # every leaf has a leading axis of islands
    steps: Array


class Islands(Wrapper):
    """Copies of `inner` on a ring.

        every `interval` generations: the best `migrants` of island i, with their values,
        stand in for the worst newly evaluated candidates of island i + 1

    The receiving algorithm then treats them as its own candidates; they are not evaluated again.
    With `minimize(..., mesh=)` each device holds whole islands, and the run is the same.

    Args:
        inner: Any algorithm. One generation evaluates `n_islands` times its population.
        n_islands: Their number.
        interval: The generations between migrations.
        migrants: How many individuals move.

    Example:
        >>> problem, islands = ep.problems.rastrigin(3), ep.Islands(ep.DE(16, CR=0.2), n_islands=4)
        >>> bool(ep.minimize(problem, problem.space, islands, generations=300).fun < 1e-3)
        True

    Reference: Whitley, Rana and Heckendorn (1999), The Island Model Genetic Algorithm.
    """

    n_islands: int = static(4)
    interval: int = static(20)
    migrants: int = static(1)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "n_islands", self.n_islands)
        checks.count(self, "interval", self.interval)
        checks.count(self, "migrants", self.migrants, 0)

    def check(self, space: Space) -> None:
        super().check(space)
        if self.migrants > (size := self.inner.batch_size(space)):
            raise ValueError(
                f"Islands: migrants must be at most the {size} candidates that an island "
                f"evaluates in a step, got {self.migrants}."
            )

    def batch_size(self, space: Space) -> int:
        return self.n_islands * self.inner.batch_size(space)

    def with_budget(self, max_evals: Any) -> Self:
        return super().with_budget(max(max_evals // self.n_islands, 1))

    def _by_island(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(self.n_islands, -1, *leaf.shape[1:]), tree)

    def _keys(self, key: Array) -> Array:
        return random.fold(key, jnp.arange(self.n_islands))

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        # Chosen points fill whole islands first; the other islands start on their own.
        size, keys = self.inner.batch_size(space), self._keys(key)
        full, rest = divmod(chosen, size)
        begin = jax.vmap(lambda key, x0: driver.first_search(self.inner, key, space, fitness, x0))
        given, island = self._by_island(points), jnp.arange(self.n_islands)
        inner = begin(keys, given if full == self.n_islands else None)
        # Not by joining the groups, which would move whole islands between devices.
        if 0 < full < self.n_islands:
            inner = select(island < full, begin(keys, given), inner)
        if rest:
            inner = select(island == full, begin(keys, given[:, :rest]), inner)
        return Search(
            IslandsMemory(inner, jnp.zeros((), jnp.int32)), merge_leading(inner.candidates)
        )

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        substitute = jax.vmap(lambda *each: driver.substitute(self.inner, space, *each))
        return memory.replace(inner=substitute(memory.inner, *self._by_island((points, changed))))

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        steps = search.memory.steps + 1
        evaluated = search.memory.inner, self._by_island(fitness)
        if self.migrants and self.n_islands > 1:
            is_due = steps % (self.interval * self.batches_per_generation) == 0
            evaluated = rarely(is_due, lambda both: self._migrate(space, *both), evaluated)
        advance = jax.vmap(lambda key, *each: driver.next_search(self.inner, key, space, *each))
        inner = advance(self._keys(key), *evaluated, self._by_island(gradients))
        return Search(IslandsMemory(inner, steps), merge_leading(inner.candidates), search.warmup)

    def _migrate(self, space: Space, inner: Search, fitness: Fitness) -> tuple[Search, Fitness]:
        def leavers(island: Search, values: Fitness) -> tuple[Array, Fitness]:
            genomes = island.candidates
            if (members := self.inner.members(island)) is not None:
                genomes, values = jnp.concatenate([genomes, members[0]]), values.join(members[1])
            best = values.top(self.migrants)
            return rows(genomes, best), values.take(best)

        def welcome(
            island: Search, values: Fitness, genomes: Array, theirs: Fitness
        ) -> tuple[Search, Fitness]:
            worst = values.bottom(self.migrants)
            changed = jnp.zeros(len(values), bool).at[worst].set(True)
            points = island.candidates.at[worst].set(genomes)
            return driver.substitute(self.inner, space, island, points, changed), values.put(
                worst, theirs
            )

        arrivals = jax.tree.map(
            lambda leaf: jnp.roll(leaf, 1, 0), jax.vmap(leavers)(inner, fitness)
        )
        return jax.vmap(welcome)(inner, fitness, *arrivals)

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        return merge_leading(map_leading(self.inner.members, 1, search.memory.inner))

    def center(self, space: Space, search: Search) -> None:
        """Islands may sit in different basins, so the best point stands for their center."""

    def scatter(self, space: Space, search: Search) -> Array:
        return merge_leading(
            jax.vmap(lambda search: self.inner.scatter(space, search))(search.memory.inner)
        )

    def verdict(self, space: Space, search: Search) -> Array | None:
        each = map_leading(lambda island: self.inner.verdict(space, island), 1, search.memory.inner)
        return None if each is None else each.min()

    @property
    def can_search_again(self) -> bool:
        return self.inner.can_search_again

    def second_search(
        self, key: Array, space: Space, search: Search, blank: Fitness, genome: Array
    ) -> Search:
        again = lambda key, search: self.inner.second_search(key, space, search, blank, genome)
        inner = jax.vmap(again)(self._keys(key), search.memory.inner)
        return Search(
            search.memory.replace(inner=inner), merge_leading(inner.candidates), search.warmup
        )

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        memory = search.memory.replace(inner=split(search.memory.inner))
        return Search(memory, split(search.candidates), search.warmup)
