"""Policy gradients with parameter-based exploration."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import step_limits
from evojax_pop.algorithms.gradient.gradient_steps import Scheduled
from evojax_pop.algorithms.gradient.mirrored import Mirrored, MirroredMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support import checks
from evojax_pop.support.structs import Number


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
