"""CMA-ES for noise, guided by a quadratic fit and by how much it still gains."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular

from evojax_pop.algorithms.cma import cmaes
from evojax_pop.algorithms.cma.cmaes import CMAES, CMAMemory
from evojax_pop.algorithms.gaussian.distribution import around, step_limits
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.default.averaging import Averaging, AveragingMemory, even_weights
from evojax_pop.kernels import random
from evojax_pop.kernels.linalg import matmul, weighted_moments
from evojax_pop.support.structs import Number, Struct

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


def fitted_advice(points: Array, values: Array) -> Advice:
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


_MOST_FITTED, _MOST_SAMPLES = 16, 1024  # variables, and the latest samples
_LAG = 8  # generations
_CLEAR_GAIN, _NO_GAIN = 0.8, 0.55
_TAIL = 0.2


class Recent(Struct):
    """The samples for the fit, and the noise that leads to its minimum, or else zeros."""

    samples: Array
    values: Array
    hint: Array


class NoisyCMAMemory(CMAMemory, AveragingMemory):
    medians: Array  # of the last generations' values
    gain: Array  # the recent share of the values below the oldest of those
    recent: Recent | None


class NoisyCMAES(Averaging, CMAES):
    """CMA-ES whose mean also steps away from the worse half once noise hides its gains.

    The best ranks alone would favor the places with the most noise. With few real variables, a
    quadratic fit to the latest values reshapes the covariance, and its minimum is a candidate.
    """

    sigma: Number = 0.2

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> NoisyCMAMemory:
        unknown = lambda count: jnp.full(count, jnp.inf, fitness.value.dtype)
        recent = None
        if space.size <= _MOST_FITTED and space.is_continuous:
            room = max(4 * coefficients(space.size), 60, 2 * len(fitness))
            samples = jnp.broadcast_to(mean, (min(room, _MOST_SAMPLES), space.size))
            recent = Recent(samples, unknown(len(samples)), jnp.zeros_like(mean))
        return NoisyCMAMemory(
            **vars(super().start_at(space, mean, fitness)),
            average=mean,
            spread=jnp.zeros((), fitness.value.dtype),
            medians=unknown(_LAG),
            gain=jnp.ones((), space.dtype),
            recent=recent,
        )

    def sample(
        self, key: Array, space: Space, memory: NoisyCMAMemory
    ) -> tuple[NoisyCMAMemory, Array]:
        noise = random.normal(key, (self.batch_size(space), space.size), space.dtype)
        if memory.recent is not None:
            hint = memory.recent.hint
            noise = jnp.where(
                (jnp.arange(len(noise)) == 0)[:, None] & hint.any(), hint[None], noise
            )
        return memory.replace(noise=noise), around(space, memory.mean, self.shape(memory, noise))

    def update(  # type: ignore[override]
        self, space: Space, memory: NoisyCMAMemory, points: Array, fitness: Fitness
    ) -> NoisyCMAMemory:
        ranks, values, rates = fitness.ranks(), fitness.value, self._rates(space)
        share = (values < memory.medians[-1]).mean(dtype=space.dtype)
        gain = memory.gain + 0.3 * (share - memory.gain)
        blend = jnp.clip((_CLEAR_GAIN - gain) / (_CLEAR_GAIN - _NO_GAIN), 0, 1) / 2
        usual = rates.weights(ranks, space.dtype)
        weights = (1 - blend) * jnp.maximum(usual, 0) + 0.7 * blend * even_weights(
            ranks, space.dtype
        )
        sums = weighted_moments(
            weights, cmaes.covariance_weights(usual, memory.noise), memory.noise
        )
        rates = rates._replace(mu_eff=1 / jnp.square(weights).sum())
        new = self._learn(space, memory, rates, *sums)
        assert isinstance(new, NoisyCMAMemory)
        if new.recent is not None:
            new = self._advised(space, new, new.recent, points, fitness)
        median = jnp.where(ranks == (len(ranks) - 1) // 2, values, 0).sum()
        median = jnp.where(jnp.isnan(median), jnp.inf, median)
        # While the search clearly gains, its earlier means are of no use.
        pace = 1 / (_TAIL * new.generation.astype(space.dtype)) + jnp.maximum(2 * gain - 1, 0) ** 2
        return new.replace(
            average=memory.averaged(new.mean, pace),
            medians=jnp.concatenate([median[None], memory.medians[:-1]]),
            gain=gain,
        )

    def _advised(
        self, space: Space, memory: NoisyCMAMemory, recent: Recent, points: Array, fitness: Fitness
    ) -> NoisyCMAMemory:
        newest = lambda new, old: jnp.concatenate([new, old])[: len(old)]
        values = jnp.where(jnp.isnan(fitness.value), jnp.inf, fitness.value)
        if fitness.violation is not None:
            values = jnp.where(fitness.violation > 0, jnp.inf, values)
        samples, values = newest(points, recent.samples), newest(values, recent.values)
        places = self.whiten(memory, self.steps_to(space, memory.mean, samples))
        advice = fitted_advice(places, values)
        root = jnp.linalg.cholesky(advice.reshaping)
        factor = matmul(root.T, memory.factor)
        deviations = jnp.linalg.norm(factor, axis=0)
        factor *= (jnp.clip(deviations, *step_limits(space)) / deviations)[None]
        hint = jnp.where(advice.trust > 0, solve_triangular(root, advice.step, lower=True), 0)
        return memory.replace(factor=factor, recent=Recent(samples, values, hint))
