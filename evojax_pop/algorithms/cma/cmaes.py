"""The covariance matrix adaptation evolution strategy."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from evojax_pop.algorithms.cma import cma_rates
from evojax_pop.algorithms.cma.cma_rates import Rates
from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, step_limits
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.status import Status
from evojax_pop.kernels.branching import rarely, without_waiting
from evojax_pop.kernels.linalg import (
    cholesky_and_solve,
    diagonal,
    matmul,
    small_matmul,
    weighted_moments,
)
from evojax_pop.support import checks
from evojax_pop.support.structs import static

_MAX_SIZE = 16_384
_SMALL = 128  # variables, whose factorization is one short kernel


class CMAMemory(DistributionMemory):
    """With `factor` = A^T, the tutorial's sigma^2 C is A `pending` A^T and sigma p_c is A `path_c`.

    The transpose is kept because rows of noise multiply it fastest.
    """

    factor: Array
    pending: Array | None  # None stands for the identity
    path_sigma: Array
    path_c: Array
    noise: Array
    generation: Array


class CMAES(SelfScaling):
    """CMA-ES with negative weights and cumulative step-size control.

        x_i   = m + sigma y_i,  y_i = A z_i,  z_i ~ N(0, I),  A A^T = C
        m     <- m + sigma sum(w_i y_i, over the better half)
        C     <- (1 - c_1 - c_mu sum(w)) C + c_1 p_c p_c^T + c_mu sum(w_i y_i y_i^T)
        sigma <- sigma exp(c_sigma / d_sigma (|p_sigma| / E|N(0, I)| - 1))

    A is the Cholesky factor of C, and p_sigma sums the z_i. C itself is never formed: each
    update is factored in the coordinates of A, where it is close to the identity, so float32
    can learn condition numbers far above 1e7.

    A run that is not limited by `generations` alone ends when the steps fall below `tolerance`,
    when rounding hides all differences around a bottom, or when C is too ill-conditioned.
    `Restart` goes on from there.

    Args:
        pop_size: By default 4 + 3 ln n.
        sigma: The first step size, as a multiple of the space's scale.
        tolerance: Converged once all standard deviations are below this multiple of the scale.
        active: Use negative weights for the worse half.

    Example:
        >>> problem = ep.problems.rosenbrock(4)
        >>> bool(ep.minimize(problem, problem.space, ep.CMAES(), max_evals=5000).fun < 1e-6)
        True

    Reference: Hansen (2016), arXiv:1604.00772; Krause, Arbones and Igel (2016) for the factor.
    """

    active: bool = static(True)

    _stray_weight: ClassVar[float] = 0.3  # or C would grow along that line without end

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag(self, "active", self.active)

    def check(self, space: Space) -> None:
        super().check(space)
        if space.size > _MAX_SIZE:
            raise ValueError(
                f"CMAES keeps n x n matrices, of {space.size**2 * space.dtype.itemsize / 1e9:.0f} "
                f"GB each for n = {space.size}; its limit is n = {_MAX_SIZE}. Use ep.SepCMAES or "
                "ep.LMMAES."
            )

    def _rates(self, space: Space) -> Rates:
        return cma_rates.rates(space.size, self.batch_size(space), active=self.active)

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> CMAMemory:
        identity, zeros = jnp.eye(space.size, dtype=space.dtype), jnp.zeros_like(mean)
        return CMAMemory(
            mean=mean,
            factor=identity * jnp.clip(self.sigma, *step_limits(space))[:, None],
            pending=identity if self._rates(space).refactor_interval > 1 else None,
            path_sigma=zeros,
            path_c=zeros,
            noise=jnp.zeros((len(fitness), space.size), space.dtype),
            generation=jnp.zeros((), jnp.int32),
        )

    def shape(self, memory: CMAMemory, noise: Array) -> Array:
        return small_matmul(noise, memory.factor)

    def deviations(self, memory: CMAMemory) -> Array:
        return jnp.linalg.norm(memory.factor, axis=0)

    def whiten(self, memory: CMAMemory, steps: Array) -> Array:
        return solve_triangular(memory.factor.T, steps.T, lower=True).T

    def update(self, space: Space, memory: CMAMemory, points: Array, fitness: Fitness) -> CMAMemory:
        rates = self._rates(space)
        weights = rates.weights(fitness.ranks(), space.dtype)
        return self._learn(space, memory, rates, *moments(weights, memory.noise))

    def _learn(
        self, space: Space, memory: CMAMemory, rates: Rates, shift: Array, scatter: Array
    ) -> CMAMemory:
        """One generation of the tutorial's Figure 6, in the coordinates of the factor."""
        mean = memory.mean + space.geometry.scale * matmul(shift, memory.factor)  # Eq. 42
        path_sigma, path_c, growth, decay = cma_rates.follow_paths(rates, memory, shift)
        old = jnp.eye(space.size, dtype=space.dtype) if memory.pending is None else memory.pending
        pending = (  # Eq. 47
            decay * old + rates.c_1 * jnp.outer(path_c, path_c) + rates.c_mu * scatter
        )
        generation = memory.generation + 1
        parts = memory.factor, pending, path_c
        if memory.pending is None:
            factor, _, path_c = _refactor(parts)
        else:
            is_due = generation % rates.refactor_interval == 0
            when_due = without_waiting if space.size <= _SMALL else rarely
            factor, pending, path_c = when_due(is_due, _refactor, parts)
        deviations = jnp.linalg.norm(factor, axis=0)
        allowed = jnp.clip(growth * deviations, *step_limits(space))
        return memory.replace(
            mean=mean,
            factor=factor * (allowed / deviations)[None],
            pending=None if memory.pending is None else pending,
            path_sigma=path_sigma,
            path_c=path_c,
            generation=generation,
        )

    def verdict(self, space: Space, search: Search) -> Array:
        memory, status = search.memory, super().verdict(space, search)
        # A diagonal entry is the spread left in one coordinate once the earlier ones are fixed.
        flatness = (diagonal(memory.factor) / self.deviations(memory)).min()
        eps, has_run_out = jnp.finfo(space.dtype).eps, status == Status.PRECISION.value
        is_too_flat = jnp.where(
            has_run_out, flatness < eps**0.5, (status == 0) & (flatness < eps**0.9)
        )
        reason = jnp.asarray(Status.ILL_CONDITIONED.value)
        if search.ledger is not None:  # an active constraint flattens a sound search too
            is_narrow = self.deviations(memory).max() < 10 * eps**0.5
            reason = jnp.where(
                is_narrow & lagrangian.is_binding(search.ledger), Status.PRECISION.value, reason
            )
        return jnp.where(is_too_flat, reason, status).astype(jnp.int32)


def moments(weights: Array, noise: Array) -> tuple[Array, Array]:
    """The weighted mean (Eq. 41) and the rank-mu sum (Eq. 47) of the noise."""
    scatter_weights = cma_rates.covariance_weights(weights, noise)
    return weighted_moments(jnp.maximum(weights, 0), scatter_weights, noise)


def _refactor(parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Move `pending` into the factor, and the path into the new coordinates."""
    factor, pending, path = parts
    root, path = cholesky_and_solve(pending, path)
    return small_matmul(root, factor), jnp.eye(len(path), dtype=path.dtype), path
