"""The default for real and mixed spaces: several kinds of search that share one budget."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.cma.growing_cmaes import GrowingCMAES
from evojax_pop.algorithms.differential.de import DE, DEMemory
from evojax_pop.algorithms.gaussian.distribution import search_around
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.local.coordinate_search import CoordinateMemory, CoordinateSearch
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.default.budgeted import BudgetedAlgorithm
from evojax_pop.default.reals.allocation import Allocation, Arm
from evojax_pop.default.reals.quadratic import Samples
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.support.structs import Number, Struct, static
from evojax_pop.wrappers.base import chosen_points
from evojax_pop.wrappers.split_generations import SplitGenerations
from evojax_pop.wrappers.watch import Watch

FIRST_SIGMA = 0.2
# In evaluations for each variable:
_AXES_PATIENCE = 100
_DIFFERENTIAL_STRETCH = 250


class PortfolioMemory(Struct):
    searches: dict[str, Search]
    books: Allocation
    watch: Watch
    samples: Samples
    record: Fitness
    record_point: Array
    last_record: Array  # the step of the current run that last set the record


class Portfolio(BudgetedAlgorithm):
    """CMA-ES, a coordinate search and DE in turns; whichever gains gets more of the budget."""

    pop_size: int | None = static(None, kw_only=True)

    @property
    def reads_constraints(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        return self.pop_size or default_pop_size(space.size)

    def _cma(self, space: Space, sigma: Number = FIRST_SIGMA, multiple: Number = 1) -> GrowingCMAES:
        return GrowingCMAES(self.batch_size(space), sigma, multiple=multiple)

    def _members(self, space: Space) -> dict[str, Algorithm]:
        batch = self.batch_size(space)
        # The population is whole batches. The rounding fixes the shapes of stored states.
        rounded = math.ceil if self.pop_size is None else round
        size = rounded(min(max(2.5 * space.size, 16), 40) / batch) * batch
        # Runs of a few genes find what CMA-ES misses where only neighboring variables interact.
        differential = DE(size, F=(0.3, 1.0), CR=0.65, strategy="rand/1/exp")
        return {
            "cma": self._cma(space),
            "axes": CoordinateSearch(batch),
            "differential": SplitGenerations(differential, batch),
        }

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        members, x0 = self._members(space), chosen_points(points, chosen)
        searches = {
            name: driver.first_search(
                member, own_key, space, fitness, x0 if name == "cma" else None
            )
            for (name, member), own_key in zip(members.items(), draws.split(key, 3), strict=True)
        }
        books, watch = Allocation.open(space, fitness.plain()), Watch.start(fitness)
        samples = Samples.empty(space, len(points), fitness.plain())
        memory = PortfolioMemory(
            searches, books, watch, samples, books.record, points[0], watch.steps
        )
        return Search(memory, searches["cma"].candidates)

    def knowing(
        self, key: Array, space: Space, search: Search, record: tuple[Array, Fitness], moves: Array
    ) -> Search:
        """A search that has not begun, with this record; it starts there if it `moves`."""
        (point, fitness), method = record, self._cma(space)
        mean = jnp.where(moves, point, method.center(space, search.memory.searches["cma"]))
        cma = search_around(method, key, space, fitness, mean)
        searches = search.memory.searches | {"cma": cma}
        memory = search.memory.replace(searches=searches, record=fitness, record_point=point)
        return Search(memory, cma.candidates)

    def differential_population(self, search: Search) -> Array:
        """The members of differential evolution."""
        return search.memory.searches["differential"].memory.inner.memory.population

    def helped(self, search: Search, found: tuple[Array, Fitness], member: Array) -> Search:
        """The search that knows a point from elsewhere, which may replace that `member` of DE."""
        (point, fitness), memory = found, search.memory
        books = memory.books.replace(record=fitness, record_point=point)
        leading = memory.replace(record=fitness, record_point=point, books=books)
        memory = select(fitness.better_than(memory.record), leading, memory)
        split = memory.searches["differential"]
        own = split.memory.inner.memory
        is_hit = (jnp.arange(len(own.fitness)) == member) & fitness[None].better_than(own.fitness)
        own = select(is_hit, DEMemory(point[None], fitness[None]), own)
        inner = split.memory.inner.replace(memory=own)
        split = split.replace(memory=split.memory.replace(inner=inner))
        searches = memory.searches | {"differential": split}
        return search.replace(memory=memory.replace(searches=searches))

    def refining(self, search: Search, found: tuple[Array, Fitness]) -> Search:
        """The search that leaves its run to polish a point from elsewhere, if that is a record."""
        (point, fitness), memory = found, search.memory
        # It is entered as the find of a coordinate search that has run out of patience.
        leading = memory.replace(
            record=fitness,
            record_point=point,
            books=memory.books.replace(arm=jnp.full_like(memory.books.arm, Arm.AXES.value)),
            watch=Watch.start(fitness),
            last_record=jnp.full_like(memory.last_record, -(2**30)),
        )
        leading = Search(leading, memory.searches["axes"].candidates)
        return select(fitness.better_than(memory.record), leading, search)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        running = _running(memory.books)
        searches = {
            name: driver.substitute(
                member, space, memory.searches[name], points, changed & running[name]
            )
            for name, member in self._members(space).items()
        }
        return memory.replace(searches=searches)

    def scatter(self, space: Space, search: Search) -> Array:
        return self._cma(space).scatter(space, search.memory.searches["cma"])

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        member_key, plan_key = draws.split(key)
        memory = _with_record(search.memory, search.candidates, fitness.plain())
        running, searches = _running(memory.books), {}
        for name, member in self._members(space).items():
            advance = lambda own, member=member: driver.next_search(
                member, member_key, space, own, fitness, None
            )
            searches[name] = in_place(running[name], advance, memory.searches[name])
        memory = memory.replace(searches=searches)
        watch, is_spent = self._watch(space, memory, fitness)
        memory = self._with_guess(space, memory.replace(watch=watch), search.candidates, fitness)
        memory = in_place(
            is_spent, functools.partial(self._next_run, plan_key, space, fitness), memory
        )
        running, candidates = _running(memory.books), search.candidates
        for name, own in memory.searches.items():
            candidates = jnp.where(running[name], own.candidates, candidates)
        return Search(memory, candidates, search.warmup)

    def _with_guess(
        self, space: Space, memory: PortfolioMemory, points: Array, fitness: Fitness
    ) -> PortfolioMemory:
        """Three times early in the first run, one candidate is a fitted quadratic's least point."""
        batch, steps = self.batch_size(space), memory.watch.steps
        first = len(memory.samples.points) // batch

        def inject(samples: Samples, cma: Search) -> Search:
            guess = along(samples.least_point(space), cma.candidates)
            return driver.substitute(self._cma(space), space, cma, guess, jnp.arange(batch) == 0)

        def sample(both: tuple[Samples, Search]) -> tuple[Samples, Search]:
            samples = both[0].add(points, fitness.plain())
            is_due = (steps == first) | (steps == 2 * first) | (steps == 4 * first)
            return samples, in_place(is_due, functools.partial(inject, samples), both[1])

        is_early = (steps <= 4 * first) & (memory.books.spent.sum() == 0)
        samples, cma = in_place(is_early, sample, (memory.samples, memory.searches["cma"]))
        return memory.replace(samples=samples, searches=memory.searches | {"cma": cma})

    def _watch(
        self, space: Space, memory: PortfolioMemory, fitness: Fitness
    ) -> tuple[Watch, Array]:
        """The watch after this batch, and whether the current run ends."""
        cma, batch, size = memory.searches["cma"], self.batch_size(space), space.size
        span = cma.memory.multiple
        extra = 10 * size // (span * batch)
        timing = (8 + extra) * span, (50 + 3 * extra) * span
        watch, is_spent = memory.watch.see(fitness, memory.books.record, *timing)
        endings = {
            "cma": is_spent | (self._cma(space).verdict(space, cma) != 0),
            "axes": watch.steps - memory.last_record >= _AXES_PATIENCE * size // batch,
            "differential": watch.steps >= _DIFFERENTIAL_STRETCH * size // batch,
        }
        books, running = memory.books, _running(memory.books)
        is_rough = jnp.where(
            memory.last_record > 0, running["differential"], books.holder == Arm.DIFFERENTIAL.value
        )
        is_finish = watch.steps == books.steps_to_finish(space, self.max_evals / batch)
        has_ended = jnp.stack([running[name] & endings[name] for name in endings]).any()
        return watch, has_ended | (is_finish & is_rough)

    def _next_run(
        self, key: Array, space: Space, blank: Fitness, memory: PortfolioMemory
    ) -> PortfolioMemory:
        plan_key, cma_key, axes_key, differential_key = draws.split(key, 4)
        members, record, batch = self._members(space), memory.record, self.batch_size(space)
        finished = memory.watch.steps, memory.watch.best, record, memory.record_point
        books, settings = memory.books.after_run(space, *finished).plan(
            plan_key, space, self.max_evals / batch
        )
        cma = self._cma(space, settings.sigma, settings.multiple)

        incumbent = CoordinateMemory(memory.record_point[None], record[None])
        axes = memory.searches["axes"].replace(memory=incumbent)

        # Differential evolution goes on where it paused, until its values are all but equal.
        paused = memory.searches["differential"]
        values = paused.memory.inner.memory.fitness.value
        rounding = 1e3 * jnp.finfo(space.dtype).eps * jnp.abs(record.value)
        has_converged = jnp.ptp(values) <= jnp.maximum(
            0.01 * (values.min() - record.value), rounding
        )
        fresh = driver.first_search(members["differential"], differential_key, space, record)
        searches = {
            "cma": search_around(cma, cma_key, space, blank, settings.mean),
            "axes": driver.next_search(
                members["axes"], axes_key, space, axes, record.unevaluated(batch), None
            ),
            "differential": select(has_converged, fresh, paused),
        }
        watch = Watch.start(record)
        return memory.replace(searches=searches, books=books, watch=watch, last_record=watch.steps)


def small_run_steps(search: Search) -> Array:
    """The steps of the current run, if it is one of CMA-ES with the least population; or 0."""
    memory = search.memory
    is_small = _running(memory.books)["cma"] & (memory.searches["cma"].memory.multiple == 1)
    return jnp.where(is_small, memory.watch.steps, 0)


def _running(books: Allocation) -> dict[str, Array]:
    axes, differential = books.is_running(Arm.AXES), books.is_running(Arm.DIFFERENTIAL)
    return {"cma": ~(axes | differential), "axes": axes, "differential": differential}


def _with_record(memory: PortfolioMemory, points: Array, fitness: Fitness) -> PortfolioMemory:
    best = fitness.argbest()
    broken = memory.replace(
        record=fitness[best], record_point=points[best], last_record=memory.watch.steps
    )
    return select(fitness[best].better_than(memory.record), broken, memory)
