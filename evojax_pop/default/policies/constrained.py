"""The default with constraints: descents along them, in turns with a global search."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.algorithms.cma.cmaes import SepCMAES
from evojax_pop.algorithms.local import interior, sqp
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.bounds import near
from evojax_pop.core.constraints import next_slack
from evojax_pop.core.evaluation.slopes import Slopes
from evojax_pop.core.fitness import Fitness, relax
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.policies import portfolio
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support.structs import Number, Struct, static
from evojax_pop.wrappers.base import Wrapper, chosen_points
from evojax_pop.wrappers.restart import Restart
from evojax_pop.wrappers.schedule import Incumbent, Member, Policy, Schedule, Scheduler, Step, Turns
from evojax_pop.wrappers.split_generations import SplitGenerations

MOST_REALS = 300  # a step of the descent takes time n^3
MOST_CORRELATED = 100
_USUAL_RATIO, _LEAST_RATIO, _MOST_RATIO = 1.0, 0.25, 8
_FROM_AFAR, _FROM_A_MEMBER = 0.3, 0.3  # shares of the descents; the others start near the record
_ONLY_REPAIRS = 0.7  # the share of those from a member, if there are equalities
_LANDING = 8  # the last steps, in which a descent only seeks to become feasible
_GLOBAL_SHARE = 0.6  # of the remaining budget, which the portfolio plans for


def suits_sqp(space: Space) -> bool:
    """Whether the space has reals to descend in, and not too many."""
    return space.kind == "real" and 0 < space.is_real.sum() <= MOST_REALS


def sqp_and_portfolio(space: Space, batch: int) -> Schedule:
    """The `batch` is 1, or CMA-ES's population."""
    size, has_portfolio = None if batch == 1 else batch, space.size <= MOST_CORRELATED
    inner = portfolio.portfolio(space, size) if has_portfolio else Restart(SepCMAES(size))
    wide = OwnSlack(SplitGenerations(inner, 1) if batch == 1 else inner)
    members = Member("descent", SQP(batch)), Member("global", wide)
    return Schedule(members, Alternation(shares_members=has_portfolio and batch > 1))


class AlternationMemory(Struct):
    steps: Array  # of this descent so far, or those that the global search has left
    ratio: Array  # of the global search's steps to those of the descent before
    before: Fitness  # the record when this turn began
    row: Array  # of differential evolution, at which this descent began; or -1


@dataclasses.dataclass(frozen=True)
class Alternation(Policy):
    """Descents along the constraints, in turns with a global search.

    Whichever has last set a record gets the longer turns.

    A descent starts at a record that the global search has just set, or else near the record, at a
    random point, or at a member of differential evolution. That member is replaced by where the
    descent ends. Most of those descents only repair: they take Newton steps onto the constraints,
    as in Takahama and Sakai (2006), which works however rough the objective is.
    """

    shares_members: bool
    main = "global"

    def judged(self, fitness: Fitness) -> Fitness:
        return _without_slack(fitness)

    def adjusted(self, plan: Scheduler, turns: Turns, name: str, member: Any) -> Algorithm:
        if name == "global":
            spent = plan.batch * plan.steps_of(turns, name).astype(plan.budget.dtype)
            return member.with_budget(
                spent + _GLOBAL_SHARE * (plan.budget_for(turns, name) - spent)
            )
        record, eps = turns.incumbent.fitness, jnp.finfo(plan.space.dtype).eps
        bar = jnp.where(
            record.violation == 0, record.value - 100 * eps * abs(record.value), jnp.inf
        )
        steps = (plan.budget / plan.batch).astype(jnp.float32)
        left = steps - (turns.steps.sum() + 1).astype(jnp.float32)
        # Beyond the budget, there is no end to plan for.
        left = jnp.where(left < 0, jnp.inf, left - jnp.minimum(_LANDING, steps / 4))
        return member.replace(bar=bar, steps_before_landing=left)

    def start(self, plan: Scheduler, key: Array, turns: Turns, origin: Origin | None) -> Turns:
        (start_key, global_key), space, zero = random.split(key), plan.space, turns.current
        ratio = jnp.full((), _USUAL_RATIO, space.dtype)
        turns = turns.replace(
            policy=AlternationMemory(zero, ratio, turns.incumbent.fitness, zero - 1)
        )
        x0 = origin and Origin(origin.genomes[: plan.batch if origin.fitness is None else 1])
        first = near(start_key, space, space.geometry.center, 0.1) if x0 is None else x0.genomes[0]
        turns = plan.started(start_key, turns, "descent", Origin(first[None]))
        turns = plan.started(global_key, turns, "global", x0)
        # Several starting points are first compared.
        return plan.handed_to(turns, "global", x0 is not None and len(x0.genomes) > 1)

    def after_step(self, plan: Scheduler, key: Array, turns: Turns, step: Step) -> Turns:
        is_local = plan.is_current(turns, "descent")
        steps = turns.policy.steps + jnp.where(is_local, 1, -1).astype(jnp.int32)
        has_ended = jnp.where(
            is_local, turns.searches["descent"].memory.descent.is_over, steps <= 0
        )
        turns = turns.replace(policy=turns.policy.replace(steps=steps))
        return rarely(has_ended, functools.partial(self._changed_over, plan, key), turns)

    def _changed_over(self, plan: Scheduler, key: Array, turns: Turns) -> Turns:
        plan_key, near_key, far_key = random.split(key, 3)
        memory, record, space = turns.policy, turns.incumbent, plan.space
        was_local = plan.is_current(turns, "descent")
        has_gained = _is_real_gain(record.fitness, memory.before, space.dtype)
        favored = jnp.where(was_local, memory.ratio / 2, memory.ratio * 3)
        ratio = jnp.where(has_gained, favored, memory.ratio**0.9 * _USUAL_RATIO**0.1)
        ratio = jnp.clip(ratio, _LEAST_RATIO, _MOST_RATIO)
        cost = max(1, (int(space.is_real.sum()) / 40) ** 2)  # keeps the time for the descents down
        steps = jnp.ceil(cost * ratio * memory.steps.astype(ratio.dtype)).astype(jnp.int32)

        kind, reach, place, purpose = random.uniform(plan_key, (4,), space.dtype)
        start = near(near_key, space, record.point, 0.3 * 100**-reach)
        start = jnp.where(kind < _FROM_AFAR, space.sample(far_key, 1)[0], start)
        row = jnp.full_like(memory.row, -1)
        if self.shares_members:
            wide, found = turns.searches["global"], turns.searches["descent"].memory.best
            if plan.blank.unrelaxed is not None:
                found = found.replace(
                    fitness=found.fitness.replace(unrelaxed=found.fitness.violation)
                )
            told = portfolio.inject_incumbent(wide.memory.inner, found, memory.row)
            inner = select(was_local, told, wide.memory.inner)
            turns = turns.with_search(
                "global", wide.replace(memory=wide.memory.replace(inner=inner))
            )
            population = portfolio.differential_population(inner)
            index = (place * len(population)).astype(jnp.int32)
            row = jnp.where((kind > 1 - _FROM_A_MEMBER) & ~has_gained, index, row)
            start = jnp.where(row >= 0, population[index], start)
        origin = Origin(jnp.where(has_gained, record.point, start)[None])
        repairs = (row >= 0) & (purpose < _ONLY_REPAIRS) & (plan.blank.equality is not None)
        turns = plan.started(key, turns, "descent", origin, only_repairs=repairs)
        memory = AlternationMemory(jnp.where(was_local, steps, 0), ratio, record.fitness, row)
        return turns.replace(current=1 - turns.current, policy=memory)


def _without_slack(fitness: Fitness) -> Fitness:
    violation = fitness.violation if fitness.unrelaxed is None else fitness.unrelaxed
    return Fitness(fitness.value, violation)


def _is_real_gain(new: Fitness, old: Fitness, dtype: DTypeLike) -> Array:
    assert new.violation is not None
    margin = jnp.finfo(dtype).eps ** 0.75 * jnp.abs(new.value)
    return Fitness(new.value + margin, new.violation * 1.1).better_than(old)


class SQPMemory(Struct):
    descent: sqp.Descent
    best: Incumbent
    is_spoilt: Array  # whether foreign points have replaced some of the candidates


class SQP(Algorithm):
    """One descent from its starting point. It is of use only if it gets below the `bar`."""

    pop_size: int = static()
    bar: Number = jnp.inf
    steps_before_landing: Number = jnp.inf
    only_repairs: Any = False

    @property
    def reads_constraints(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def needs_jacobian(self, search: Search) -> Array:
        return search.memory.descent.needs_jacobian

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        descent = sqp.start(space, points[0], fitness, self.only_repairs)
        best = Incumbent(points[0], _without_slack(fitness).unevaluated())
        memory = SQPMemory(descent, best, jnp.zeros((), bool))
        return Search(memory, descent.candidates(space, self.pop_size))

    def adopt(self, space: Space, memory: SQPMemory, points: Array, changed: Array) -> SQPMemory:
        return memory.replace(is_spoilt=memory.is_spoilt | changed.any())

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Any
    ) -> Search:
        memory, exact = search.memory, gradients.rows if isinstance(gradients, Slopes) else None
        limits = jnp.asarray(self.bar), jnp.asarray(self.steps_before_landing)
        advanced = interior.advance(key, space, memory.descent, fitness, exact, *limits)
        descent = select(memory.is_spoilt, memory.descent, advanced)
        best = memory.best.or_best_of(search.candidates, _without_slack(fitness))
        memory = SQPMemory(descent, best, jnp.zeros((), bool))
        return Search(memory, descent.candidates(space, self.pop_size))


class OwnSlackMemory(Struct):
    inner: Search
    slack: Array | None


class OwnSlack(Wrapper):
    """Gives `inner` a slack of its own for equalities. A descent would close the state's."""

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        inner = driver.first_search(self.inner, key, space, fitness, chosen_points(points, chosen))
        return Search(OwnSlackMemory(inner, fitness.unevaluated().unrelaxed), inner.candidates)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        inner, slack = search.memory.inner, search.memory.slack
        if slack is not None and fitness.unrelaxed is not None:
            slack = next_slack(slack, fitness.unrelaxed)
            inner, fitness = relax((inner, fitness), slack)
        inner = driver.next_search(self.inner, key, space, inner, fitness, None)
        return Search(OwnSlackMemory(inner, slack), inner.candidates)
