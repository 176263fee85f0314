"""The limited-memory matrix adaptation evolution strategy."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.cma import cmaes
from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, step_limits
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.kernels.linalg import inner, matmul, solve_unit_lower
from evojax_pop.support import checks
from evojax_pop.support.structs import static

_MAX_RATE = 0.5  # the paper's rates pass 1 unless n is well above the population size


class LMMemory(DistributionMemory):
    deviations: Array  # sigma, within each coordinate's limits
    sigma: Array
    path_sigma: Array
    directions: Array
    mixing: Array  # see _mixing
    noise: Array
    generation: Array


def _mixing(directions: Array, gains: Array) -> Array:
    """W such that z + z W^T M applies every (I + g_j m_j m_j^T) in turn; M holds the m_j."""
    scaled = gains[:, None] * directions
    return solve_unit_lower(inner(-scaled, directions), scaled)


def _mix(vectors: Array, directions: Array, mixing: Array) -> Array:
    return vectors + matmul(inner(vectors, mixing), directions)


class LMMAES(SelfScaling):
    """LM-MA-ES: learns a few directions, with time and state of n log n for each sample.

        d     = z, then d <- (1 - c_d[j]) d + c_d[j] m_j (m_j . d) for j = 1 ... min(t, m)
        x     = mean + sigma d;  mean <- mean + sigma sum(w_i d_i)
        m_j   <- (1 - c_c[j]) m_j + sqrt(mu_eff c_c[j] (2 - c_c[j])) sum(w_i z_i)
        sigma <- sigma exp(c_sigma / 2 (|p_sigma|^2 / n - 1))

    The rates are the paper's, capped at 1/2 so that low dimensions work too.

    Args:
        pop_size: By default 4 + 3 ln n.
        sigma: The first step size, as a multiple of the space's scale.
        tolerance: Converged once sigma is below this.
        directions: Their number, m; by default 4 + 3 ln n.

    Example:
        >>> problem = ep.problems.sphere(100)
        >>> bool(ep.minimize(problem, problem.space, ep.LMMAES(), max_evals=15_000).fun < 1e-6)
        True

    Reference: Loshchilov, Glasmachers and Beyer (2017), arXiv:1705.06693.
    """

    directions: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "directions", self.directions, optional=True)

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> LMMemory:
        count = self.directions or 4 + int(3 * math.log(space.size))
        return LMMemory(
            mean=mean,
            deviations=jnp.clip(self.sigma, *step_limits(space)),
            sigma=jnp.max(jnp.asarray(self.sigma, space.dtype)),
            path_sigma=jnp.zeros_like(mean),
            directions=jnp.zeros((count, space.size), space.dtype),
            mixing=jnp.zeros((count, space.size), space.dtype),
            noise=jnp.zeros((len(fitness), space.size), space.dtype),
            generation=jnp.zeros((), jnp.int32),
        )

    def _shaping_rates(self, memory: LMMemory) -> Array:
        count, size = memory.directions.shape
        rates = np.minimum(1.5 ** -np.arange(count) / size, _MAX_RATE).astype(memory.mean.dtype)
        return jnp.where(jnp.arange(count) < memory.generation, rates, 0)

    def shape(self, memory: LMMemory, noise: Array) -> Array:
        lengths = memory.deviations * (1 - self._shaping_rates(memory)).prod()
        return along(lengths, noise) * _mix(noise, memory.directions, memory.mixing)

    def whiten(self, memory: LMMemory, steps: Array) -> Array:
        rates, directions = self._shaping_rates(memory), memory.directions
        undoing = -rates / (1 - rates + rates * jnp.square(directions).sum(axis=1))
        steps = steps / along(memory.deviations * (1 - rates).prod(), steps)
        return _mix(steps, directions[::-1], _mixing(directions[::-1], undoing[::-1]))

    def update(self, space: Space, memory: LMMemory, points: Array, fitness: Fitness) -> LMMemory:
        size, count = space.size, len(points)
        constants = cmaes.learning_rates(size, count - count % 2, active=False)
        shift = matmul(constants.weights(fitness.ranks(), space.dtype), memory.noise)
        c_sigma = min(2 * count / size, _MAX_RATE)
        c_c = min(count / size, _MAX_RATE) * 4.0 ** -np.arange(len(memory.directions))[:, None]
        path = cmaes.accumulate(memory.path_sigma, c_sigma, constants.mu_eff, shift)
        growth = jnp.exp(jnp.minimum(c_sigma / 2 * (jnp.square(path).mean() - 1), 1))
        least, greatest = step_limits(space)
        sigma = jnp.clip(memory.sigma * growth, least.min(), greatest.max())
        memory = memory.replace(
            mean=memory.mean + space.geometry.scale * self.shape(memory, shift),
            deviations=jnp.clip(sigma, least, greatest),
            sigma=sigma,
            path_sigma=path,
            directions=cmaes.accumulate(
                memory.directions, c_c.astype(space.dtype), constants.mu_eff, shift[None]
            ),
            generation=memory.generation + 1,
        )
        rates = self._shaping_rates(memory)
        return memory.replace(mixing=_mixing(memory.directions, rates / (1 - rates)))
