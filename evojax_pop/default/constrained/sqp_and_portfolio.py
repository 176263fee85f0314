"""The default with constraints: descents along them, in turns with a global search."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.local import interior, sqp
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import next_slack
from evojax_pop.core.evaluation.slopes import Slopes
from evojax_pop.core.fitness import Fitness, relax
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.warmup import Initializer
from evojax_pop.default.budgeted import BudgetedAlgorithm
from evojax_pop.default.incumbent import Incumbent, near
from evojax_pop.default.reals.portfolio import Portfolio
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import chosen_points
from evojax_pop.wrappers.restart import Restart
from evojax_pop.wrappers.split_generations import SplitGenerations

MOST_REALS = 300  # a step of the descent takes time n^3
MOST_CORRELATED = 100
_USUAL_RATIO, _LEAST_RATIO, _MOST_RATIO = 1.0, 0.25, 8
_FROM_AFAR, _FROM_A_MEMBER = 0.3, 0.3  # shares of the descents; the others start near the record
_ONLY_REPAIRS = 0.7  # the share of those from a member, if there are equalities
_LANDING = 8  # the last steps, in which a descent only seeks to become feasible
_GLOBAL_SHARE = 0.6  # of the remaining budget, which the portfolio plans for


class Turns(Struct):
    """Whose turn it is, and what the turns have brought."""

    is_local: Array
    steps: Array  # of this descent so far, or those that the global search has left
    spent: Array  # the steps of all descents, and of the global search
    ratio: Array  # of the global search's steps to those of the descent before
    record: Incumbent
    before: Fitness  # the record when this turn began
    latest: Incumbent  # the best of this descent
    member: Array  # of differential evolution, at which this descent began; or -1
    is_spoilt: Array  # whether foreign points have replaced some of the descent's


class SQPAndPortfolioMemory(Struct):
    descent: sqp.Descent
    inner: Search
    slack: Array | None  # the global search's own, as a descent would close the state's at once
    turns: Turns


class SQPAndPortfolio(BudgetedAlgorithm):
    """Descents along the constraints, in turns with a global search.

    Whichever has last set a record gets the longer turns.

    A descent starts at a record that the global search has just set, or else near the record, at a
    random point, or at a member of differential evolution. That member is replaced by where the
    descent ends. Most of those descents only repair: they take Newton steps onto the constraints,
    as in Takahama and Sakai (2006), which works however rough the objective is.

    Args:
        max_evals: The budget.
        pop_size: The batch: 1, or CMA-ES's population.
    """

    pop_size: int = static()

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def reads_constraints(self) -> bool:
        return True

    def _inner(self, space: Space, spent: Any = (0, 0)) -> Algorithm:
        size = None if self.pop_size == 1 else self.pop_size
        local, own = self.pop_size * jnp.asarray(spent, space.dtype)
        inner: Algorithm = Restart(SepCMAES(size))
        if space.size <= MOST_CORRELATED:
            inner = Portfolio(own + _GLOBAL_SHARE * (self.max_evals - local - own), pop_size=size)
        return SplitGenerations(inner, 1) if size is None else inner

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        start_key, inner_key = draws.split(key)
        x0 = chosen_points(points, chosen)
        inner = driver.first_search(self._inner(space), inner_key, space, fitness, x0)
        first = points[0] if chosen else near(start_key, space, space.geometry.center, 0.1)
        zero, nothing = jnp.zeros((), jnp.int32), Incumbent(first, _true(fitness).unevaluated())
        turns = Turns(
            is_local=jnp.array(chosen < 2),  # several starting points are first compared
            steps=zero,
            spent=jnp.zeros(2, jnp.int32),
            ratio=jnp.full((), _USUAL_RATIO, space.dtype),
            record=nothing,
            before=nothing.fitness,
            latest=nothing,
            member=zero - 1,
            is_spoilt=zero > 0,
        )
        slack = None if fitness.unrelaxed is None else nothing.fitness.violation
        memory = SQPAndPortfolioMemory(sqp.start(space, first, fitness), inner, slack, turns)
        return Search(memory, self._candidates(space, memory))

    def _candidates(self, space: Space, memory: SQPAndPortfolioMemory) -> Array:
        probes = memory.descent.candidates(space, self.pop_size)
        return jnp.where(memory.turns.is_local, probes, memory.inner.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        turns, is_local = memory.turns, memory.turns.is_local
        inner = driver.substitute(
            self._inner(space), space, memory.inner, points, changed & ~is_local
        )
        is_spoilt = turns.is_spoilt | (is_local & changed.any())
        return memory.replace(inner=inner, turns=turns.replace(is_spoilt=is_spoilt))

    def scatter(self, space: Space, search: Search) -> Array:
        return self._inner(space).scatter(space, search.memory.inner)

    def wants_slopes(self, search: Search) -> Array:
        memory = search.memory
        is_wanted = memory.turns.is_local & memory.descent.wants_slopes
        if search.warmup is None:
            return is_wanted
        return is_wanted & search.warmup.is_done(self.initializer or Initializer(), self.pop_size)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Any
    ) -> Search:
        step_key, turn_key = draws.split(key)
        memory, evaluated = search.memory, (search.candidates, _true(fitness))
        turns, exact = memory.turns, gradients.rows if isinstance(gradients, Slopes) else None

        def explore(both: tuple[Search, Any]) -> tuple[Search, Any]:
            (inner, slack), own = both, fitness
            if slack is not None and fitness.unrelaxed is not None:
                slack = next_slack(slack, fitness.unrelaxed)
                inner, own = relax((inner, own), slack)
            algorithm = self._inner(space, turns.spent)
            return driver.next_search(algorithm, step_key, space, inner, own, None), slack

        record = turns.record.fitness
        worthwhile = record.value - 100 * jnp.finfo(space.dtype).eps * jnp.abs(record.value)
        bar = jnp.where(record.violation == 0, worthwhile, jnp.inf)
        left = self._steps_before_landing(turns.spent.sum() + 1)
        descend = lambda own: interior.advance(step_key, space, own, fitness, exact, bar, left)
        descent = rarely(turns.is_local & ~turns.is_spoilt, descend, memory.descent)
        inner, slack = rarely(~turns.is_local, explore, (memory.inner, memory.slack))
        turns = turns.replace(
            steps=turns.steps + jnp.where(turns.is_local, 1, -1).astype(jnp.int32),
            spent=turns.spent + jnp.stack([turns.is_local, ~turns.is_local]).astype(jnp.int32),
            record=turns.record.or_best_of(*evaluated),
            latest=turns.latest.or_best_of(*evaluated),
            is_spoilt=jnp.zeros((), bool),
        )
        has_ended = jnp.where(turns.is_local, descent.is_over, turns.steps <= 0)
        change = lambda memory: self._changed_over(turn_key, space, fitness, memory)
        memory = rarely(has_ended, change, SQPAndPortfolioMemory(descent, inner, slack, turns))
        return Search(memory, self._candidates(space, memory), search.warmup)

    def _steps_before_landing(self, taken: Array) -> Array:
        """Beyond the budget, there is no end to plan for."""
        steps = jnp.asarray(self.max_evals / self.pop_size, jnp.float32)
        left = steps - taken.astype(jnp.float32)
        return jnp.where(left < 0, jnp.inf, left - jnp.minimum(_LANDING, steps / 4))

    def _changed_over(
        self, key: Array, space: Space, blank: Fitness, memory: SQPAndPortfolioMemory
    ) -> SQPAndPortfolioMemory:
        """The memory at the start of the other side's turn."""
        plan_key, near_key, far_key = draws.split(key, 3)
        turns, inner, record = memory.turns, memory.inner, memory.turns.record
        has_gained = _is_real_gain(record.fitness, turns.before, space.dtype)
        favored = jnp.where(turns.is_local, turns.ratio / 2, turns.ratio * 3)
        ratio = jnp.where(has_gained, favored, turns.ratio**0.9 * _USUAL_RATIO**0.1)
        ratio = jnp.clip(ratio, _LEAST_RATIO, _MOST_RATIO)
        cost = max(1, (int(space.is_real.sum()) / 40) ** 2)  # keeps the time for the descents down
        steps = jnp.ceil(cost * ratio * turns.steps.astype(ratio.dtype)).astype(jnp.int32)

        kind, reach, place, purpose = draws.uniform(plan_key, (4,), space.dtype)
        start = near(near_key, space, record.point, 0.3 * 100**-reach)
        start = jnp.where(kind < _FROM_AFAR, space.sample(far_key, 1)[0], start)
        member, algorithm = jnp.full_like(turns.member, -1), self._inner(space)
        if isinstance(algorithm, Portfolio):
            reached = turns.latest.fitness
            if blank.unrelaxed is not None:
                reached = reached.replace(unrelaxed=reached.violation)
            told = algorithm.helped(inner, (turns.latest.point, reached), turns.member)
            inner = select(turns.is_local, told, inner)
            population = algorithm.differential_population(inner)
            index = (place * len(population)).astype(jnp.int32)
            member = jnp.where((kind > 1 - _FROM_A_MEMBER) & ~has_gained, index, member)
            start = jnp.where(member >= 0, population[index], start)
        start = jnp.where(has_gained, record.point, start)
        repairs = (member >= 0) & (purpose < _ONLY_REPAIRS) & (blank.equality is not None)
        descent = sqp.start(space, start, blank, repairs)
        turns = turns.replace(
            is_local=~turns.is_local,
            steps=jnp.where(turns.is_local, steps, 0),
            ratio=ratio,
            before=record.fitness,
            latest=Incumbent(start, record.fitness.unevaluated()),
            member=member,
        )
        return SQPAndPortfolioMemory(descent, inner, memory.slack, turns)


def _true(fitness: Fitness) -> Fitness:
    """Without any slack."""
    return Fitness(
        fitness.value, fitness.violation if fitness.unrelaxed is None else fitness.unrelaxed
    )


def _is_real_gain(new: Fitness, old: Fitness, dtype: Any) -> Array:
    assert new.violation is not None
    margin = jnp.finfo(dtype).eps ** 0.75 * jnp.abs(new.value)
    return Fitness(new.value + margin, new.violation * 1.1).better_than(old)
