"""The weights, learning rates and evolution paths of the CMA-ES family.

Equation numbers are those of Hansen's tutorial, arXiv:1604.00772 (2016).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels.indexing import rows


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

    def weights(self, ranks: Array, dtype: Any) -> Array:
        """Each candidate's weight (Eqs. 49 and 53); those of the worse half are negative."""
        if isinstance(self.log_middle, float):  # a fixed population size: look them up
            table = self.log_middle - np.log(np.arange(1, len(ranks) + 1))
            table *= np.where(table > 0, self.positive_norm, self.negative_norm)
            return rows(jnp.asarray(table, dtype), ranks)
        raw = self.log_middle - jnp.log(ranks.astype(dtype) + 1)
        return raw * jnp.where(raw > 0, self.positive_norm, self.negative_norm)


def rates(size: int, pop_size: int, *, active: bool = True, speedup: float = 1.0) -> Rates:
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
