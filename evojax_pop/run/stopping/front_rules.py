"""The stopping rules of a run that has several objectives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import outliers, trade_offs
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.fronts import volumes
from evojax_pop.run.stopping import rules
from evojax_pop.support.structs import static

_RAYS = 4096
_OF_ONE_VALUE = rules.Target | rules.NoMeanImprovement | rules.SpreadStalled | rules.FlatValues


class NoGrowth(rules.NoImprovement):
    """`NoImprovement` of the hypervolume of the `members` that an algorithm keeps."""

    members: int = static(1)

    def start(self, state: State) -> Any:
        return state.blank(self.members).replace(unrelaxed=None), jnp.zeros((), jnp.int32)

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        record, waited = memory
        violation = fitness.violation if fitness.unrelaxed is None else fitness.unrelaxed
        current = Fitness(fitness.value, violation, objectives=fitness.objectives)
        leads = jnp.stack([trade_offs.is_leading(each) for each in (record, current)]).ravel()
        contends, values = trade_offs.contenders(record.join(current))
        leads = outliers.are_usual(values, leads & contends, jnp)
        gains = jnp.where(
            leads[:, None], 1 + trade_offs.MARGIN - trade_offs.normalized(values, leads), 0
        )
        before, now = map(_volume, jnp.split(gains, 2))
        is_gain = now > before + self.tolerance
        waited = jnp.where(is_gain, 0, waited + 1)
        status = jnp.where(waited >= min(self.window, 2**31 - 1), Status.NO_IMPROVEMENT.value, 0)
        return (select(is_gain, current, record), waited), status.astype(jnp.int32)


def _volume(gains: Array) -> Array:
    return volumes.exact(gains) if gains.shape[1] <= 3 else volumes.estimated(gains, _RAYS)


def for_a_front(rule: rules.Rule | None, members: int) -> rules.Rule | None:
    """The rule as it applies to an algorithm that keeps so many `members`."""

    def adapted(part: rules.Rule) -> rules.Rule:
        if isinstance(part, _OF_ONE_VALUE):
            raise TypeError(
                f"pareto: stop.{type(part).__name__} reads one value for each point. With several "
                "objectives, use NoImprovement, Collapsed or a function of the state."
            )
        is_usual = type(part) is rules.NoImprovement
        return NoGrowth(part.window, part.tolerance, members) if is_usual else part  # type: ignore[attr-defined]

    return None if rule is None else rules.with_parts(rule, adapted)
