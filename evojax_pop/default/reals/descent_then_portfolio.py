"""The default for real variables: a quasi-Newton descent first, and then the portfolio."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import normal_scatter
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton, awaiting_a_start, has_run_a_valley
from evojax_pop.core import bounds, driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.default.base import BudgetedDefault
from evojax_pop.default.incumbent import Incumbent
from evojax_pop.default.reals.portfolio import FIRST_SIGMA, Portfolio
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.split_generations import SplitGenerations

DESCENTS, PORTFOLIO = 0, 1  # the stages
_FIRST_REACH = 0.17  # around the center, in scales
# Another descent starts while all have cost less than both of these:
_DESCENT_SHARE, _DESCENT_GRADIENTS = 0.03, 25  # of the budget, and for each variable


def wide_batch(size: int) -> int:
    """CMA-ES's population, a little larger if a point and its gradient then fill whole batches."""
    usual = default_pop_size(size)
    fitting = -(-(size + 1) // max((size + 1) // usual, 1))
    return fitting if usual < fitting <= 1.25 * usual else usual


class DescentThenPortfolioMemory(Struct):
    descent: Search
    portfolio: Search  # all zeros until it has begun
    descent_steps: Array
    record: Incumbent  # of all descents
    stays: Array  # whether CMA-ES starts at that record
    stage: Array
    has_begun: Array


class DescentThenPortfolio(BudgetedDefault):
    """A quasi-Newton descent while that pays, then CMA-ES, a coordinate search and DE in turns.

    One batch of random points follows each descent. The best of them starts the next descent, if
    the budget is long and the last one found a wide, smooth basin, of which there can be but few.

    Args:
        max_evals: The budget that the portfolio plans for.
        pop_size: The batch: 1, which makes the most of a small budget, or CMA-ES's population.
        only: The one stage that it has the code for; None for both.
    """

    pop_size: int = static()
    only: int | None = static(None, kw_only=True)

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def for_a_population_rule(self) -> Portfolio:
        return Portfolio(self.max_evals)

    def pending_stage(self, search: Search) -> Array:
        return search.memory.stage

    def in_stage(self, stage: int) -> Self:
        return self.replace(only=stage)

    def _portfolio(self, descent_steps: Any) -> Portfolio:
        budget = self.max_evals - self.pop_size * jnp.asarray(
            descent_steps, jnp.result_type(self.max_evals, float)
        )
        return Portfolio(budget, pop_size=None if self.pop_size == 1 else self.pop_size)

    def _second(self, descent_steps: Any) -> Any:
        portfolio = self._portfolio(descent_steps)
        return SplitGenerations(portfolio, 1) if self.pop_size == 1 else portfolio

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        start_key, descent_key = draws.split(key)
        center = along(points[0] if chosen else space.geometry.center, points)
        reach = along(_FIRST_REACH * space.geometry.scale, points)
        near = center + reach * draws.symmetric(start_key, points.shape, space.dtype)
        if chosen or space.is_open or not space.is_bounded:
            near = bounds.repair("reflect", start_key, space, near, center)
        starts = select(jnp.arange(len(points)) < chosen, points, near)
        descent = driver.first_search(
            QuasiNewton(self.pop_size), descent_key, space, fitness, starts
        )
        portfolio = jax.eval_shape(
            lambda: driver.first_search(self._second(0), key, space, fitness, None)
        )
        memory = DescentThenPortfolioMemory(
            descent,
            jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), portfolio),
            descent_steps=jnp.zeros((), jnp.int32),
            record=Incumbent(starts[0], fitness.unevaluated()),
            # With a long budget and no hint from the user, a new start may find another basin.
            stays=jnp.asarray(chosen > 0 or self.pop_size == 1),
            stage=jnp.full((), DESCENTS, jnp.int32),
            has_begun=jnp.zeros((), bool),
        )
        return Search(memory, descent.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        if self.only in (None, DESCENTS):
            method, own = QuasiNewton(self.pop_size), changed & (memory.stage == DESCENTS)
            descent = driver.substitute(method, space, memory.descent, points, own)
            memory = memory.replace(descent=descent)
        if self.only in (None, PORTFOLIO):
            method, own = self._second(0), changed & memory.has_begun
            portfolio = driver.substitute(method, space, memory.portfolio, points, own)
            memory = memory.replace(portfolio=portfolio)
        return memory

    def scatter(self, space: Space, search: Search) -> Array:
        memory, first = search.memory, jnp.full(space.size, FIRST_SIGMA, space.dtype)
        ahead = normal_scatter(space, space.geometry.center, first)
        return jnp.where(memory.has_begun, self._second(0).scatter(space, memory.portfolio), ahead)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        descend = lambda search: self._descended(key, space, search, fitness)
        if self.only == DESCENTS:
            return descend(search)
        is_descending = search.memory.stage == DESCENTS
        search = self._after_descents(key, space, search, fitness, ~is_descending)
        return search if self.only == PORTFOLIO else in_place(is_descending, descend, search)

    def _descended(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        descent_key, start_key = draws.split(key)
        memory, method = search.memory, QuasiNewton(self.pop_size)
        descent = driver.next_search(method, descent_key, space, memory.descent, fitness, None)
        own, steps = descent.memory, memory.descent_steps + 1
        affordable = jnp.minimum(
            _DESCENT_SHARE * self.max_evals, _DESCENT_GRADIENTS * space.size * (space.size + 1)
        )
        starts_anew = has_run_a_valley(own) & (steps * self.pop_size < affordable)
        found = Incumbent(own.point, own.fitness)
        candidates = jnp.where(
            own.is_over, space.sample(start_key, self.pop_size), descent.candidates
        )
        memory = memory.replace(
            descent=Search(select(own.is_over, awaiting_a_start(own), own), candidates),
            descent_steps=steps,
            record=select(own.fitness.better_than(memory.record.fitness), found, memory.record),
            stage=(own.is_over & ~starts_anew).astype(jnp.int32),
        )
        return Search(memory, candidates, search.warmup)

    def _after_descents(
        self, key: Array, space: Space, search: Search, fitness: Fitness, is_due: Array
    ) -> Search:
        memory, second = search.memory, self._second(search.memory.descent_steps)
        go_on = lambda own: driver.next_search(second, key, space, own, fitness, None)
        begin = lambda _: self._handed_over(key, space, search, fitness)
        portfolio = in_place(memory.has_begun, go_on, memory.portfolio)
        portfolio = in_place(is_due & ~memory.has_begun, begin, portfolio)
        candidates = jnp.where(is_due, portfolio.candidates, search.candidates)
        memory = memory.replace(portfolio=portfolio, has_begun=is_due)
        return Search(memory, candidates, search.warmup)

    def _handed_over(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        """The portfolio's first search, which knows the descents' record and the batch after."""
        start_key, cma_key = draws.split(key)
        record = search.memory.record.or_best_of(search.candidates, fitness)
        moves = search.memory.stays & jnp.isfinite(record.fitness.value)
        first = driver.first_search(self._second(0), start_key, space, fitness, None)
        inner = first.memory.inner if self.pop_size == 1 else first
        known = record.point, record.fitness
        inner = self._portfolio(0).knowing(cma_key, space, inner, known, moves)
        if self.pop_size == 1:
            return Search(first.memory.replace(inner=inner), inner.candidates[:1])
        return inner
