"""The separable natural evolution strategy."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, step_limits
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.linalg import matmul
from evojax_pop.operators import optimizers
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static


class SNESMemory(DistributionMemory):
    deviations: Array
    noise: Array
    optimizer_state: Any


class SNES(SelfScaling):
    """Separable NES: natural gradient steps on a mean and a deviation for each coordinate.

        x_i   = m + sigma z_i
        u_i   = max(0, ln(N / 2 + 1) - ln(rank_i)), normalized to sum to 1, minus 1 / N
        m     <- m + learning_rate sigma sum(u_i z_i)
        sigma <- sigma exp(sigma_learning_rate / 2 sum(u_i (z_i^2 - 1)))

    Args:
        pop_size: By default 4 + 3 ln n.
        sigma: The first deviation, as a multiple of the space's scale.
        tolerance: Converged once all deviations are below this multiple of the scale.
        learning_rate: For the mean: a number or an Optax schedule.
        sigma_learning_rate: By default (3 + ln n) / (5 sqrt(n)).
        optimizer: An Optax optimizer for the mean, instead of plain steps at `learning_rate`.

    Example:
        >>> problem = ep.problems.sphere(20)
        >>> bool(ep.minimize(problem, problem.space, ep.SNES(), max_evals=10_000).fun < 1e-6)
        True

    Reference: Schaul, Glasmachers and Schmidhuber (2011), High Dimensions and Heavy Tails for
    Natural Evolution Strategies.
    """

    learning_rate: optimizers.Scheduled = 1.0
    sigma_learning_rate: Number | None = None
    optimizer: optax.GradientTransformation | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        optimizers.check_stepping(self)
        if self.sigma_learning_rate is not None:
            checks.number(self, "sigma_learning_rate", self.sigma_learning_rate, 0)

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return self.optimizer or optax.sgd(self.learning_rate)

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> SNESMemory:
        noise = jnp.zeros((len(fitness), space.size), space.dtype)
        state = optimizers.first_optimizer_state(self, space, mean)
        return SNESMemory(mean, jnp.clip(self.sigma, *step_limits(space)), noise, state)

    def update(
        self, space: Space, memory: SNESMemory, points: Array, fitness: Fitness
    ) -> SNESMemory:
        count, size = points.shape
        rank = fitness.ranks().astype(space.dtype) + 1
        total = sum(math.log((count / 2 + 1) / k) for k in range(1, (count + 1) // 2 + 1))
        utilities = jnp.maximum(jnp.log((count / 2 + 1) / rank), 0) / total - 1 / count
        gradient = -memory.deviations * matmul(utilities, memory.noise)
        mean, state = optimizers.descend(self, space, memory, gradient, fitness)
        rate = self.sigma_learning_rate
        if rate is None:
            rate = (3 + math.log(size)) / (5 * math.sqrt(size))
        growth = jnp.exp(rate / 2 * matmul(utilities, jnp.square(memory.noise) - 1))
        deviations = jnp.clip(memory.deviations * growth, *step_limits(space))
        return SNESMemory(mean, deviations, memory.noise, state)

    def sample(self, key: Array, space: Space, memory: SNESMemory) -> tuple[SNESMemory, Array]:
        # The new noise waits until the old has been read, or XLA would copy both.
        is_broken = jnp.isnan(memory.mean[0] + memory.deviations[0])
        return super().sample(random.key_words(key) ^ is_broken.astype(jnp.uint32), space, memory)

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        memory = search.memory.replace(noise=split(search.memory.noise))
        return search.replace(memory=memory, candidates=split(search.candidates))
