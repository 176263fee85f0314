"""How `LowRankES` finds its noise and its steps: from the leaves' sizes and the pairs' ranks.

The difference within a pair shows the slope, and its sum the curvature. The pair that is the mean
itself shows how much the noise costs, and whether one point's values vary.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.perturbations import is_matrix
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.sums import mean_where
from evojax_pop.support.structs import Struct

_LEAST_WITH_A_CENTER, _LEAST_TO_HOLD_BACK = 6, 16  # members
_LEAST_VECTOR = 0.1  # its unit, in a model with matrices
# Widths, in units of a leaf: the first, and the widest in general, on a plateau and with no value.
_FIRST, _WIDEST, _ON_A_PLATEAU, _WHEN_LOST = 0.05, 0.3, 2.0, 30.0
_LEAD = 1.3  # of the mean over the members that the width aims at, in their standard deviations
_STRAIGHT = 0.1  # the bend below which the objective counts as a plain slope
_STRIDE, _LONGEST = 2.3, 20.0  # steps along the gradient, in widths: at a bend of 1, and at most
_PATIENCE = 60  # steps without a trend, after which the steps are half as long
_RANK_OF_A_DRAW = 0.5 / math.sqrt(math.pi)  # the mean of a normal draw times its centered rank


def pair_signs(count: int) -> np.ndarray:
    """For each row, 1 or -1; and 0 in the pair that is the mean itself."""
    rows = np.arange(count)
    return np.where((rows < 2) & (count >= _LEAST_WITH_A_CENTER), 0, 1 - 2 * (rows % 2))


def centered_ranks(fitness: Fitness, dtype: Any) -> Array:
    """From -1/2 for the best to 1/2. Equal values share their rank, and so teach nothing."""
    last, twice = len(fitness) - 1, fitness.ranks() + fitness[::-1].ranks()[::-1]
    return (twice - last).astype(dtype) / (2 * last)


def leaf_units(leaves: Sequence[Array], scales: Sequence[Any]) -> list[Array]:
    """How large each leaf of a model is taken to be, as a multiple of its scale."""
    has_matrices = any(is_matrix(leaf.shape) for leaf in leaves)

    def unit(leaf: Array, scale: Any) -> Array:
        if not has_matrices or not leaf.size:
            return jnp.ones((), leaf.dtype)
        least = 0.5 / math.sqrt(max(leaf.shape)) if is_matrix(leaf.shape) else _LEAST_VECTOR
        size = jnp.clip(jnp.sqrt(jnp.square(leaf).mean()), least, 1e15)
        return jnp.where(jnp.max(scale) == 1, size, 1)

    return list(map(unit, leaves, scales))


class Trend(Struct):
    """A running value, with fading sums of the gains on it and of their sizes."""

    level: Array
    gains: Array
    sizes: Array
    count: Array

    def after(self, value: Array) -> "Trend":
        """With one more value, if that is finite."""
        count, gain = self.count + 1, jnp.where(self.count > 0, self.level - value, 0)
        level = value + (1 - jnp.maximum(1 / count, 0.1)) * gain
        new = Trend(level, 0.95 * self.gains + gain, 0.95 * self.sizes + abs(gain), count)
        return select(jnp.isfinite(level + new.sizes), new, self)

    @property
    def steadiness(self) -> Array:
        """Near 1 while the values keep falling, near -1 while they rise, and near 0 in noise."""
        share = self.gains / jnp.where(self.sizes > 0, self.sizes, 1)
        return share**3 * jnp.minimum(self.count / 20, 1)


class Pace(Struct):
    """The width of the noise, in units of each leaf, and what it takes to size a step.

    Attributes:
        slope: The recent variance of the pairs' differences in rank.
        curvature: That of their sums.
        noise: That of the mean's own rank, as a share of all members'.
        damping: A factor on the steps, which falls while there is no trend.
    """

    width: Array
    slope: Array
    curvature: Array
    noise: Array
    damping: Array
    trend: Trend
    generation: Array

    @classmethod
    def start(cls, dtype: Any, blank: Fitness) -> "Pace":
        """Before the first step."""
        numbers, trend = jnp.array([_FIRST, 0, 0, 0, 1], dtype), jnp.zeros(4, blank.value.dtype)
        return cls(*numbers, Trend(*trend), jnp.zeros((), jnp.int32))  # type: ignore[call-arg]

    def after(self, ranks: Array, values: Array, size: int) -> tuple["Pace", Array]:
        """The pace after a batch in `size` variables; and the rate for its mean of rank x noise."""
        count, is_finite = len(ranks), jnp.isfinite(values)
        first = 2 * (count >= _LEAST_WITH_A_CENTER)
        plus, minus = ranks[first : count // 2 * 2].reshape(-1, 2).T
        trend = self.trend.after(mean_where(values[: first or None], is_finite[: first or None]))
        change = (
            0.1 * trend.steadiness.astype(ranks.dtype) - jnp.minimum(self.damping, 1) / _PATIENCE
        )
        own = self.replace(
            slope=0.7 * self.slope + 0.3 * jnp.square(plus - minus).mean(),
            curvature=0.7 * self.curvature + 0.3 * jnp.var(plus + minus),
            damping=jnp.clip(self.damping * jnp.exp(change), 1e-6, 1.5),
            trend=trend,
            generation=self.generation + 1,
        )
        if not first:
            rate = own._rate(len(plus), size)
            return own.replace(width=2 * _FIRST * jnp.minimum(own.damping, 1)), rate
        own = own.replace(noise=0.95 * self.noise + 0.3 * jnp.square(ranks[0] - ranks[1]))
        lead = draws.normal_quantile(-ranks[:2].sum() * (count - 1) / count)
        rate = own._rate(len(plus) / (1 + jnp.maximum(lead, 0)), size)
        if count >= _LEAST_TO_HOLD_BACK:  # a pretrained model may beat all that the noise finds
            rate *= jnp.where(ranks[:2].max() < 1.5 / (count - 1) - 0.5, 0.2, 1)
        aim = min(_LEAD, 0.65 * NormalDist().inv_cdf(1 - 1 / count))
        widest = jnp.where(
            ranks.any(), own._widest, jnp.where(is_finite.any(), _ON_A_PLATEAU, _WHEN_LOST)
        )
        width = self.width * jnp.exp(0.2 * (aim - lead))
        return own.replace(
            width=jnp.clip(width, 1e-12, jnp.maximum(widest, 0.8 * self.width))
        ), rate

    @property
    def _bend(self) -> Array:
        return jnp.sqrt(self.curvature / jnp.maximum(self.slope, 1e-12))

    @property
    def _widest(self) -> Array:
        """Noise in the values hides what close points would show."""
        usual = _WIDEST * jnp.minimum(self.damping, 1) ** 0.35 * (1 + 2 * self.noise)
        return jnp.where(self._bend < _STRAIGHT, 1e12, usual)

    def _rate(self, pairs: Any, size: int) -> Array:
        """Curvature along the gradient limits a step, and so does the error of few pairs."""
        bend = self._bend / (1 + 9 * self.noise)
        length = 1 / (bend / _STRIDE + 1 / pairs + 1 / size + 1 / _LONGEST)
        return length * self.damping / _RANK_OF_A_DRAW
