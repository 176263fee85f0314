"""What a robust quadratic fit to the latest noisy values says about the shape of the objective."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from evojax_pop.kernels.linalg import matmul

_RIDGE, _REACH = 0.01, 3  # the latter in standard deviations
_RESHAPING = 0.6
_LEAST_FIT = 0.4  # the share of the variance that a fit must explain to count at all


class Advice(NamedTuple):
    """In the coordinates of the fit. With no `trust`, the matrix is the identity."""

    trust: Array
    step: Array  # toward the fit's minimum
    reshaping: Array  # a covariance that is narrower where the fit is steeper


def coefficients(size: int) -> int:
    """How many a quadratic function of `size` variables has."""
    return (size + 1) * (size + 2) // 2


def _fitted(terms: Array, heights: Array, weights: Array) -> tuple[Array, Array]:
    weighted = (terms * weights[:, None]).T
    normal = matmul(weighted, terms)
    ridge = (_RIDGE * jnp.diagonal(normal)).at[0].set(0) + 1e-6
    solution = cho_solve(cho_factor(normal + jnp.diag(ridge)), matmul(weighted, heights))
    return solution, weights * jnp.square(heights - matmul(terms, solution))


def advice(points: Array, values: Array) -> Advice:
    """From whitened `points`, and their `values`, which are infinite where there is none."""
    size, counts = points.shape[1], jnp.isfinite(values) & jnp.isfinite(points).all(axis=1)
    count, ordered = counts.sum(), jnp.sort(jnp.where(counts, values, jnp.inf))
    low, middle = ordered[count // 20], ordered[count // 2]
    counts &= middle > low
    unit = jnp.where(counts.any(), middle, 1) - jnp.where(counts.any(), low, 0)
    heights = jnp.clip(jnp.where(counts, values - jnp.where(counts, low, 0), 0) / unit, -1, 1e6)
    heights = heights.astype(points.dtype)
    points = jnp.where(counts[:, None], jnp.clip(points, -1e3, 1e3), 0)
    count = count.astype(points.dtype)
    i, j = np.triu_indices(size)
    terms = jnp.hstack([jnp.ones_like(points[:, :1]), points, points[:, i] * points[:, j]])

    # High and distant points count less, and then those that the first fit misses widely.
    remoteness = (1 + jnp.maximum(heights, 0)) * (1 + jnp.square(points).mean(axis=1) / 4)
    weights, tiny = jnp.where(counts, remoteness**-2, 0), jnp.finfo(points.dtype).tiny
    misses = _fitted(terms, heights, weights)[1]
    weights /= 1 + misses * count / (3 * misses.sum() + tiny)
    solution, misses = _fitted(terms, heights, weights)
    level = (weights * heights).sum() / (weights.sum() + tiny)
    unexplained = misses.sum() / ((weights * jnp.square(heights - level)).sum() + tiny)
    unexplained *= count / jnp.maximum(count - len(solution), 1)
    is_sound = counts.any() & (count > 1.3 * len(solution)) & jnp.isfinite(solution).all()
    trust = jnp.where(is_sound, jnp.clip(1 - unexplained / (1 - _LEAST_FIT), 0, 1), 0)

    solution = jnp.where(is_sound, solution, 0)
    half = jnp.zeros((size, size), points.dtype).at[i, j].set(solution[size + 1 :])
    curvatures, axes = jnp.linalg.eigh(half + half.T)
    curvatures, norm = jnp.abs(curvatures), jnp.linalg.norm(curvatures) + 1e-12
    step = -matmul(axes, matmul(solution[1 : size + 1], axes) / (curvatures + norm / 100))
    step *= _REACH / jnp.maximum(jnp.linalg.norm(step), _REACH)
    widths = jnp.exp(-_RESHAPING * trust * (curvatures - curvatures.mean()) / norm)
    return Advice(trust, step, matmul(axes * widths[None], axes.T))
