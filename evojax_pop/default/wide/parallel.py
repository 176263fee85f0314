"""The default for a run that can evaluate many points at once."""

from typing import Any, ClassVar, Self

from jax import Array

from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.differential.de import DE
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.algorithms.local.coordinate_search import CoordinateSearch
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.base import BudgetedDefault
from evojax_pop.default.constrained.sqp_and_portfolio import (
    MOST_CORRELATED,
    MOST_REALS,
    SQPAndPortfolio,
)
from evojax_pop.default.reals.descent_then_portfolio import DescentThenPortfolio, wide_batch
from evojax_pop.default.reals.portfolio import Portfolio
from evojax_pop.default.wide.side_by_side import Crew, SideBySide
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import chosen_points
from evojax_pop.wrappers.restart import Restart
from evojax_pop.wrappers.split_generations import SplitGenerations

_WIDE = 5  # populations of CMA-ES, from which the members run side by side
_LEAST_GA, _LEAST_PRICED, _MOST_PRICED = 64, 16, 128
_MOST_DESCENTS = 64


class ParallelMemory(Struct):
    inner: Search
    is_constrained: bool = static()


class Parallel(BudgetedDefault):
    """The methods of the default, with exactly `pop_size` points in every step.

    With few, it hands out the usual default's generations in parts. With many, the portfolio's
    members run side by side.
    """

    pop_size: int = static()

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def reads_constraints(self) -> bool:
        return True

    def with_constraints(self, space: Space) -> Self:
        return self

    def _worker(self, space: Space, is_constrained: bool) -> Algorithm:
        least = _LEAST_PRICED if is_constrained else _LEAST_GA
        if space.kind == "real":
            least = wide_batch(space.size)
        width = -(-least // self.pop_size) * self.pop_size
        if space.kind != "real":
            whole = _priced(width) if is_constrained else GA(width)
        elif width < _WIDE * least:
            whole = self._in_turns(space, width, is_constrained)
        else:
            whole = SideBySide(self._crews(space, is_constrained))
        return whole if width == self.pop_size else SplitGenerations(whole, self.pop_size)

    def _in_turns(self, space: Space, width: int, is_constrained: bool) -> Algorithm:
        if is_constrained and 0 < space.is_real.sum() <= MOST_REALS:
            return SQPAndPortfolio(self.max_evals, width)
        if space.size > MOST_CORRELATED:
            return Restart(SepCMAES(width))
        if space.is_continuous and not is_constrained:
            return DescentThenPortfolio(self.max_evals, width)
        return Portfolio(self.max_evals, pop_size=width)

    def _crews(self, space: Space, is_constrained: bool) -> tuple[Crew, ...]:
        width, usual, reals = self.pop_size, default_pop_size(space.size), int(space.is_real.sum())
        cma = CMAES if space.size <= MOST_CORRELATED else SepCMAES
        crews, room = [], int(0.18 * width)
        probe = min(reals + 1, room)
        if is_constrained and 0 < reals <= MOST_REALS:
            batch = max(probe, usual)
            crews.append(
                Crew(SQPAndPortfolio(self.max_evals * batch / width, batch), 1, never_ends=True)
            )
        elif space.is_continuous and not is_constrained and space.size <= MOST_CORRELATED:
            descent = QuasiNewton(probe, never_waits=probe > reals)
            crews.append(Crew(descent, min(room // probe, _MOST_DESCENTS), 0.5, 0.1))
        small = max(int(1.5 * usual), round(width**0.5))
        if lanes := int(0.13 * width) // small:
            crews.append(Crew(cma(small, 0.1), lanes, 0.6))
        if share := int(0.08 * width):
            lanes = -(-share // 512)
            differential = DE(max(share // lanes, 4), F=(0.3, 1.0), CR=0.65, strategy="rand/1/exp")
            crews.append(Crew(differential, lanes))
        crews.append(Crew(CoordinateSearch(max(int(0.06 * width), 1)), 1, never_ends=True))
        rest = width - SideBySide(tuple(crews)).batch_size(space)
        # Beyond this, a larger population finds less than several do.
        lanes = -(-rest // (200 * usual))
        if spare := rest % lanes:
            axes = crews.pop().algorithm
            crews.append(Crew(CoordinateSearch(axes.batch_size(space) + spare), 1, never_ends=True))
        return *crews, Crew(cma(rest // lanes, 0.15), lanes, 0.5, 0.15)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        worker = self._worker(space, is_constrained := fitness.has_constraint_values)
        inner = driver.first_search(worker, key, space, fitness, chosen_points(points, chosen))
        return Search(ParallelMemory(inner, is_constrained), inner.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        worker = self._worker(space, memory.is_constrained)
        return memory.replace(inner=driver.substitute(worker, space, memory.inner, points, changed))

    def scatter(self, space: Space, search: Search) -> Array:
        memory = search.memory
        return self._worker(space, memory.is_constrained).scatter(space, memory.inner)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        memory, worker = search.memory, self._worker(space, search.memory.is_constrained)
        inner = driver.next_search(worker, key, space, memory.inner, fitness, None)
        return Search(memory.replace(inner=inner), inner.candidates, search.warmup)


def _priced(width: int) -> Algorithm:
    """Several populations, if one would be too large to compare all of its pairs."""
    if width <= _MOST_PRICED:
        return PricedGA(width)
    lanes = width // (_MOST_PRICED // 2) - 1
    last = width - lanes * (_MOST_PRICED // 2)
    crews = (PricedGA(_MOST_PRICED // 2), lanes), (PricedGA(last), 1)
    return SideBySide(tuple(Crew(*crew, never_ends=True) for crew in crews))
