"""Distinguishes convergence from stagnation by a restart, for an algorithm that ends by itself.

Once rounding hides the differences between values, a search can learn no more. That happens at a
minimum, but also in a narrow valley, above all where it meets a bound, and the two look alike from
within. So a second search begins nearby, with wider steps. At a minimum it finds the same value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import Search, State
from evojax_pop.core.status import Status
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.kernels.linalg import mean_where
from evojax_pop.support.structs import Struct

# In roundings of the value: a gain, a level batch, the roughest that may still be rounding alone,
# and the gap between two searches that agree.
_GAIN, _LEVEL, _ROUGH, _AGREEMENT = 2, 16, 4096, 64
_JITTERS = 10  # two searches also agree within so many of the jitters at their ends
_MOST_MISSES = 3
_OTHER_BASIN = 0.1  # a gap above this share of a search's whole descent is not that of a stall


class _Descent(NamedTuple):
    """What one search has seen of the feasible values."""

    top: Array  # the mean of its first batch
    best: Array  # as of the last gain
    waited: Array  # the steps since then
    leader: Array  # the best of the last batch
    jitter: Array  # how much that has lately changed from one batch to the next

    @classmethod
    def start(cls, like: Array) -> "_Descent":
        zero = jnp.zeros_like(like)
        return cls(zero + jnp.inf, zero + jnp.inf, zero, zero + jnp.inf, zero)

    def after(self, leader: Array, mean: Array, window: int) -> "_Descent":
        is_gain = leader + _GAIN * _rounding(leader) < self.best
        change, faded = jnp.abs(leader - self.leader), self.jitter * 0.1 ** (2 / window)
        return _Descent(
            top=jnp.where(self.top < jnp.inf, self.top, mean),
            best=jnp.where(is_gain, leader, self.best),
            waited=jnp.where(is_gain, 0, self.waited + 1),
            leader=jnp.where(leader < jnp.inf, leader, self.leader),
            jitter=jnp.where(change < jnp.inf, jnp.maximum(change, faded), faded),
        )

    @property
    def is_zero(self) -> Array:
        """Whether the value is zero but for its jitter, so that it fell while the points moved."""
        return jnp.abs(self.best) <= _JITTERS * self.jitter

    def is_at_the_floor(self, spread: Array) -> Array:
        """Whether rounding alone could make the values differ by `spread`."""
        is_tiny = self.is_zero & (jnp.abs(self.best) < _LEVEL * jnp.finfo(spread.dtype).eps)
        # Near zero it is the rounding of the points that counts, and no value shows its scale.
        return jnp.isfinite(self.best) & ((spread <= _ROUGH * _rounding(self.best)) | is_tiny)

    def is_level(self, spread: Array, window: int) -> Array:
        """Whether it has come down and stayed level; the rougher the values, the longer."""
        rounding = jnp.maximum(_rounding(self.best), jnp.finfo(spread.dtype).tiny)
        roughness = jnp.clip(spread / (_LEVEL * rounding), 1, _ROUGH / _LEVEL)
        has_waited = self.waited >= window * (1 + jnp.log2(roughness) / 2)
        has_fallen = self.top - self.best > _GAIN * rounding
        return has_fallen & has_waited & self.is_at_the_floor(spread)


class _Minimum(NamedTuple):
    """The lowest end of an earlier search, and how many searches have since ended no lower."""

    value: Array
    jitter: Array
    misses: Array
    near_misses: Array

    def after(self, descent: _Descent) -> tuple["_Minimum", Array, Array]:
        """The minimum once `descent` has ended, and whether that end is lower or higher."""
        is_first = self.value == jnp.inf
        gap = descent.best - jnp.where(is_first, 0, self.value)
        jitter = _JITTERS * jnp.maximum(descent.jitter, self.jitter)
        slack = jnp.maximum(jitter, _AGREEMENT * _rounding(self.value))
        is_lower, is_higher = is_first | (gap < -slack), ~is_first & (gap > slack)
        is_near = is_higher & (gap < _OTHER_BASIN * (descent.top - descent.best))
        missed = self._replace(misses=self.misses + 1, near_misses=self.near_misses + is_near)
        lowered = _Minimum(descent.best, descent.jitter, 0 * self.misses, 0 * self.misses)
        return select(is_lower, lowered, missed), is_lower, is_higher


class ConvergenceCheck(Struct):
    """A `_Descent` and a `_Minimum`, each as one array, which a step updates in one kernel."""

    descent: Array
    minimum: Array

    @classmethod
    def start(cls, state: State) -> "ConvergenceCheck":
        """Before the first step."""
        zero = jnp.zeros_like(state.best.value)
        return cls(
            jnp.stack(_Descent.start(zero)), jnp.stack(_Minimum(zero + jnp.inf, *[zero] * 3))
        )

    @property
    def is_checking(self) -> Array:
        """Whether the present search is a second one that has found nothing better."""
        minimum = _Minimum(*self.minimum).value
        return (minimum < jnp.inf) & (_Descent(*self.descent).best >= minimum)

    def judged(
        self, algorithm: Algorithm, state: State, fitness: Fitness, verdict: Array, may_go_on: Array
    ) -> tuple["ConvergenceCheck", State, Array]:
        """After a step: the check, the state with a new search if one is due, and the status."""
        window = 10 + 30 * state.space.size // len(fitness)  # Hansen's, for equal values
        leader, mean, spread = _summary(fitness)
        descent = _Descent(*self.descent).after(leader, mean, window)
        if state.space.is_continuous:  # or a discrete step may still gain after any wait
            is_level = descent.is_level(spread, window)
            verdict = jnp.where(is_level, Status.FLAT_VALUES.value, verdict).astype(jnp.int32)
        going_on = self.replace(descent=jnp.stack(descent)), state.search, verdict
        ended = lambda carry: carry[0]._ended(algorithm, state.replace(search=carry[1]), carry[2])
        check, search, status = in_place((verdict != 0) & may_go_on, ended, going_on)
        return check, state.replace(search=search), status

    def _ended(
        self, algorithm: Algorithm, state: State, verdict: Array
    ) -> tuple["ConvergenceCheck", Search, Array]:
        descent, is_continuous = _Descent(*self.descent), state.space.is_continuous
        minimum, is_lower, is_higher = _Minimum(*self.minimum).after(descent)
        is_ill = verdict == Status.ILL_CONDITIONED.value
        # Continuous values would have been level first, had a flat distribution been harmless.
        is_harmless = descent.is_at_the_floor(descent.jitter)
        is_harmless &= descent.is_zero | (not is_continuous)
        verdict = jnp.where(is_ill & is_harmless, Status.FLAT_VALUES.value, verdict)
        is_doubtful = (verdict == Status.FLAT_VALUES.value) | (verdict == Status.PRECISION.value)
        is_doubtful &= jnp.isfinite(descent.best) & ~descent.is_zero
        # Rough values mark the narrowest valleys, where a second search may well stall again.
        is_unsettled = is_higher | (minimum.jitter > _AGREEMENT * _rounding(minimum.value))
        goes_again = jnp.where(
            is_lower, is_doubtful, is_unsettled & (minimum.misses < _MOST_MISSES)
        )

        has_stalled = (minimum.near_misses == _MOST_MISSES) & is_continuous
        checked = jnp.where(has_stalled, Status.ILL_CONDITIONED.value, verdict)
        status = jnp.where(goes_again, 0, checked).astype(jnp.int32)
        key, blank = random.fold(state.key, 1), state.blank(len(state.search.candidates))
        search = algorithm.second_search(key, state.space, state.search, blank, state.best_genome)
        fresh = ConvergenceCheck(jnp.stack(_Descent.start(descent.best)), jnp.stack(minimum))
        return *select(goes_again, (fresh, search), (self, state.search)), status


def _rounding(value: Array) -> Array:
    return jnp.finfo(value.dtype).eps * jnp.abs(jnp.nan_to_num(value, posinf=0, neginf=0))


def _summary(fitness: Fitness) -> tuple[Array, Array, Array]:
    """The best of the feasible values, their mean, and the gap between the two."""
    counts = jnp.isfinite(fitness.value)
    if fitness.violation is not None:
        counts &= fitness.violation == 0
    leader = jnp.min(fitness.value, where=counts, initial=jnp.inf)
    # Taken from the leader, since a mean of equal values need not equal them.
    above = mean_where(fitness.value - jnp.where(counts.any(), leader, 0), counts)
    mean = jnp.where(counts.any(), leader + above, jnp.inf)
    # A lone feasible point, as is usual beside an equality, does not show that values are level.
    is_lone = (counts.sum() == 1) & (len(fitness) > 1)
    return leader, mean, jnp.where(is_lone, jnp.inf, mean - leader)
