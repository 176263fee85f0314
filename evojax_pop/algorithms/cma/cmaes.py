"""CMA-ES with a full covariance or a diagonal one, and the learning rates that they share."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.distribution import DistributionMemory, step_limits
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.status import Status
from evojax_pop.kernels.branching import rarely, without_waiting
from evojax_pop.kernels.indexing import rows
from evojax_pop.kernels.linalg import (
    cholesky_and_solve,
    diagonal,
    matmul,
    small_matmul,
    weighted_moments,
)
from evojax_pop.support import checks
from evojax_pop.support.structs import static

# The weights, learning rates and evolution paths of the CMA-ES family.
#
# Equation numbers are those of Hansen's tutorial, arXiv:1604.00772 (2016).


class Rates(NamedTuple):
    """The constants of Table 1 for one population size."""

    log_middle: Any
    positive_norm: Any
    negative_norm: Any
    weight_sum: Any
    mu_eff: Any
    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any
    refactor_interval: Any

    def weights(self, ranks: Array, dtype: DTypeLike) -> Array:
        """Each candidate's weight (Eqs. 49 and 53); those of the worse half are negative."""
        if isinstance(self.log_middle, float):  # a fixed population size: look them up
            table = self.log_middle - np.log(np.arange(1, len(ranks) + 1))
            table *= np.where(table > 0, self.positive_norm, self.negative_norm)
            return rows(jnp.asarray(table, dtype), ranks)
        raw = self.log_middle - jnp.log(ranks.astype(dtype) + 1)
        return raw * jnp.where(raw > 0, self.positive_norm, self.negative_norm)


def learning_rates(size: int, pop_size: int, *, active: bool = True, speedup: float = 1.0) -> Rates:
    """Python floats, so that no dimension overflows; `speedup` scales the covariance's rates."""
    n, log_middle = float(size), math.log((pop_size + 1) / 2)
    raw = log_middle - np.log(np.arange(1, pop_size + 1))
    positive, negative = raw[: pop_size // 2], raw[(pop_size + 1) // 2 :]
    mu_eff, mu_eff_negative = (part.sum() ** 2 / (part @ part) for part in (positive, negative))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # Eq. 55
    d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # Eq. 56
    c_1 = speedup * 2 / ((n + 1.3) ** 2 + mu_eff)  # Eq. 57
    # Eq. 58, with the 1/4 of the tutorial's 2023 revision, which keeps it above 0.
    c_mu = min(1 - c_1, speedup * 2 * (0.25 + mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    negative_sum = active * min(  # Eqs. 50-52
        1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
    )
    norms = 1 / positive.sum(), -negative_sum / negative.sum()
    values = log_middle, *norms, 1 - negative_sum, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu
    # C changes slowly in high dimension, so its n^3 factorization can wait.
    return Rates._make([*map(float, values), max(1, int(0.1 / (n * (c_1 + c_mu))))])


def accumulate(path: Array, rate: Any, mu_eff: Any, step: Array) -> Array:
    """An evolution path after one more step (Eqs. 43 and 45)."""
    return (1 - rate) * path + (rate * (2 - rate) * mu_eff) ** 0.5 * step


def _adapt_step_size(constants: Rates, path: Array, generation: Array) -> tuple[Array, Array]:
    """The factor on sigma (Eq. 44), and h_sigma: 0 while the path is too long to learn from."""
    n = float(len(path))
    length = jnp.linalg.norm(path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
    factor = jnp.exp(jnp.minimum(constants.c_sigma / constants.d_sigma * (length - 1), 1))
    fading = jnp.log1p(-jnp.asarray(constants.c_sigma, path.dtype))
    filled = -jnp.expm1(2 * (generation + 1).astype(path.dtype) * fading)
    return factor, (length < (1.4 + 2 / (n + 1)) * jnp.sqrt(filled)).astype(path.dtype)


def covariance_weights(weights: Array, noise: Array) -> Array:
    """Eq. 46: scaled negative weights keep C positive definite."""
    squared_length = jnp.maximum(jnp.square(noise).sum(axis=1), 1e-8)
    return jnp.where(weights < 0, weights * noise.shape[1] / squared_length, weights)


def follow_paths(constants: Rates, memory: Any, shift: Array) -> tuple[Array, Array, Array, Array]:
    """Both paths after a whitened `shift`, the factor on sigma, and that on the old C (Eq. 47)."""
    path_sigma = accumulate(memory.path_sigma, constants.c_sigma, constants.mu_eff, shift)
    growth, h_sigma = _adapt_step_size(constants, path_sigma, memory.generation)
    path_c = accumulate(memory.path_c, constants.c_c, constants.mu_eff, h_sigma * shift)
    lost = (1 - h_sigma) * constants.c_c * (2 - constants.c_c)
    decay = 1 + constants.c_1 * (lost - 1) - constants.c_mu * constants.weight_sum
    return path_sigma, path_c, growth, decay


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
    when rounding hides all differences around a minimum, or when C is too ill-conditioned.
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
        return learning_rates(space.size, self.batch_size(space), active=self.active)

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
        path_sigma, path_c, growth, decay = follow_paths(rates, memory, shift)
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
        if search.lagrangian_state is not None:  # an active constraint flattens a sound search too
            is_narrow = self.deviations(memory).max() < 10 * eps**0.5
            reason = jnp.where(
                is_narrow & lagrangian.is_binding(search.lagrangian_state),
                Status.PRECISION.value,
                reason,
            )
        return jnp.where(is_too_flat, reason, status).astype(jnp.int32)


def moments(weights: Array, noise: Array) -> tuple[Array, Array]:
    """The weighted mean (Eq. 41) and the rank-mu sum (Eq. 47) of the noise."""
    scatter_weights = covariance_weights(weights, noise)
    return weighted_moments(jnp.maximum(weights, 0), scatter_weights, noise)


def _refactor(parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Move `pending` into the factor, and the path into the new coordinates."""
    factor, pending, path = parts
    root, path = cholesky_and_solve(pending, path)
    return small_matmul(root, factor), jnp.eye(len(path), dtype=path.dtype), path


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
        rates = learning_rates(space.size, len(points), active=False, speedup=speedup)
        weights = rates.weights(fitness.ranks(), space.dtype)
        shift = matmul(weights, memory.noise)
        path_sigma, path_c, growth, decay = follow_paths(rates, memory, shift)
        scatter = matmul(weights, jnp.square(memory.noise))
        stretch = jnp.sqrt(jnp.maximum(decay + rates.c_1 * path_c**2 + rates.c_mu * scatter, 1e-8))
        return memory.replace(
            mean=memory.mean + space.geometry.scale * memory.deviations * shift,
            deviations=jnp.clip(memory.deviations * stretch * growth, *step_limits(space)),
            path_sigma=path_sigma,
            path_c=path_c / stretch,
            generation=memory.generation + 1,
        )
