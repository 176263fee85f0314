"""Rules for `minimize(..., stop=rule)`.

`a | b`, or a list, stops when either rule holds, and `a & b` when both do. A function of the
state that returns a boolean is a rule too. Rules read the algorithm's population, or the last
batch if it keeps at most one point. Windows count steps.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.space import along
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.kernels import hypervolume
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import finite_mean
from evojax_pop.support import checks, jax_settings
from evojax_pop.support.structs import Struct, static

__all__ = [
    "Collapsed",
    "Evaluations",
    "FlatValues",
    "Generations",
    "NoImprovement",
    "NoMeanImprovement",
    "Rule",
    "SpreadStalled",
    "Target",
]


class Rule(Struct):
    """Base of the stopping rules."""

    def start(self, state: State) -> Any:
        """What the rule remembers, at the start of a run."""
        return None

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        """The memory after a generation, and a `Status` that is 0 while the run goes on."""
        raise NotImplementedError

    def limit(self, cost: int) -> int | None:
        """The generations, of `cost` evaluations each, after which the rule holds for certain."""
        return None

    def __or__(self, other: Any) -> "Rule":
        return _Either(self, as_rule(other))

    def __and__(self, other: Any) -> "Rule":
        return _Both(self, as_rule(other))

    def __bool__(self) -> bool:
        raise TypeError("Combine stopping rules with | and &, not with `or` and `and`.")


def as_rule(given: Any) -> Rule:
    """The rule for a rule, a list of rules or a function of the state."""
    if isinstance(given, list | tuple) and given:
        return as_rule(given[0]) | given[1:] if len(given) > 1 else as_rule(given[0])
    if callable(given) and not isinstance(given, type):
        return _Predicate(given)
    checks.instance("minimize", "stop", given, Rule, "ep.stop.NoImprovement(50)")
    return given


def parts_of(rule: Rule | None) -> list[Rule]:
    """The single rules in a combination."""
    if isinstance(rule, _Either):
        return parts_of(rule.first) + parts_of(rule.second)
    return [] if rule is None else [rule]


def with_parts(rule: Rule, change: Callable[[Rule], Rule]) -> Rule:
    """The same combination of rules, with `change` applied to each."""
    if isinstance(rule, _Either):
        return type(rule)(with_parts(rule.first, change), with_parts(rule.second, change))
    return change(rule)


class _Shown(Rule):
    """A rule that is shown `value` in place of the best one."""

    rule: Rule
    value: Array

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        shown = state.replace(best=state.best.replace(value=self.value))
        return self.rule.update(memory, shown, genomes, fitness)


def without_luck(rule: Rule, proven: Array, recent_mean: Array) -> Rule:
    """The rule for one step of a noisy run, whose best value is merely the luckiest."""

    def shown(part: Rule) -> Rule:
        if isinstance(part, Target | NoImprovement):
            return _Shown(part, proven if isinstance(part, Target) else recent_mean)
        return part

    return with_parts(rule, shown)


def is_a_limit(rule: Rule | None) -> bool:
    """Whether any part of the rule holds after a number of steps that is known beforehand."""
    return any(part.limit(1) is not None for part in parts_of(rule))


def counts_steps(rule: Rule | None) -> bool:
    """Whether the rule's meaning depends on how many points a step evaluates."""
    return not all(isinstance(part, Evaluations | Target) for part in parts_of(rule))


def reads_population(rule: Rule | None) -> bool:
    """Whether the rule would mistake the close points of a finite difference for convergence."""
    blind = Generations | Target | NoImprovement | _Predicate
    return not all(isinstance(part, blind) for part in parts_of(rule))


def expects_steady_gains(rule: Rule | None) -> bool:
    """Whether the rule would mistake the hot part of an annealing for a stall."""
    return reads_population(rule) or any(isinstance(part, NoImprovement) for part in parts_of(rule))


def reads_genomes(rule: Rule) -> bool:
    """Whether the rule may look at the points themselves, as a user's own may."""
    is_ours = lambda part: type(part).__module__ == __name__
    return any(isinstance(part, Collapsed) or not is_ours(part) for part in parts_of(rule))


def _status(holds: Any, reason: Status) -> Array:
    return jnp.where(holds, reason.value, Status.RUNNING.value).astype(jnp.int32)


def _countable(steps: int) -> int:
    return min(steps, 2**31 - 1)  # no run has more steps


class _Either(Rule):
    first: Rule
    second: Rule

    def start(self, state: State) -> Any:
        return self.first.start(state), self.second.start(state)

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        first_memory, first = self.first.update(memory[0], state, genomes, fitness)
        second_memory, second = self.second.update(memory[1], state, genomes, fitness)
        return (first_memory, second_memory), self._combined(first, second)

    def _combined(self, first: Array, second: Array) -> Array:
        return jnp.where(first != 0, first, second)

    def limit(self, cost: int) -> int | None:
        limits = self.first.limit(cost), self.second.limit(cost)
        return min((limit for limit in limits if limit is not None), default=None)


class _Both(_Either):
    def _combined(self, first: Array, second: Array) -> Array:
        return jnp.where(second != 0, first, 0)

    def limit(self, cost: int) -> int | None:
        first, second = self.first.limit(cost), self.second.limit(cost)
        return None if first is None or second is None else max(first, second)


class _Memoryless(Rule):
    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        return None, self.status(state, genomes, fitness)

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        raise NotImplementedError


class _Predicate(_Memoryless):
    function: Callable[[State], Any] = static()

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        holds = self.function(state)
        if holds is not None and jnp.result_type(holds) != jnp.bool_:
            raise TypeError(
                f"The stop function must return a comparison, such as state.estimate < 0.1, but "
                f"returns {jnp.result_type(holds)}."
            )
        return _status(holds, Status.STOP_RULE)


class Generations(_Memoryless):
    """After `count` steps."""

    count: int = static()

    def __post_init__(self) -> None:
        checks.count(self, "count", self.count)

    def limit(self, cost: int) -> int:
        return self.count

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        return _status(state.generation >= _countable(self.count), Status.GENERATIONS)


class Evaluations(Generations):
    """When one more step would take more than `count` evaluations."""

    def limit(self, cost: int) -> int:
        return self.count // cost

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        cost = len(state.search.candidates) * state.batches_per_generation
        if state.earlier is not None:
            return _status(state.nfev > _countable(self.count) - cost, Status.MAX_EVALS)
        return _status(state.generation >= _countable(self.limit(cost)), Status.MAX_EVALS)


class Target(_Memoryless):
    """When a feasible point is at least as good as `value`."""

    value: ArrayLike

    def is_reached(self, state: State) -> Array:
        """Whether the best point meets the target."""
        return (state.best.value <= state.sign * self.value) & (state.best_violation == 0)

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        return _status(self.is_reached(state), Status.TARGET)


class Collapsed(_Memoryless):
    """When no gene varies by more than `tolerance` times its scale; discrete genes, not at all."""

    tolerance: ArrayLike = 1e-6

    def __post_init__(self) -> None:
        checks.number(self, "tolerance", self.tolerance, 0)

    def status(self, state: State, genomes: Array, fitness: Fitness) -> Array:
        counts = ~jax_settings.is_missing(fitness.value)  # the others may be vacant places
        leader = genomes[fitness.top(1)]
        if len(genomes) == 1:  # a lone point is compared with the next
            genomes, counts = state.search.candidates, jnp.ones(2, bool)
        gaps = jnp.abs(genomes - leader)
        allowed = self.tolerance * state.space.geometry.scale if state.space.kind == "real" else 0
        is_close = (gaps <= along(allowed, gaps)).all(axis=1)
        if len(fitness) > 1:
            is_close |= ~counts
        return _status(is_close.all() & (counts.sum() > 1), Status.COLLAPSED)


class _Windowed(Rule):
    """Holds once a quantity has not fallen by more than `tolerance` in `window` steps."""

    window: int = static(50)
    tolerance: ArrayLike = 0.0

    def __post_init__(self) -> None:
        checks.count(self, "window", self.window)
        checks.number(self, "tolerance", self.tolerance, 0)

    def start(self, state: State) -> Any:
        return state.best.plain().unevaluated(), jnp.zeros((), jnp.int32)

    def _watched(self, state: State, fitness: Fitness) -> tuple[Fitness, Status]:
        raise NotImplementedError

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        (record, waited), (current, reason) = memory, self._watched(state, fitness)
        is_gain = current.better_than(record.replace(value=record.value - self.tolerance))
        waited = jnp.where(is_gain, 0, waited + 1)
        return (select(is_gain, current, record), waited), _status(
            waited >= _countable(self.window), reason
        )


def _summary(value: Array, fitness: Fitness) -> Fitness:
    return Fitness(value, None if fitness.violation is None else jnp.zeros_like(value))


class NoImprovement(_Windowed):
    """When the best value has not gained more than `tolerance` in `window` steps.

    With several objectives it watches the population's hypervolume, with each range scaled to 1.
    """

    def _watched(self, state: State, fitness: Fitness) -> tuple[Fitness, Status]:
        return state.best.plain(), Status.NO_IMPROVEMENT


class NoMeanImprovement(_Windowed):
    """When the mean value has not gained more than `tolerance` in `window` steps."""

    def _watched(self, state: State, fitness: Fitness) -> tuple[Fitness, Status]:
        violation = None if fitness.violation is None else finite_mean(fitness.violation)
        return Fitness(finite_mean(fitness.value), violation), Status.NO_MEAN_IMPROVEMENT


class SpreadStalled(_Windowed):
    """When the values' standard deviation has not shrunk by more than `tolerance` in `window`."""

    def _watched(self, state: State, fitness: Fitness) -> tuple[Fitness, Status]:
        spread = jnp.std(fitness.value, where=jnp.isfinite(fitness.value))
        return _summary(spread, fitness), Status.SPREAD_STALLED


class FlatValues(_Windowed):
    """When all values have stayed within a range of `tolerance` for `window` steps."""

    window: int = static(10)
    tolerance: ArrayLike = 1e-12

    def start(self, state: State) -> Any:
        nothing = jnp.full_like(state.best.value, jnp.inf)
        return nothing, -nothing, jnp.zeros((), jnp.int32)

    def update(
        self, memory: Any, state: State, genomes: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        extremes = jnp.nanmin(fitness.value), jnp.nanmax(fitness.value)
        widened = jnp.minimum(memory[0], extremes[0]), jnp.maximum(memory[1], extremes[1])
        is_flat = lambda ends: ends[1] - ends[0] <= self.tolerance
        held = jnp.where(is_flat(widened), memory[2] + 1, is_flat(extremes))
        ends = select(is_flat(widened), widened, extremes)
        return (*ends, held), _status(held >= _countable(self.window), Status.FLAT_VALUES)


_RAYS = 4096
_OF_ONE_VALUE = Target | NoMeanImprovement | SpreadStalled | FlatValues


class NoGrowth(NoImprovement):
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
        leads = trade_offs.are_usual(values, leads & contends, jnp)
        gains = jnp.where(
            leads[:, None], 1 + trade_offs.MARGIN - trade_offs.normalized(values, leads), 0
        )
        before, now = map(_volume, jnp.split(gains, 2))
        is_gain = now > before + self.tolerance
        waited = jnp.where(is_gain, 0, waited + 1)
        status = jnp.where(waited >= min(self.window, 2**31 - 1), Status.NO_IMPROVEMENT.value, 0)
        return (select(is_gain, current, record), waited), status.astype(jnp.int32)


def _volume(gains: Array) -> Array:
    return hypervolume.exact(gains) if gains.shape[1] <= 3 else hypervolume.estimated(gains, _RAYS)


def for_a_front(rule: Rule | None, members: int) -> Rule | None:
    """The rule as it applies to an algorithm that keeps so many `members`."""

    def adapted(part: Rule) -> Rule:
        if isinstance(part, _OF_ONE_VALUE):
            raise TypeError(
                f"pareto: stop.{type(part).__name__} reads one value for each point. With several "
                "objectives, use NoImprovement, Collapsed or a function of the state."
            )
        is_usual = type(part) is NoImprovement
        return NoGrowth(part.window, part.tolerance, members) if is_usual else part  # type: ignore[attr-defined]

    return None if rule is None else with_parts(rule, adapted)
