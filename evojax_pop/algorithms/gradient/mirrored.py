"""What OpenES and PGPE share: mirrored samples, centered ranks and an Optax step."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import (
    Distribution,
    DistributionMemory,
    around,
    step_limits,
)
from evojax_pop.algorithms.gradient import gradient_steps
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import draws
from evojax_pop.support import checks
from evojax_pop.support.structs import static


class MirroredMemory(DistributionMemory):
    deviations: Array
    optimizer_state: Any
    generation: Array


class Mirrored(Distribution):
    """Samples in pairs m + e, m - e. It keeps no noise, but reads e back from the points."""

    pop_size: int | None = static(None)
    sigma: gradient_steps.Scheduled = 0.1
    learning_rate: gradient_steps.Scheduled = 1.0
    optimizer: optax.GradientTransformation | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        gradient_steps.check_stepping(self)
        if not callable(self.sigma):
            checks.positive(self, "sigma", self.sigma)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 2 * (8 + int(4 * math.log(space.size)))

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return self.optimizer or optax.sgd(self.learning_rate)

    def _sigma_at(self, space: Space, generation: Array) -> Array:
        sigma = self.sigma(generation) if callable(self.sigma) else self.sigma
        return jnp.clip(jnp.asarray(sigma, space.dtype), *step_limits(space))

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> MirroredMemory:
        state = gradient_steps.first_optimizer_state(self, space, mean)
        generation = jnp.zeros((), jnp.int32)
        return MirroredMemory(mean, self._sigma_at(space, generation), state, generation)

    def sample(
        self, key: Array, space: Space, memory: MirroredMemory
    ) -> tuple[MirroredMemory, Array]:
        noise = draws.mirrored_normal(key, (self.batch_size(space), space.size), space.dtype)
        return memory, around(space, memory.mean, noise * along(memory.deviations, noise))

    def _evidence(
        self, space: Space, memory: MirroredMemory, points: Array, fitness: Fitness
    ) -> tuple[Array, Array]:
        """Ranks from -1/2 for the best to 1/2, over their number; and the points' noise."""
        count = len(points)
        weights = (fitness.ranks().astype(space.dtype) / (count - 1) - 0.5) / count
        noise = self.steps_to(space, memory.mean, points) * along(1 / memory.deviations, points)
        return weights, jnp.clip(noise, -6, 6)  # only a foreign point lies further out

    def _moved(
        self, space: Space, memory: Any, gradient: Array, fitness: Fitness, deviations: Array
    ) -> MirroredMemory:
        mean, state = gradient_steps.descend(self, space, memory, gradient, fitness)
        return MirroredMemory(mean, deviations, state, memory.generation + 1)

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        return search.replace(candidates=split(search.candidates))
