"""OpenES and PGPE: mirrored samples, centered ranks and an Optax step."""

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
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.linalg import matmul
from evojax_pop.operators import optimizers
from evojax_pop.operators.optimizers import Scheduled
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static


class MirroredMemory(DistributionMemory):
    deviations: Array
    optimizer_state: Any
    generation: Array


class Mirrored(Distribution):
    """Samples in pairs m + e, m - e. It keeps no noise, but reads e back from the points."""

    pop_size: int | None = static(None)
    sigma: optimizers.Scheduled = 0.1
    learning_rate: optimizers.Scheduled = 1.0
    optimizer: optax.GradientTransformation | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        optimizers.check_stepping(self)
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
        state = optimizers.first_optimizer_state(self, space, mean)
        generation = jnp.zeros((), jnp.int32)
        return MirroredMemory(mean, self._sigma_at(space, generation), state, generation)

    def sample(
        self, key: Array, space: Space, memory: MirroredMemory
    ) -> tuple[MirroredMemory, Array]:
        noise = random.mirrored_normal(key, (self.batch_size(space), space.size), space.dtype)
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
        mean, state = optimizers.descend(self, space, memory, gradient, fitness)
        return MirroredMemory(mean, deviations, state, memory.generation + 1)

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        return search.replace(candidates=split(search.candidates))


class OpenES(Mirrored):
    """Gradient descent on the smoothed objective, with mirrored samples and centered ranks.

        x_i = m + sigma z_i, in pairs z, -z
        g   = sum(r_i z_i) / (N sigma), with ranks r_i from -1/2 (best) to 1/2
        m   <- the optimizer's step for g

    The state is the candidates and a few vectors. The optimizer works in units of the space's
    scale. By default sigma and the learning rate halve every 70 generations, down to a hundredth;
    a number that you give stays constant, as in the paper.

    Args:
        pop_size: By default 16 + 8 ln n, made even.
        sigma: A multiple of the scale, or an Optax schedule; by default from 0.1.
        learning_rate: Adam's rate, or an Optax schedule; by default from 0.03.
        optimizer: An Optax optimizer, instead of Adam at `learning_rate`.

    Example:
        >>> space = ep.Unbounded({"w": jnp.zeros(20)})
        >>> loss = lambda weights: jnp.mean((weights["w"] - 1) ** 2)
        >>> bool(ep.minimize(loss, space, ep.OpenES(), generations=500).fun < 1e-4)
        True

    Reference: Salimans, Ho, Chen, Sidor and Sutskever (2017), arXiv:1703.03864.
    """

    sigma: Scheduled = optax.exponential_decay(0.1, 70, 0.5, end_value=0.001)
    learning_rate: Scheduled = optax.exponential_decay(0.03, 70, 0.5, end_value=0.0003)

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(self.learning_rate)

    def update(
        self, space: Space, memory: MirroredMemory, points: Array, fitness: Fitness
    ) -> MirroredMemory:
        gradient = matmul(*self._evidence(space, memory, points, fitness)) / memory.deviations
        sigma = self._sigma_at(space, memory.generation + 1)
        return self._moved(space, memory, gradient, fitness, sigma)


class PGPE(Mirrored):
    """Symmetric PGPE with centered ranks: learns a mean and a deviation for each coordinate.

        x_i   = m + e_i,  e_i ~ N(0, sigma^2), in pairs e, -e
        m     <- m - learning_rate mean(r_i e_i), with ranks r_i from -1/2 (best) to 1/2
        sigma <- sigma - sigma_learning_rate mean(r_i (e_i^2 - sigma^2) / sigma)

    Args:
        pop_size: By default 16 + 8 ln n, made even.
        sigma: The first deviation, as a multiple of the space's scale.
        learning_rate: For the mean: a number or an Optax schedule.
        optimizer: An Optax optimizer for the mean, instead of plain steps at `learning_rate`.
        sigma_learning_rate: The rate for the deviations.
        max_sigma_change: The greatest relative change of a deviation in one generation.

    Example:
        >>> problem = ep.problems.sphere(10)
        >>> bool(ep.minimize(problem, problem.space, ep.PGPE(), generations=500).fun < 1e-4)
        True

    Reference: Sehnke and others (2010), Parameter-exploring Policy Gradients; the ranks and the
    limit are from Toklu, Liskowski and Srivastava (2020), arXiv:2008.02387.
    """

    sigma: Number = 0.2
    learning_rate: Scheduled = 3.0
    sigma_learning_rate: Number = 0.3
    max_sigma_change: Number = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self, "sigma", self.sigma)
        checks.number(self, "sigma_learning_rate", self.sigma_learning_rate, 0)
        checks.probability(self, "max_sigma_change", self.max_sigma_change)

    def update(
        self, space: Space, memory: MirroredMemory, points: Array, fitness: Fitness
    ) -> MirroredMemory:
        weights, noise = self._evidence(space, memory, points, fitness)
        gradient = memory.deviations * matmul(weights, noise)
        change = -self.sigma_learning_rate * matmul(weights, jnp.square(noise) - 1)
        growth = 1 + jnp.clip(change, -self.max_sigma_change, self.max_sigma_change)
        deviations = jnp.clip(memory.deviations * growth, *step_limits(space))
        return self._moved(space, memory, gradient, fitness, deviations)
