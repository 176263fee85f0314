"""An augmented Lagrangian that tunes itself from the batches of a distribution.

With a multiplier m and a penalty p for each constraint c, points are ranked by

    f + sum(m d + p d^2 / 2),  d = c - clip(c + m / p, lower, upper)

which is smooth at the optimum once m is right (Rockafellar, 1974). As in Atamna, Auger and Hansen
(2017), m and p adapt in every generation. Here they go by the lag, which is d at the batch's mean,
and by the batch's spread. So the distribution's mean is never evaluated, and no scale matters.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.core.fitness import Fitness

_DAMPING = 12  # generations over which a multiplier takes one full step
_REACH = 3  # the largest lag that counts in that step, in spreads
_STUCK, _FAR = 0.9, 1.5  # the lasting lags, in spreads, above which the penalty grows and leaps
_FIRST_PENALTY, _GROWTH, _DECAY = 3, 0.3, 0.1
_HUGE = 1e9  # in units; its fourth power is finite in float32


class _State(NamedTuple):
    """A number for each constraint. All are in the two units, which are 0 until they are known."""

    unit: Array
    value_unit: Array
    multiplier: Array
    penalty: Array
    margin: Array  # the recent spread
    drift: Array  # the recent lag, in spreads

    def misses(self, values: Array, limits: tuple[Array, Array]) -> Array:
        """d, for rows of values. On k limits only one sample in 2^k is feasible: hence a margin."""
        margin = jnp.minimum(self.margin, (limits[1] - limits[0]) / 2)
        shifted = values + (self.multiplier / self.penalty)[None]
        return values - jnp.clip(shifted, (limits[0] + margin)[None], (limits[1] - margin)[None])

    def after(self, lag: Array, spread: Array, pull: Array, is_slack: Array, size: int) -> "_State":
        """The state for the next generation in `size` dimensions.

        `pull` is the spread of the objective, and `is_slack` asks for a greater penalty.
        """
        tiny = jnp.finfo(spread.dtype).tiny
        ratio = lag / jnp.maximum(spread, tiny)
        felt = jnp.clip(ratio, -_REACH, _REACH)  # a long way to go must not wind the multiplier up
        step = self.penalty * jnp.where(spread > 0, felt * spread, lag) / _DAMPING
        drift = self.drift + 0.35 * (felt - self.drift)
        haste = (1 + 0.4 * jnp.log(jnp.clip(jnp.abs(ratio) / _REACH, 1, 100))) / math.sqrt(size)
        growth = jnp.where(
            (jnp.abs(drift) > _STUCK) | is_slack, _GROWTH, jnp.where(lag == 0, 0, -_DECAY)
        )
        pace = jnp.where(self.margin == 0, 1, jnp.where(spread > self.margin, 0.05, 0.3))
        # Far outside, the penalty must outweigh the objective before the distribution collapses.
        lacking = jnp.maximum(pull - jnp.abs(self.multiplier) * spread, 0)
        least = jnp.minimum(lacking / jnp.maximum(jnp.abs(lag) * spread, tiny), 100 * self.penalty)
        least = jnp.where(jnp.abs(drift) > _FAR, least, 0)
        penalty = jnp.maximum(self.penalty * jnp.exp(haste * growth), least)
        return self._replace(
            multiplier=self.multiplier + step,
            penalty=jnp.clip(penalty, 1 / _HUGE, _HUGE**2),
            margin=self.margin + pace * (spread - self.margin),
            drift=drift,
        )


def first_state(blank: Fitness) -> Array:
    """The state before any batch."""
    values = Ranges.of(blank).values
    return wiped(jnp.zeros_like(values, shape=(1, values.shape[-1])))


def wiped(table: Array) -> Array:
    """A state for the same constraints that has learnt nothing."""
    zeros = jnp.zeros_like(table[0])
    return jnp.stack(_State(zeros, zeros, zeros, zeros + _FIRST_PENALTY, zeros, zeros))


def is_binding(table: Array) -> Array:
    """Whether any constraint pushes."""
    state = _State(*table)
    return (
        jnp.abs(state.multiplier) > jnp.maximum(0.01 * state.penalty * state.margin, 1e-6)
    ).any()


def _moments(values: Array, counts: Array) -> tuple[Array, Array]:
    """The mean and the mean absolute deviation of each column, over the entries that count."""
    weights = counts.astype(values.dtype)
    weights /= jnp.maximum(weights.sum(axis=0, keepdims=True), 1)
    average = lambda rows: (weights * jnp.where(counts, rows, 0)).sum(axis=0)
    mean = average(values)
    return mean, average(jnp.abs(values - mean[None]))


def _unit(known: Array, values: Array, counts: Array) -> Array:
    mean, spread = _moments(values, counts)
    # A spread of mere rounding, as around a constant, is no unit.
    least = 100 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    return jnp.where(known > 0, known, jnp.maximum(spread, least))


def judged(table: Array, fitness: Fitness, size: int) -> tuple[Fitness, tuple[Array, Array]]:
    """The fitness to rank by; and the state for a new generation, and for more of this one."""
    assert fitness.violation is not None
    state, ranges = _State(*table), Ranges.of(fitness)
    is_usable = jnp.isfinite(fitness.value) & (ranges.misses < jnp.inf).all(axis=1)
    counts = is_usable[:, None] & jnp.isfinite(ranges.values)
    state = state._replace(
        unit=_unit(state.unit, ranges.values, counts),
        value_unit=_unit(state.value_unit, fitness.value[:, None], is_usable[:, None]),
    )
    unit, value_unit = (jnp.where(each > 0, each, 1) for each in state[:2])
    values = jnp.clip(jnp.nan_to_num(ranges.values / unit[None]), -_HUGE, _HUGE)
    limits = ranges.lower[0] / unit, ranges.upper[0] / unit
    misses = state.misses(values, limits)
    terms = misses * (state.multiplier[None] + state.penalty[None] * misses / 2)
    merit = fitness.value + jnp.where(is_usable, value_unit[0] * terms.sum(axis=1), 0)
    violation = jnp.where(is_usable, 0, fitness.violation)
    ranked = Fitness(merit, violation, None if fitness.unrelaxed is None else violation)

    mean, spread = _moments(values, counts)
    # Once rounding hides the penalties, only greater ones draw the samples into an equality's band.
    level, variation = _moments(merit[:, None], is_usable[:, None])
    is_slack = variation < 10 * jnp.finfo(merit.dtype).eps * jnp.abs(level)
    is_slack &= (ranges.misses > 0).all(axis=0)
    pull = _moments(fitness.value[:, None], is_usable[:, None])[1] / value_unit
    learnt = state.after(state.misses(mean[None], limits)[0], spread, pull, is_slack, size)
    kept = jnp.stack(state)
    return ranked, (jnp.where(counts.any(axis=0)[None], jnp.stack(learnt), kept), kept)
