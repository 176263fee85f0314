"""The default for real variables: a quasi-Newton descent first, and then the portfolio."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton
from evojax_pop.core import bounds, driver
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.core.struct import Struct, static
from evojax_pop.default.planned import Planned
from evojax_pop.default.portfolio import Portfolio
from evojax_pop.default.rationed import Rationed
from evojax_pop.default.successor import Successor
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import either, rarely, select

_FIRST_SPREAD = 0.1  # around the center, in scales


def wide_batch(size: int) -> int:
    """CMA-ES's population, a little larger if a point and its gradient then fill whole batches."""
    usual = default_pop_size(size)
    fitting = -(-(size + 1) // max((size + 1) // usual, 1))
    return fitting if usual < fitting <= 1.25 * usual else usual


class StagedMemory(Struct):
    descent: Search
    portfolio: Search
    descent_steps: Array
    stays: Array  # whether CMA-ES starts where the descent ends


class Staged(Planned, Successor):
    """Descends while that pays, and then runs the portfolio.

    Args:
        max_evals: The budget that the portfolio plans for.
        pop_size: The batch: 1, which makes the most of a small budget, or CMA-ES's population.
    """

    pop_size: int = static()

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def _portfolio(self, descent_steps: Any) -> Portfolio:
        budget = self.max_evals - self.pop_size * jnp.asarray(
            descent_steps, jnp.result_type(self.max_evals, float)
        )
        return Portfolio(budget, pop_size=None if self.pop_size == 1 else self.pop_size)

    def _second(self, descent_steps: Any) -> Any:
        portfolio = self._portfolio(descent_steps)
        return Rationed(portfolio, 1) if self.pop_size == 1 else portfolio

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        start_key, descent_key, portfolio_key = draws.split(key, 3)
        center = along(points[0] if chosen else space.geometry.center, points)
        spread = along(_FIRST_SPREAD * space.geometry.scale, points)
        near = center + spread * draws.normal(start_key, points.shape, space.dtype)
        near = bounds.repair("reflect", start_key, space, near, center)
        starts = select(jnp.arange(len(points)) < chosen, points, near)
        descent = driver.first_search(
            QuasiNewton(self.pop_size), descent_key, space, fitness, starts
        )
        portfolio = driver.first_search(self._second(0), portfolio_key, space, fitness, None)
        # With a long budget and no hint from the user, a second start may find another basin.
        stays = jnp.asarray(chosen > 0 or self.pop_size == 1)
        memory = StagedMemory(descent, portfolio, jnp.zeros((), jnp.int32), stays)
        return Search(memory, descent.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        is_over = memory.descent.memory.is_over
        return memory.replace(
            descent=driver.substitute(
                QuasiNewton(self.pop_size), space, memory.descent, points, changed & ~is_over
            ),
            portfolio=driver.substitute(
                self._second(0), space, memory.portfolio, points, changed & is_over
            ),
        )

    def scatter(self, space: Space, search: Search) -> Array:
        return self._second(0).scatter(space, search.memory.portfolio)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        memory = search.memory

        def descend(memory: StagedMemory) -> StagedMemory:
            descent = driver.next_search(
                QuasiNewton(self.pop_size), key, space, memory.descent, fitness, None
            )
            hand_over = lambda portfolio: self._handed_over(
                key, space, portfolio, descent.memory, memory.stays
            )
            has_a_point = jnp.isfinite(descent.memory.fitness.value)
            portfolio = rarely(descent.memory.is_over & has_a_point, hand_over, memory.portfolio)
            return StagedMemory(descent, portfolio, memory.descent_steps + 1, memory.stays)

        def go_on(memory: StagedMemory) -> StagedMemory:
            second = self._second(memory.descent_steps)
            return memory.replace(
                portfolio=driver.next_search(second, key, space, memory.portfolio, fitness, None)
            )

        memory = either(memory.descent.memory.is_over, go_on, descend, memory)
        is_over = memory.descent.memory.is_over
        candidates = jnp.where(is_over, memory.portfolio.candidates, memory.descent.candidates)
        return Search(memory, candidates, search.warmup)

    def _handed_over(
        self, key: Array, space: Space, search: Search, descent: Any, stays: Array
    ) -> Search:
        inner = search.memory.inner if self.pop_size == 1 else search
        inner = self._portfolio(0).knowing(
            key, space, inner, (descent.point, descent.fitness), stays
        )
        if self.pop_size == 1:
            return Search(search.memory.replace(inner=inner), inner.candidates[:1])
        return inner
