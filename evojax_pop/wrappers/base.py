"""What wrappers share: whatever they do not change is the inner algorithm's."""

from collections.abc import Callable
from typing import Any, Self

from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.support import checks
from evojax_pop.support.structs import Number


class Wrapper(Algorithm):
    """An algorithm around `inner`, whose `Search` is the field `inner` of the memory."""

    inner: Algorithm

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance(self, "inner", self.inner, Algorithm, "ep.CMAES()")
        if not self.inner.takes_one_objective:
            raise TypeError(
                f"{type(self).__name__} holds an algorithm for one objective, but "
                f"{type(self.inner).__name__} needs several. Use it on its own, with ep.pareto."
            )
        if self.bounds != Algorithm.bounds:
            raise ValueError(
                f"{type(self).__name__}: give bounds={self.bounds!r} to inner instead."
            )

    @property
    def _worker(self) -> Algorithm:
        """The algorithm that really runs."""
        return self.inner

    def check(self, space: Space) -> None:
        self._worker.check(space)

    def batch_size(self, space: Space) -> int:
        return self._worker.batch_size(space)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        return memory.replace(
            inner=driver.substitute(self._worker, space, memory.inner, points, changed)
        )

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        return self._worker.members(search.memory.inner)

    def with_member_fitness(
        self, search: Search, change: Callable[[Fitness], Fitness]
    ) -> Search | None:
        inner = self._worker.with_member_fitness(search.memory.inner, change)
        return inner and search.replace(memory=search.memory.replace(inner=inner))

    def center(self, space: Space, search: Search) -> Array | None:
        return self._worker.center(space, search.memory.inner)

    def scatter(self, space: Space, search: Search) -> Array:
        return self._worker.scatter(space, search.memory.inner)

    def verdict(self, space: Space, search: Search) -> Array | None:
        return self._worker.verdict(space, search.memory.inner)

    def with_budget(self, max_evals: Number) -> Self:
        return self.replace(inner=self.inner.with_budget(max_evals))

    def with_noise(self) -> Self:
        return self.replace(inner=self.inner.with_noise())

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        inner = self._worker.distribute(search.memory.inner, split)
        candidates = self._worker.distribute(inner.replace(candidates=search.candidates), split)
        return Search(search.memory.replace(inner=inner), candidates.candidates, search.warmup)

    @property
    def batches_per_generation(self) -> int:
        return self._worker.batches_per_generation

    @property
    def adapts_steps(self) -> bool:
        return self._worker.adapts_steps

    @property
    def reads_constraints(self) -> bool:
        return self._worker.reads_constraints

    @property
    def needs_gradient(self) -> bool:
        return super().needs_gradient or self._worker.needs_gradient


def chosen_points(points: Array, chosen: int) -> Array | None:
    """The `x0` to pass on from `start_search`."""
    return points[:chosen] if chosen else None
