"""CMA-ES whose population size is a number in its state, for restarts that change it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.cma import cmaes
from evojax_pop.algorithms.cma.cmaes import CMAES, CMAMemory, moments
from evojax_pop.core.fitness import Fitness, sort_keys
from evojax_pop.core.space import Space
from evojax_pop.kernels import loops, sorting
from evojax_pop.kernels.branching import rarely
from evojax_pop.kernels.linalg import total
from evojax_pop.support.structs import Number, static

_BLOCK = 8  # batches that are compared with one batch at a time
_MOST_PAIRS = 2**24  # beyond which sorting all that is stored costs less


class GrowingMemory(CMAMemory):
    multiple: Array
    filled: Array
    stored_noise: Array
    stored_fitness: Fitness


class GrowingCMAES(CMAES):
    """A generation of `multiple * pop_size` points, handed out over `multiple` steps."""

    multiple: Number = 1
    max_multiple: int = static(128)

    @classmethod
    def like(cls, cmaes: CMAES, **changes: Any) -> "GrowingCMAES":
        """The settings of `cmaes`, with `changes`."""
        settings = {field.name: getattr(cmaes, field.name) for field in dataclasses.fields(cmaes)}
        return cls(**settings | changes)

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> GrowingMemory:
        memory = super().start_at(space, mean, fitness)
        return GrowingMemory(
            **vars(memory),
            multiple=jnp.clip(jnp.asarray(self.multiple).astype(jnp.int32), 1, self.max_multiple),
            filled=jnp.zeros((), jnp.int32),
            stored_noise=jnp.zeros((self.max_multiple, *memory.noise.shape), space.dtype),
            stored_fitness=fitness.unevaluated(self.max_multiple, len(fitness)),
        )

    def _rates_for(self, space: Space, multiple: Array) -> cmaes.Rates:
        sizes = self.batch_size(space) * np.arange(1, self.max_multiple + 1)
        table = [cmaes.learning_rates(space.size, int(size), active=self.active) for size in sizes]
        return cmaes.Rates(*jnp.asarray(np.array(table), space.dtype)[multiple - 1])

    def ends_generation(self, memory: GrowingMemory) -> Array:
        return memory.filled + 1 == memory.multiple

    def update(self, space: Space, memory: Any, points: Array, fitness: Fitness) -> GrowingMemory:
        write = lambda whole, part: lax.dynamic_update_index_in_dim(
            whole, part, memory.filled, 0, allow_negative_indices=False
        )
        stored = memory.stored_noise, memory.stored_fitness
        noise, values = jax.tree.map(write, stored, (memory.noise, fitness))

        def learn(old: Any) -> Any:
            rates = self._rates_for(space, memory.multiple)
            return self._learn(space, old, rates, *_moments(rates, noise, values, memory.multiple))

        is_full = self.ends_generation(memory)
        learnt = rarely(is_full, learn, memory.replace(stored_noise=None, stored_fitness=None))
        filled = jnp.where(is_full, 0, memory.filled + 1)
        return learnt.replace(filled=filled, stored_noise=noise, stored_fitness=values)


def _part(tree: Any, start: Array, length: int) -> Any:
    cut = lambda leaf: lax.dynamic_slice_in_dim(leaf, start, length, allow_negative_indices=False)
    return jax.tree.map(cut, tree)


def _moments(rates: cmaes.Rates, noise: Array, values: Fitness, count: Array) -> Any:
    """`moments` over the first `count` batches. On a CPU, the others cost next to nothing."""
    room, batch, size = noise.shape
    is_stored = jnp.arange(room * batch) < count * batch
    keys = [
        jnp.where(is_stored, key.ravel(), jnp.iinfo(key.dtype).max) for key in sort_keys(values)
    ]
    block = math.gcd(room, _BLOCK) * batch

    def counted(index: Array) -> Array:
        batch_keys = _part(keys, index * batch, batch)

        def add_block(turn: Array, ahead: Array) -> Array:
            others, lead = _part(keys, turn * block, block), turn * block - index * batch
            return ahead + sorting.is_ahead(others, batch_keys, lead)

        nobody = jnp.zeros((block, batch), jnp.int32)
        return total(loops.fori_loop(0, (count * batch - 1) // block + 1, add_block, nobody))

    def batch_by_batch() -> tuple[Array, Array]:
        ranks = sorting.ranks(keys) if block * batch > _MOST_PAIRS else None

        def add_batch(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            batch_ranks = counted(index) if ranks is None else _part(ranks, index * batch, batch)
            weights = rates.weights(batch_ranks, noise.dtype)
            return jax.tree.map(jnp.add, sums, moments(weights, _part(noise, index, 1)[0]))

        zeros = jnp.zeros(size, noise.dtype), jnp.zeros((size, size), noise.dtype)
        return loops.fori_loop(0, count, add_batch, zeros)

    def at_once() -> tuple[Array, Array]:
        weights = jnp.where(is_stored, rates.weights(sorting.ranks(keys), noise.dtype), 0)
        return moments(weights, noise.reshape(-1, size))

    return loops.platform_dependent(cpu=batch_by_batch, default=at_once)
