"""Hands out an algorithm's generation a few candidates at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels.branching import rarely
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import Wrapper, chosen_points


class SplitGenerationsMemory(Struct):
    inner: Search
    fitness: Fitness
    offset: Array


class SplitGenerations(Wrapper):
    """Spreads each generation of `inner` over steps of `batch`, a divisor of its population."""

    batch: int = static(1)

    def __repr__(self) -> str:
        return described(self, batch=self.batch, inner=repr(self.inner).splitlines()[0])

    def batch_size(self, space: Space) -> int:
        return self.batch

    def _around(self, inner: Search, blank: Fitness) -> Search:
        values = blank.unevaluated(len(inner.candidates))
        memory = SplitGenerationsMemory(inner, values, jnp.zeros((), jnp.int32))
        return Search(memory, inner.candidates[: self.batch])

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        inner = driver.first_search(self.inner, key, space, fitness, chosen_points(points, chosen))
        return self._around(inner, fitness)

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        return self._around(driver.search_from(self.inner, key, space, blank, origin), blank)

    def adopt(
        self, space: Space, memory: SplitGenerationsMemory, points: Array, changed: Array
    ) -> SplitGenerationsMemory:
        all_points, mask = memory.inner.candidates, jnp.zeros(len(memory.fitness), bool)
        placed = _written((all_points, mask), (points, changed), memory.offset)
        return memory.replace(inner=driver.substitute(self.inner, space, memory.inner, *placed))

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        memory = self.gathered(key, space, search, fitness).memory
        advance = lambda old: driver.next_search(self.inner, key, space, old, memory.fitness, None)
        inner = rarely(memory.offset == 0, advance, memory.inner)
        return self._at_its_offset(search, memory.replace(inner=inner))

    def is_gathering(self, search: Search) -> Array:
        return search.memory.offset + self.batch < len(search.memory.fitness)

    def gathered(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        memory = search.memory
        values = _written(memory.fitness, fitness, memory.offset)
        offset = (memory.offset + self.batch) % len(values)
        return self._at_its_offset(search, SplitGenerationsMemory(memory.inner, values, offset))

    def _at_its_offset(self, search: Search, memory: SplitGenerationsMemory) -> Search:
        candidates = lax.dynamic_slice_in_dim(memory.inner.candidates, memory.offset, self.batch)
        return Search(memory, candidates, search.warmup)


def _written(whole: Any, part: Any, offset: Array) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, offset, 0), whole, part)
