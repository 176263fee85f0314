"""What a chain lowers: the value, plus a price for the violation."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.support.structs import Struct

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
