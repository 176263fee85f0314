"""The portfolio's kinds of search, all at once in one wide batch."""

import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.differential.de import DE
from evojax_pop.algorithms.gaussian.distribution import sampled, search_around
from evojax_pop.algorithms.gaussian.self_scaling import SelfScaling
from evojax_pop.algorithms.local.coordinate_search import CoordinateMemory, CoordinateSearch
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.bounds import near
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Number, Struct, static
from evojax_pop.wrappers.schedule import Incumbent
from evojax_pop.wrappers.watch import Watch

_FIRST_SPREAD = 0.05  # around the center, in scales
_DEPTH = 30  # the ratio of the longest step from the record to the shortest


class MemberGroup(Struct):
    """So many `lanes` of one algorithm. A lane that is spent starts anew, unless it `never_ends`.

    `homing` is the chance that it then starts near the record, at a distance of at most `reach`.
    """

    algorithm: Algorithm
    lanes: int = static()
    homing: float = static(0.0)
    reach: float = static(0.1)
    never_ends: bool = static(False)
    share: float = static(1.0)  # of the budget, for an algorithm that plans for one

    def started(self, key: Array, space: Space, blank: Fitness, record: Incumbent | None) -> "Lane":
        """A new lane; without a record, near the middle of the space."""
        plan_key, near_key, far_key, start_key = random.split(key, 4)
        algorithm, watch = self.algorithm, Watch.start(blank)
        if not isinstance(algorithm, SelfScaling | QuasiNewton):
            return Lane(driver.first_search(algorithm, start_key, space, blank, None), watch)
        start = near(near_key, space, space.geometry.center, _FIRST_SPREAD)
        if record is not None:
            luck, depth = random.uniform(plan_key, (2,), space.dtype)
            is_homing, sigma = luck < self.homing, self.reach * _DEPTH**-depth
            home = near(near_key, space, record.point, sigma)
            if isinstance(algorithm, SelfScaling):
                home, sigma = record.point, jnp.where(is_homing, sigma, algorithm.sigma)
                algorithm = algorithm.replace(sigma=sigma)
            start = jnp.where(is_homing, home, space.sample(far_key, 1)[0])
        if isinstance(algorithm, SelfScaling):
            return Lane(search_around(algorithm, start_key, space, blank, start), watch)
        x0 = jnp.tile(start, (algorithm.batch_size(space), 1))
        return Lane(driver.first_search(algorithm, start_key, space, blank, x0), watch)

    def advanced(
        self, key: Array, space: Space, lane: "Lane", fitness: Fitness, record: Incumbent
    ) -> "Lane":
        """The lane after its batch. It is replaced without a branch, which a GPU would wait for."""
        step_key, restart_key = random.split(key)
        algorithm, search = self.algorithm, lane.search
        if isinstance(algorithm, CoordinateSearch):
            search = search.replace(
                memory=CoordinateMemory(record.point[None], record.fitness[None])
            )
        search = driver.next_search(algorithm, step_key, space, search, fitness, None)
        extra = 10 * space.size // len(fitness)
        timing = 6 + extra, 30 + 3 * extra
        if isinstance(algorithm, DE):
            timing = 10 * space.size, 30 * space.size
        watch, is_spent = lane.watch.see(fitness, record.fitness, *timing)
        if self.never_ends:
            return Lane(search, watch)
        if (verdict := algorithm.verdict(space, search)) is not None:
            is_spent |= verdict != 0
        fresh = self.started(restart_key, space, fitness, record)
        lane = select(is_spent, fresh, Lane(search, watch))
        if not isinstance(algorithm, SelfScaling):
            return lane
        # Sampling after the choice spares the kernels that would sample from both distributions.
        return lane.replace(search=sampled(algorithm, random.fold(key, 2), space, lane.search))


class Lane(Struct):
    search: Search
    watch: Watch


class SideBySideMemory(Struct):
    groups: tuple[Lane, ...]  # each stacked over its lanes
    record: Incumbent


class SideBySide(Algorithm):
    """Each group has its own rows of the batch, and all share the record."""

    groups: tuple[MemberGroup, ...]

    space_kinds = EVERY_KIND

    def __repr__(self) -> str:
        names = (f"{group.lanes} {type(group.algorithm).__name__}" for group in self.groups)
        return described(self, groups=f"[{', '.join(names)}]")

    def with_budget(self, max_evals: Number) -> Self:
        planned = lambda group: group.replace(
            algorithm=group.algorithm.with_budget(group.share * max_evals)
        )
        return self.replace(groups=tuple(map(planned, self.groups)))

    def center(self, space: Space, search: Search) -> None:
        """The best point stands for the center."""

    @property
    def adapts_steps(self) -> bool:
        return True

    @property
    def reads_constraints(self) -> bool:
        return True

    def _widths(self, space: Space) -> list[int]:
        return [group.lanes * group.algorithm.batch_size(space) for group in self.groups]

    def batch_size(self, space: Space) -> int:
        return sum(self._widths(space))

    def _dealt(self, space: Space, rows: Any) -> list[Any]:
        """Each group's share of `rows`, by lane."""
        ends = np.cumsum([0, *self._widths(space)])
        share = lambda leaf, i: leaf[ends[i] : ends[i + 1]].reshape(
            self.groups[i].lanes, -1, *leaf.shape[1:]
        )
        return [jax.tree.map(lambda a, i=i: share(a, i), rows) for i in range(len(self.groups))]

    def _keys(self, key: Array) -> list[Array]:
        ends = np.cumsum([0, *(group.lanes for group in self.groups)])
        keys = random.fold(key, jnp.arange(ends[-1]))
        return [keys[first:last] for first, last in itertools.pairwise(ends)]

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        groups = tuple(
            _in_lanes(group, lambda key, group=group: group.started(key, space, fitness, None))(
                keys
            )
            for group, keys in zip(self.groups, self._keys(key), strict=True)
        )
        search = _gathered(
            SideBySideMemory(groups, Incumbent(points[0], fitness.plain().unevaluated()))
        )
        if not chosen:
            return search
        return driver.substitute(self, space, search, points, jnp.arange(len(points)) < chosen)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        def adopted(group: MemberGroup, lanes: Lane, rows: Any) -> Lane:
            substitute = lambda *each: driver.substitute(group.algorithm, space, *each)
            return lanes.replace(search=_in_lanes(group, substitute)(lanes.search, *rows))

        dealt = self._dealt(space, (points, changed))
        return memory.replace(groups=tuple(map(adopted, self.groups, memory.groups, dealt)))

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        record = search.memory.record.or_best_of(search.candidates, fitness.plain())

        def advanced(group: MemberGroup, *each: Any) -> Lane:
            one = lambda key, lane, measured: group.advanced(key, space, lane, measured, record)
            return _in_lanes(group, one)(*each)

        parts = self.groups, self._keys(key), search.memory.groups, self._dealt(space, fitness)
        return _gathered(SideBySideMemory(tuple(map(advanced, *parts)), record)).replace(
            warmup=search.warmup
        )


def _in_lanes(group: MemberGroup, function: Any) -> Any:
    if group.lanes > 1:
        return jax.vmap(function)
    # Without `vmap`, branches stay cheap.
    only = lambda *args: function(*jax.tree.map(lambda leaf: leaf[0], args))
    return lambda *args: jax.tree.map(lambda leaf: leaf[None], only(*args))


def _gathered(memory: SideBySideMemory) -> Search:
    blocks = [lanes.search.candidates for lanes in memory.groups]
    return Search(memory, jnp.concatenate([each.reshape(-1, each.shape[-1]) for each in blocks]))
