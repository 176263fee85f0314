"""Which kind of run a portfolio makes next, and with which settings."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.support.structs import Struct

# The constants were chosen on instances 1-5 of COCO's bbob suite.
_SHARES = (0.03, 0.1, 0.2, 0.6, 0.075)  # of the budget, by `Arm`
_HOLDER_BONUS = 3  # on the share of the kind that last made a real gain
_LEAD_BONUS = 8  # on the share of differential evolution while it beats small CMA-ES runs
_DELAYS = (0, 10, 0, 0, 15)  # in steps for each variable, by `Arm`
_CONSTRAINED_BONUS = 5  # on the share of differential evolution: CMA-ES creeps along constraints
_GROWTH = 6
_FINISH = 20  # the last steps for each variable, in which a rough record is polished


class Arm(enum.IntEnum):
    """The kinds of run."""

    AXES = 0  # coordinate search from the best point
    NEARBY = 1  # CMA-ES from the best point, with a small step size
    ELSEWHERE = 2  # CMA-ES from a random point, with a small population
    LARGE = 3  # CMA-ES with a growing population
    DIFFERENTIAL = 4  # a further stretch of one long run of differential evolution


class CMASettings(NamedTuple):
    """How to start the next CMA-ES run."""

    mean: Array
    sigma: Array
    multiple: Array


class Allocation(Struct):
    """What the finished runs have cost and found."""

    arm: Array  # the kind of the current run
    is_polishing: Array
    spent: Array  # steps, by kind
    holder: Array  # the kind that last made a real gain
    record: Fitness
    record_point: Array
    hop: Array  # the distance between the last two records, in units of the scale
    large_multiple: Array
    typical: Fitness  # a running median of what small runs from random points reach
    differential_leads: Array  # whether differential evolution beats that

    @classmethod
    def open(cls, space: Space, blank: Fitness) -> "Allocation":
        """The allocation during the first run."""
        zero, no, nothing = jnp.zeros((), jnp.int32), jnp.zeros((), bool), blank.unevaluated()
        return cls(
            arm=zero + Arm.ELSEWHERE.value,
            is_polishing=no,
            spent=jnp.zeros(len(Arm), jnp.int32),
            holder=zero - 1,
            record=nothing,
            record_point=space.geometry.center,
            hop=jnp.full((), 0.05, space.dtype),
            large_multiple=zero + 1,
            typical=nothing,
            differential_leads=no,
        )

    def is_running(self, arm: Arm) -> Array:
        """Whether the current run is of this kind."""
        return self.arm == arm.value

    def steps_to_finish(self, space: Space, budget: Any) -> Array:
        """The steps from the current run's start to the last stretch of `budget` steps."""
        return jnp.asarray(budget).astype(jnp.int32) - _FINISH * space.size - self.spent.sum()

    def after_run(
        self, space: Space, steps: Array, result: Fitness, record: Fitness, point: Array
    ) -> "Allocation":
        """Enter a run that reached `result`; `record` at `point` is the best of all so far."""
        is_first = self.spent.sum() == 0
        margin = jnp.sqrt(jnp.finfo(space.dtype).eps) * jnp.abs(record.value)
        has_gained = (
            record.replace(value=record.value + margin).better_than(self.record) & ~is_first
        )
        is_news = has_gained & ~self.is_polishing
        distance = jnp.sqrt(jnp.mean(((point - self.record_point) / space.geometry.divisor) ** 2))
        came_back = self.is_running(Arm.NEARBY) & (result.value <= self.record.value + margin)
        hop = jnp.where(
            is_news, distance, jnp.where(came_back & ~has_gained, 3 * self.hop, self.hop)
        )
        blend = result.replace(value=(result.value + self.typical.value) / 2)
        typical = select(jnp.isfinite(blend.value), blend, result)
        is_differential = self.is_running(Arm.DIFFERENTIAL)
        counted_as = jnp.where(is_first, Arm.LARGE.value, self.arm)
        return self.replace(
            is_polishing=has_gained & self.is_running(Arm.AXES),
            spent=self.spent + steps * (jnp.arange(len(Arm)) == counted_as),
            holder=jnp.where(is_news, self.arm, self.holder),
            record=record,
            record_point=point,
            hop=jnp.clip(hop, 1e-6, 0.1),
            typical=select(self.is_running(Arm.ELSEWHERE), typical, self.typical),
            differential_leads=jnp.where(
                is_differential, result.better_than(self.typical), self.differential_leads
            ),
        )

    def plan(self, key: Array, space: Space, budget: Any) -> tuple["Allocation", CMASettings]:
        """Choose the kind that is furthest behind its share of `budget` steps."""
        setting_key, point_key = random.split(key)
        dtype, arms = space.dtype, jnp.arange(len(Arm))
        # A large run takes about this many generations, and should end within the budget.
        generations = 14 * space.size + 30
        fitting = jnp.maximum((budget - self.spent.sum()) / generations, 1)
        large = jnp.minimum(fitting, _GROWTH * self.large_multiple).astype(jnp.int32)
        shares = jnp.array(_SHARES, dtype) * jnp.where(arms == self.holder, _HOLDER_BONUS, 1)
        usual = 1 if self.record.violation is None else _CONSTRAINED_BONUS
        bonus = jnp.where(self.differential_leads, _LEAD_BONUS, usual)
        shares *= jnp.where(arms == Arm.DIFFERENTIAL.value, bonus, 1)
        # A run counts from its expected end, so that cheap runs come first.
        ahead = jnp.where(arms == Arm.LARGE.value, large * generations * 0.8, 0)
        ahead += jnp.array(_DELAYS) * space.size
        arm = jnp.argmin((self.spent + ahead) / shares).astype(jnp.int32)
        # CMA-ES polishes what the coordinate search finds at once, and what DE finds at the end.
        is_finish = self.steps_to_finish(space, budget) == 0
        is_polishing = self.is_polishing | (is_finish & (self.holder == Arm.DIFFERENTIAL.value))
        arm = jnp.where(is_polishing, Arm.NEARBY.value, arm)
        allocation = self.replace(arm=arm, is_polishing=is_polishing)

        u, v, w = random.uniform(setting_key, (3,), dtype)
        is_large, is_nearby = allocation.is_running(Arm.LARGE), allocation.is_running(Arm.NEARBY)
        is_local = is_nearby | (is_large & (w < 0.5))
        # Half of the local runs step as far as the last gain did; the rest try any scale.
        local_sigma = jnp.where(is_large | (w < 0.5), self.hop * 3 ** (2 * u - 1.3), 0.1 * 30**-u)
        sigma = jnp.where(is_local, local_sigma, jnp.where(is_large, 0.2, 0.2 * 10**-u))
        nearby = jnp.minimum(jnp.round(_GROWTH**v), fitting).astype(jnp.int32)
        multiple = jnp.where(is_large, large, jnp.where(is_nearby & ~is_polishing, nearby, 1))
        mean = jnp.where(is_local, self.record_point, space.sample(point_key, 1)[0])
        settings = CMASettings(mean, jnp.where(is_polishing, 0.002, sigma), multiple)
        return allocation.replace(
            large_multiple=jnp.where(is_large, large, self.large_multiple)
        ), settings
