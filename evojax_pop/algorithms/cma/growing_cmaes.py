"""CMA-ES whose population size is a number in its state, for restarts that change it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.cma import cma_rates
from evojax_pop.algorithms.cma.cmaes import CMAES, CMAMemory, moments
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.struct import Number, static
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import rarely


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

    def _rates_for(self, space: Space, multiple: Array) -> cma_rates.Rates:
        sizes = self.batch_size(space) * np.arange(1, self.max_multiple + 1)
        table = [cma_rates.rates(space.size, int(size), active=self.active) for size in sizes]
        return cma_rates.Rates(*jnp.asarray(np.array(table), space.dtype)[multiple - 1])

    def ends_generation(self, memory: GrowingMemory) -> Array:
        return memory.filled + 1 == memory.multiple

    def update(self, space: Space, memory: Any, points: Array, fitness: Fitness) -> GrowingMemory:
        noise = memory.stored_noise.at[memory.filled].set(memory.noise)
        values = memory.stored_fitness.put(memory.filled, fitness)
        is_full = self.ends_generation(memory)
        rates = self._rates_for(space, memory.multiple)
        flat = jax.tree.map(jnp.ravel, values)[:, None]
        place = jnp.arange(flat.value.size).reshape(values.value.shape)

        def add_batch(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            own = values[index][None, :]
            is_earlier = place.reshape(-1, 1) < place[index][None, :]
            ahead = jnp.where(is_earlier, flat.no_worse_than(own), flat.better_than(own))
            weights = rates.weights(ahead.sum(axis=0, dtype=jnp.int32), space.dtype)
            return jax.tree.map(jnp.add, sums, moments(weights, noise[index]))

        zeros = jnp.zeros_like(memory.mean), jnp.zeros_like(memory.factor)
        sums = loops.fori_loop(0, jnp.where(is_full, memory.multiple, 0), add_batch, zeros)
        small = memory.replace(stored_noise=None, stored_fitness=None)
        learnt = rarely(is_full, lambda old: self._learn(space, old, rates, *sums), small)
        filled = jnp.where(is_full, 0, memory.filled + 1)
        return learnt.replace(filled=filled, stored_noise=noise, stored_fitness=values)
