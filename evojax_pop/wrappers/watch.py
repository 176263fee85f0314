"""Notices when one search has nothing more to give."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.control import select
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.struct import Struct

_HOPELESS = 1e-2


class Watch(Struct):
    """Sums up the best value of each batch over windows of steps.

    Every test compares values with values, so none depends on the objective's scale or offset.
    """

    best: Fitness
    steps: Array
    low: Array
    high: Array
    total: Array
    lowest_total: Array
    last_gain: Array

    @classmethod
    def start(cls, fitness: Fitness) -> "Watch":
        """A watch that has seen nothing; `fitness` shows the kind of values."""
        zero, never = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, fitness.value.dtype)
        return cls(fitness.unevaluated(), zero, never, -never, jnp.zeros_like(never), never, zero)

    def see(
        self, fitness: Fitness, record: Fitness, window: Array, patience: Array
    ) -> tuple["Watch", Array]:
        """The watch after one more batch, and whether the search is spent.

        It is spent when the values of a window are level to rounding, or vary far less than they
        lag behind the `record` of all searches; or when nothing has improved in `patience` steps.
        """
        leader, steps = fitness[fitness.argbest()], self.steps + 1
        is_gain = leader.better_than(self.best)
        best = select(is_gain, leader, self.best)
        value, lag = leader.value, best.value - record.value
        if leader.violation is not None:
            value = jnp.where(leader.violation > 0, leader.violation, value)
            lag = jnp.where((leader.violation > 0) | (record.violation != 0), 0, lag)
        low, high = jnp.minimum(self.low, value), jnp.maximum(self.high, value)
        total, is_over = self.total + value, steps % window == 0
        rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(low)
        is_level = is_over & (high - low <= jnp.fmax(rounding, _HOPELESS * lag))
        is_lowest = is_over & (total < self.lowest_total)
        last_gain = jnp.where(is_gain | is_lowest, steps, self.last_gain)
        fresh = Watch.start(fitness)
        sums = select(is_over, (fresh.low, fresh.high, fresh.total), (low, high, total))
        lowest_total = jnp.where(is_lowest, total, self.lowest_total)
        watch = Watch(best, steps, *sums, lowest_total, last_gain)
        return watch, is_level | (is_over & (steps - last_gain >= patience))
