"""The default for real variables and a long budget."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.differential.success_rate import SuccessRateDE
from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.reals.descent_then_portfolio import (
    DESCENTS,
    PORTFOLIO,
    DescentThenPortfolio,
    DescentThenPortfolioMemory,
)
from evojax_pop.default.reals.portfolio import small_run_steps
from evojax_pop.kernels.branching import in_place
from evojax_pop.support.structs import Struct

_DIFFERENTIAL = 2  # the third stage
_DECISION, _REFINING = 0.3, 0.1  # shares of the budget: before that stage, and after it
_CREEPING = 550  # a small run's evaluations for each variable; twice the usual on rugged functions


class Pace(Struct):
    """What the portfolio's small runs of CMA-ES have cost."""

    steps: Array
    runs: Array


class LongPortfolioMemory(DescentThenPortfolioMemory):
    differential: Search  # all zeros until it has begun
    pace: Pace
    steps: Array


class LongPortfolio(DescentThenPortfolio):
    """`DescentThenPortfolio`, which hands most of the budget to L-SRTDE if CMA-ES only creeps.

    That happens where a problem is both rugged and badly conditioned, so that few restarts fit in.
    The portfolio then spends the last tenth of the budget, starting at the best point of both.
    """

    def _in_steps(self, share: float) -> Array:
        steps = jnp.asarray(share * self.max_evals / self.pop_size, jnp.float32)
        return jnp.minimum(steps, 2**30).astype(jnp.int32)

    @property
    def _differential(self) -> SuccessRateDE:
        return SuccessRateDE((1 - _DECISION - _REFINING) * self.max_evals, self.pop_size)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        search = super().start_search(key, space, points, fitness, chosen)
        own = jax.eval_shape(lambda: driver.first_search(self._differential, key, space, fitness))
        zero = jnp.zeros((), jnp.int32)
        memory = LongPortfolioMemory(
            **vars(search.memory),
            differential=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), own),
            pace=Pace(zero, zero),
            steps=zero,
        )
        return search.replace(memory=memory)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        is_own = memory.stage == _DIFFERENTIAL
        if self.only in (None, _DIFFERENTIAL):
            method, own = self._differential, memory.differential
            own = driver.substitute(method, space, own, points, changed & is_own)
            memory = memory.replace(differential=own)
        return super().adopt(space, memory, points, changed & ~is_own)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        memory, usual = search.memory, super().evolve_search
        search = search.replace(memory=memory.replace(steps=memory.steps + 1))
        if self.only == DESCENTS:
            return usual(key, space, search, fitness, None)
        others = lambda own: self._paced(key, space, usual(key, space, own, fitness, None), fitness)
        evolved = lambda own: self._evolved(key, space, own, fitness)
        if self.only is not None:
            return others(search) if self.only == PORTFOLIO else evolved(search)
        is_own = memory.stage == _DIFFERENTIAL
        return in_place(is_own, evolved, in_place(~is_own, others, search))

    def _paced(self, key: Array, space: Space, search: Search, blank: Fitness) -> Search:
        """After a step of the portfolio: see how quickly its runs end, and decide in due time."""
        memory = search.memory
        own, pace = small_run_steps(memory.portfolio), memory.pace
        pace = Pace(pace.steps + (own > 0), pace.runs + (own == 1))
        usual = _CREEPING * space.size / self.pop_size
        creeps = pace.steps.astype(jnp.float32) > usual * pace.runs.astype(jnp.float32)
        switches = creeps & (memory.steps == self._in_steps(_DECISION))
        begin = lambda _: driver.first_search(self._differential, key, space, blank)
        differential = in_place(switches, begin, memory.differential)
        stage = jnp.where(switches, _DIFFERENTIAL, memory.stage)
        candidates = jnp.where(switches, differential.candidates, search.candidates)
        memory = memory.replace(differential=differential, pace=pace, stage=stage)
        return Search(memory, candidates, search.warmup)

    def _evolved(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        """After a step of differential evolution, which the portfolio misses like a descent's."""
        memory = search.memory
        own = driver.next_search(self._differential, key, space, memory.differential, fitness, None)
        is_over = memory.steps >= self._in_steps(1 - _REFINING)
        best = own.memory.best.at(0)
        refine = lambda old: self._portfolio(0).refining(old, (best.points, best.fitness))
        portfolio = in_place(is_over, refine, memory.portfolio)
        memory = memory.replace(
            differential=own,
            portfolio=portfolio,
            descent_steps=memory.descent_steps + 1,
            stage=jnp.where(is_over, PORTFOLIO, memory.stage),
        )
        candidates = jnp.where(is_over, portfolio.candidates, own.candidates)
        return Search(memory, candidates, search.warmup)
