"""Notices when one search has nothing more to give."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels.branching import select
from evojax_pop.support.structs import Struct

_HOPELESS = 0.05  # the range of a window's values, as a share of their lag behind the record
_REAL_GAIN = 0.01  # a gain, as a share of the distance from the record


class Watch(Struct):
    """Sums up the best value of each batch over windows of steps.

    Every test compares values with values, so none depends on the objective's scale or offset.
    """

    best: Fitness
    steps: Array
    window: Array  # the least, the greatest and the sum of this window's values
    marks: Array  # the least value, the mean and the range when each last made progress
    last_progress: Array

    @classmethod
    def start(cls, fitness: Fitness) -> "Watch":
        """A watch that has seen nothing; `fitness` shows the kind of values."""
        zero, dtype = jnp.zeros((), jnp.int32), fitness.value.dtype
        window = jnp.array([jnp.inf, -jnp.inf, 0], dtype)
        return cls(fitness.plain().unevaluated(), zero, window, jnp.full(3, jnp.inf, dtype), zero)

    def see(
        self, fitness: Fitness, record: Fitness, length: Any, patience: Any
    ) -> tuple["Watch", Array]:
        """The watch after one more batch, and whether the search is spent.

        `record` is the best of the earlier searches. This one is spent when the values of a
        window of `length` steps are level to rounding, or vary far less than they lag behind the
        record; or when they have neither fallen nor drawn together in `patience` steps.
        """
        leader, steps = fitness.plain()[fitness.argbest()], self.steps + 1
        best = select(leader.better_than(self.best), leader, self.best)
        value, lag, marks = leader.value, best.value - record.value, self.marks
        if leader.violation is not None and best.violation is not None:
            value = jnp.where(leader.violation > 0, leader.violation, value)
            lag = jnp.where((best.violation > 0) | (record.violation != 0), 0, lag)
            marks = jnp.where((best.violation == 0) & (self.best.violation != 0), jnp.inf, marks)
        lag = jnp.where(jnp.isfinite(lag), lag, 0)
        low, high = jnp.minimum(self.window[0], value), jnp.maximum(self.window[1], value)
        total, is_over = self.window[2] + value, steps % length == 0

        current, gain = _three(low, total / length, high - low), _REAL_GAIN * jnp.abs(lag)
        has_progressed = is_over & (current < jnp.where(np.arange(3) < 2, marks - gain, marks / 10))
        last_progress = jnp.where(has_progressed.any(), steps, self.last_progress)
        window = jnp.where(is_over, Watch.start(fitness).window, _three(low, high, total))
        watch = Watch(best, steps, window, jnp.where(has_progressed, current, marks), last_progress)

        rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(low)
        is_level = high - low <= jnp.maximum(rounding, _HOPELESS * lag)
        return watch, is_over & (is_level | (steps - last_progress >= patience))


def _three(first: Array, second: Array, third: Array) -> Array:
    """Stacked by a choice, which needs no kernel of its own."""
    place = jnp.arange(3)
    return jnp.where(place == 0, first, jnp.where(place == 1, second, third))
