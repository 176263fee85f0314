"""CMA-ES with a diagonal covariance."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.cma import cma_rates
from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, step_limits
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.linalg import matmul


class SepMemory(DistributionMemory):
    deviations: Array  # sigma sqrt(diag(C))
    path_sigma: Array
    path_c: Array  # p_c / sqrt(diag(C))
    noise: Array
    generation: Array


class SepCMAES(SelfScaling):
    """Separable CMA-ES: time and state are linear in n, and correlations are not learnt.

    The updates are those of `CMAES` without negative weights, on the diagonal of C alone, with
    c_1 and c_mu multiplied by (n + 2) / 3:

        C_jj <- (1 - c_1 - c_mu) C_jj + c_1 p_c[j]^2 + c_mu sum(w_i y_i[j]^2)

    Args:
        pop_size: By default 4 + 3 ln n.
        sigma: The first step size, as a multiple of the space's scale.
        tolerance: Converged once all standard deviations are below this multiple of the scale.

    Example:
        >>> problem = ep.problems.ellipsoid(30)
        >>> bool(ep.minimize(problem, problem.space, ep.SepCMAES(), max_evals=15_000).fun < 1e-6)
        True

    Reference: Ros and Hansen (2008), A Simple Modification in CMA-ES Achieving Linear Time and
    Space Complexity.
    """

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> SepMemory:
        zeros, noise = jnp.zeros_like(mean), jnp.zeros((len(fitness), space.size), space.dtype)
        deviations = jnp.clip(self.sigma, *step_limits(space))
        return SepMemory(mean, deviations, zeros, zeros, noise, jnp.zeros((), jnp.int32))

    def update(self, space: Space, memory: SepMemory, points: Array, fitness: Fitness) -> SepMemory:
        speedup = (space.size + 2) / 3
        rates = cma_rates.rates(space.size, len(points), active=False, speedup=speedup)
        weights = rates.weights(fitness.ranks(), space.dtype)
        shift = matmul(weights, memory.noise)
        path_sigma, path_c, growth, decay = cma_rates.follow_paths(rates, memory, shift)
        scatter = matmul(weights, jnp.square(memory.noise))
        stretch = jnp.sqrt(jnp.maximum(decay + rates.c_1 * path_c**2 + rates.c_mu * scatter, 1e-8))
        return memory.replace(
            mean=memory.mean + space.geometry.scale * memory.deviations * shift,
            deviations=jnp.clip(memory.deviations * stretch * growth, *step_limits(space)),
            path_sigma=path_sigma,
            path_c=path_c / stretch,
            generation=memory.generation + 1,
        )
