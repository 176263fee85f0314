"""The default for costly real variables whose budget allows both a descent and a model."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.surrogate.surrogate import Surrogate, with_trials
from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.base import BudgetedDefault
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolio
from evojax_pop.default.incumbent import Incumbent
from evojax_pop.default.reals import basins
from evojax_pop.default.reals.descent_then_portfolio import DescentThenPortfolio
from evojax_pop.default.reals.portfolio import Portfolio
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import chosen_points

_DESCENT, _MODEL, _REST = 0, 1, 2  # the stages
_SCOUTS = 4  # random points, which follow the first step
_NARROW_STEPS = 2  # in a row, which show that a descent is caught
_MODEL_TRIALS, _MODEL_PATIENCE = 250, 100


class SurrogateAndPortfolioMemory(Struct):
    usual: Search
    model: Search
    scouts: Incumbent  # a row for each
    record: Incumbent
    anchor: Array  # the descent's point, as last seen
    narrow_steps: Array
    steps: Array
    missed: Array  # the steps that the usual default has not counted
    last_record: Array  # the model's trial that last set the record
    stage: Array
    is_constrained: bool = static()


class SurrogateAndPortfolio(BudgetedDefault):
    """The usual default for reals, in which `Surrogate` takes a turn after the first descent.

    The descent also gives way if its basin is far narrower than the space. It is then caught in a
    ripple, and a model sees the trend beneath those.

    Args:
        max_evals: The budget.
        pop_size: The batch.
        only: The one stage that it has the code for; None for all.
    """

    pop_size: int = static()
    only: int | None = static(None, kw_only=True)

    keeps_trials: ClassVar[bool] = True

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def reads_constraints(self) -> bool:
        return True

    def with_constraints(self, space: Space) -> Self:
        return self

    def for_a_population_rule(self) -> Portfolio:
        return Portfolio(self.max_evals)

    def pending_stage(self, search: Search) -> Array:
        return search.memory.stage

    def in_stage(self, stage: int) -> Self:
        return self.replace(only=stage)

    @property
    def _scouting(self) -> int:
        """The steps that hold the scouts."""
        return -(-_SCOUTS // self.pop_size)

    def _usual(self, is_constrained: bool, missed: Any) -> Any:
        """The usual default, for the budget without the steps that it has `missed`."""
        missed = jnp.asarray(missed, jnp.result_type(self.max_evals, float))
        budget = self.max_evals - self.pop_size * missed
        if self.pop_size > 1:
            return Parallel(budget, self.pop_size)
        if is_constrained:
            return SQPAndPortfolio(budget, 1)
        return DescentThenPortfolio(budget, 1, only=_DESCENT if self.only == _DESCENT else None)

    def _is_usual(self, memory: SurrogateAndPortfolioMemory) -> Array:
        is_scouting = (memory.steps > 0) & (memory.steps <= self._scouting)
        return (memory.stage != _MODEL) & ~is_scouting

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        usual_key, model_key, scout_key = draws.split(key, 3)
        is_constrained, zero = fitness.has_constraint_values, jnp.zeros((), jnp.int32)
        method, blank = self._usual(is_constrained, self._scouting), fitness.plain()
        usual = driver.first_search(
            method, usual_key, space, fitness, chosen_points(points, chosen)
        )
        count = self._scouting * self.pop_size
        memory = SurrogateAndPortfolioMemory(
            usual=usual,
            model=driver.first_search(Surrogate(self.pop_size), model_key, space, fitness),
            scouts=Incumbent(space.sample(scout_key, count), blank.unevaluated(count)),
            record=Incumbent(usual.candidates[0], blank.unevaluated()),
            anchor=usual.candidates[0],
            narrow_steps=zero,
            steps=zero,
            missed=zero + self._scouting,
            last_record=zero,
            stage=zero,
            is_constrained=is_constrained,
        )
        return Search(memory, usual.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        method, is_own = self._usual(memory.is_constrained, 0), changed & self._is_usual(memory)
        return memory.replace(usual=driver.substitute(method, space, memory.usual, points, is_own))

    def scatter(self, space: Space, search: Search) -> Array:
        return self._usual(search.memory.is_constrained, 0).scatter(space, search.memory.usual)

    def wants_slopes(self, search: Search) -> Array | None:
        memory, method = search.memory, self._usual(search.memory.is_constrained, 0)
        if not isinstance(method, SQPAndPortfolio):
            return None
        return self._is_usual(memory) & method.wants_slopes(memory.usual)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Any
    ) -> Search:
        memory, stage = search.memory, search.memory.stage
        trials = Incumbent(search.candidates, fitness.plain())
        if self.only != _MODEL:
            method = self._usual(memory.is_constrained, memory.missed)
            advance = lambda own: driver.next_search(method, key, space, own, fitness, gradients)
            memory = memory.replace(usual=in_place(self._is_usual(memory), advance, memory.usual))
        if self.only in (None, _DESCENT):
            memory = select(stage == _DESCENT, self._watched(memory, trials), memory)
        if self.only in (None, _MODEL):
            model = lambda own: self._modelled(key, space, own, trials, fitness)
            memory = in_place(stage == _MODEL, model, memory)
        record = memory.record.or_best_of(trials.point, trials.fitness)
        memory = memory.replace(record=record, steps=memory.steps + 1)
        first = (memory.steps - 1) * self.pop_size
        scouts = lax.dynamic_slice_in_dim(memory.scouts.point, first, self.pop_size)
        others = jnp.where(memory.stage == _MODEL, memory.model.candidates, scouts)
        candidates = jnp.where(self._is_usual(memory), memory.usual.candidates, others)
        return Search(memory, candidates, search.warmup)

    def _watched(
        self, memory: SurrogateAndPortfolioMemory, trials: Incumbent
    ) -> SurrogateAndPortfolioMemory:
        """After a step of the first stage: note any scouts, and see if the descent gives way."""
        rows = np.arange(len(memory.scouts.point), dtype=np.int32)
        repeated = jax.tree.map(lambda leaf: leaf[rows % self.pop_size], trials)
        scouts = select(1 + rows // self.pop_size == memory.steps, repeated, memory.scouts)
        memory, gives_way = memory.replace(scouts=scouts), memory.steps >= self._scouting
        if (at := basins.foothold(memory.usual)) is not None:
            in_a_row = jnp.where(
                at.is_in_a_ripple(memory.anchor, scouts), memory.narrow_steps + 1, 0
            )
            in_a_row = jnp.where((at.point != memory.anchor).any(), in_a_row, memory.narrow_steps)
            memory = memory.replace(anchor=at.point, narrow_steps=in_a_row)
            # A model is slow to find a first feasible point.
            misses = memory.record.fitness.violation
            is_caught = (in_a_row >= _NARROW_STEPS) & (True if misses is None else misses == 0)
            # Wide steps leave a descent few iterations, so it gets only what the model can spare.
            left = self.max_evals - (memory.steps + 1) * self.pop_size
            is_late = (left < _MODEL_TRIALS) & (self.pop_size > 1 and not memory.is_constrained)
            gives_way &= at.is_over | is_caught | is_late
        return memory.replace(stage=jnp.where(gives_way, _MODEL, memory.stage))

    def _modelled(
        self,
        key: Array,
        space: Space,
        memory: SurrogateAndPortfolioMemory,
        trials: Incumbent,
        blank: Fitness,
    ) -> SurrogateAndPortfolioMemory:
        """After a step of the model. Of the descent's trials, it knows only the best."""
        model_key, usual_key = draws.split(key)
        scouts, before, own = memory.scouts, memory.record, memory.model.memory
        points = jnp.concatenate([scouts.point, before.point[None]])
        known = with_trials(space, own, points, scouts.fitness.join(before.fitness[None]))
        model = Search(select(own.trials == 0, known, own), trials.point)
        method = Surrogate(self.pop_size)
        model = driver.next_search(method, model_key, space, model, trials.fitness, None)

        record, count = before.or_best_of(trials.point, trials.fitness), model.memory.trials
        last_record = jnp.where(
            record.fitness.better_than(before.fitness), count, memory.last_record
        )
        is_over = (count >= _MODEL_TRIALS) | (count - last_record >= _MODEL_PATIENCE)
        starts_anew = is_over & (last_record > 0)
        missed = jnp.where(starts_anew, memory.steps, memory.missed) + 1
        usual = self._usual(memory.is_constrained, missed)
        fresh = driver.first_search(usual, usual_key, space, blank, record.point[None])
        return memory.replace(
            usual=select(starts_anew, fresh, memory.usual),
            model=model,
            missed=missed,
            last_record=last_record,
            stage=jnp.where(is_over, _REST, memory.stage),
        )
