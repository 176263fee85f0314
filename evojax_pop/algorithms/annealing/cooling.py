"""The energy that annealing lowers, and the temperature at which it takes a rise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.annealing.moves import Moves
from evojax_pop.core.fitness import Fitness
from evojax_pop.support.structs import Number, Struct

# The temperature, which is steered so that ever fewer moves go uphill.
#
# The activity is how many of the moves from a point would be taken uphill, for each variable. It
# has no unit, and good schedules cover much the same range of it on all kinds of problem.


# The first activity grows with the sweeps through all moves that a round affords, up to a limit.
_FIRST, _GROWTH = 0.4, 0.75
_MOST_FOR_ITEMS, _MOST_FOR_OTHERS = 1.5, 0.25
_LAST = 0.03  # of the first
_COOLING = 0.92  # of a round; the rest only descends
_EARLIER, _LATER = 25, 2  # the growth of rounds up to the budget, and beyond it
_LEAST_STEPS, _LEAST_SWEEPS = 20, 0.5  # of a round before the last
ENDLESS = 1e9  # steps
_AMPLE_SWEEPS, _FEW_SWEEPS = 150, 8  # for one chain
_WIDEST_TEAM = 0.04  # of all moves; among more, the best one always leads straight back down


class Phase(NamedTuple):
    """What the schedule says of one step."""

    length: Array  # of the round, in steps
    activity: Array
    chains: Array
    is_frozen: Array


def _round(step: Array, planned: Array, least: float) -> tuple[Array, Array]:
    """The first step of the round, and that of the next one.

    Short rounds come first, so that a run which is stopped early has an answer.
    """
    is_planned = step < planned
    growth = jnp.log(jnp.where(is_planned, _EARLIER, _LATER).astype(step.dtype))
    index = jnp.floor(jnp.log(jnp.maximum(step + 0.5, least) / planned) / growth)
    index = jnp.where(is_planned, jnp.minimum(index, -1), index)
    first, following = (planned * jnp.exp(growth * at) for at in (index, index + 1))
    return jnp.where(is_planned & (first < least), 0, first), following


def phase(moves: Moves, steps: Array, batch: int, max_evals: Number | None) -> Phase:
    """The phase after so many steps of a run with this budget."""
    count, step = float(moves.weights.sum()), steps.astype(jnp.float32)
    least = max(_LEAST_STEPS, _LEAST_SWEEPS * count / batch)
    planned = jnp.asarray(least if max_evals is None else max_evals / batch, jnp.float32)
    first, following = _round(step, jnp.where(planned < ENDLESS, planned, least), least)
    length = jnp.maximum(following - first, 1)
    sweeps, cooled = length * (batch / count), (step - first) / (_COOLING * length)
    items = float(moves.layout.is_item[moves.layout.is_heated].mean())
    most = items * _MOST_FOR_ITEMS + (1 - items) * _MOST_FOR_OTHERS
    activity = jnp.minimum(_FIRST * sweeps**_GROWTH, most) * _LAST ** jnp.clip(cooled, 0, 1)
    chains = jnp.clip(batch / (_WIDEST_TEAM * count), sweeps / _AMPLE_SWEEPS, sweeps / _FEW_SWEEPS)
    chains = jnp.clip(0.5 + chains * (1 - cooled), 1, batch).astype(jnp.int32)
    return Phase(length, activity, chains, cooled >= 1)


def odds(rises: Array, temperature: Array) -> Array:
    """The probability that each rise is taken; 0 where there is none."""
    return jnp.where(rises > 0, jnp.exp(-rises / jnp.where(temperature > 0, temperature, 1)), 0)


def steered(
    temperature: Array, now: Phase, moves: Moves, rises: Array, counts: Array, steps: Array
) -> Array:
    """The temperature after moves with these `rises`, each drawn from among `counts` of them.

    It is 0 until a rise is seen, and never grows beyond the rises, where it would not matter.
    """
    variables, batch = int(moves.layout.is_heated.sum()), len(rises)
    expected = now.activity * (variables * batch / float(moves.weights.sum()))  # rises in a step
    # Where rises are taken rarely, each one may change the temperature by only so much.
    rate = jnp.minimum(200 / now.length, 0.3 * expected) + 1 / (steps.astype(jnp.float32) + 2)
    rate = jnp.minimum(rate, 0.3)
    cuts = jnp.minimum(rate * counts / (now.activity * (variables * batch)), 0.3)
    change = rate.astype(rises.dtype) - (cuts.astype(rises.dtype) * odds(rises, temperature)).sum()
    following = jnp.minimum(temperature * jnp.exp(change), jnp.maximum(temperature, rises.max()))
    least = jnp.min(rises, where=rises > 0, initial=jnp.inf)
    first = jnp.where(least < jnp.inf, least * jnp.minimum(expected, 0.5).astype(rises.dtype), 0)
    return jnp.where(now.is_frozen, temperature, jnp.where(temperature > 0, following, first))


_OUTSIDE = 0.7  # the share of the time that chains should spend outside the constraints
_LEAST_MARKUP, _MOST_MARKUP = -8, 20


def _bounded(values: Array) -> Array:
    """So small that a few can be added, with NaN as the greatest."""
    huge = jnp.finfo(values.dtype).max / 16
    return jnp.where(values < huge, jnp.maximum(values, -huge), huge)


def _violation(fitness: Fitness) -> Array:
    violation = fitness.violation if fitness.unrelaxed is None else fitness.unrelaxed
    assert violation is not None
    return _bounded(violation)


def is_finite(fitness: Fitness) -> Array:
    """Whether a change from or to each tells anything of the problem's scale."""
    is_finite = jnp.isfinite(fitness.value)
    return is_finite if fitness.violation is None else is_finite & (fitness.violation < jnp.inf)


class Price(Struct):
    """It rises while chains are outside the constraints, and falls while they are inside.

    So they keep crossing the border, where the best points lie.
    """

    first: Array  # 0 until a move has changed the violation
    markup: Array  # the logarithm of the price over the first one

    def after(
        self, new: Fitness, old: Fitness, counts: Array, record: Fitness, length: Array
    ) -> "Price":
        """After moves from `old` to `new`, in a round of `length` steps."""
        if new.violation is None:
            return self
        pairs = (_bounded(new.value), _bounded(old.value)), (_violation(new), _violation(old))
        gain, miss = (jnp.where(counts, jnp.abs(a - b), 0).max() for a, b in pairs)
        first = jnp.where(miss > 0, jnp.where(gain > 0, gain, 1) / jnp.where(miss > 0, miss, 1), 0)
        aim = jnp.where(_violation(record) == 0, _OUTSIDE, 0).astype(jnp.float32)
        excess = (_violation(old) > 0).mean(dtype=jnp.float32) - aim
        change = (jnp.clip(40 / length, 0.05, 1) * excess).astype(self.markup.dtype)
        markup = jnp.clip(self.markup + change, _LEAST_MARKUP, _MOST_MARKUP)
        is_known = self.first > 0
        return Price(jnp.where(is_known, self.first, first), jnp.where(is_known, markup, 0))

    def change(self, new: Fitness, old: Fitness) -> Array:
        """By how much the energy of `new` lies above that of `old`."""
        change = _bounded(new.value) - _bounded(old.value)
        if new.violation is None:
            return change
        price = _bounded(self.first * jnp.exp(self.markup))
        miss = _violation(new) - _violation(old)
        is_blind = new.is_skipped & old.is_skipped  # with no value to set a price against
        return jnp.where(
            is_blind, _bounded(new.value) * jnp.sign(miss), change + _bounded(price * miss)
        )
