"""The default for real and mixed spaces: several kinds of search that share one budget."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.cma.growing_cmaes import GrowingCMAES
from evojax_pop.algorithms.differential.de import DE, DEMemory
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.local.coordinate_search import CoordinateSearch
from evojax_pop.core import bounds, driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.default.policies.allocation import Allocation, Arm
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.kernels.linalg import matmul, solve_positive
from evojax_pop.support.structs import Struct
from evojax_pop.wrappers.schedule import Incumbent, Member, Policy, Schedule, Scheduler, Step, Turns
from evojax_pop.wrappers.split_generations import SplitGenerations
from evojax_pop.wrappers.watch import Watch

_REACH = 100  # in standard deviations of the evaluated points


class Samples(Struct):
    """The latest batches, enough of them to fit 2 n + 1 coefficients."""

    points: Array
    fitness: Fitness

    @classmethod
    def empty(cls, space: Space, batch: int, fitness: Fitness) -> "Samples":
        """Room for 3 (n + 1) points or more."""
        count = -(-3 * (space.size + 1) // batch) * batch
        return cls(jnp.zeros((count, space.size), space.dtype), fitness.unevaluated(count))

    def add(self, points: Array, fitness: Fitness) -> "Samples":
        """The samples with a new batch in place of the oldest."""
        kept = slice(len(points), None)
        return Samples(jnp.vstack([self.points[kept], points]), self.fitness[kept].join(fitness))

    def least_point(self, space: Space) -> Array:
        """The model's minimizer in the space. Where it does not curve up, that is far downhill."""
        center, spread = self.points.mean(axis=0), self.points.std(axis=0)
        z = (self.points - center[None]) / along(jnp.where(spread > 0, spread, 1), self.points)
        features = jnp.hstack([z, z * z - 1, jnp.ones_like(z[:, :1])])
        values = self.fitness.scalar()
        values = ((values - values.min()) / jnp.ptp(values)).astype(space.dtype)
        ridge = 100 * jnp.finfo(space.dtype).eps * jnp.eye(features.shape[1], dtype=space.dtype)
        fit = solve_positive(matmul(features.T, features) + ridge, matmul(values, features))
        slope, curvature = fit[: space.size], fit[space.size : -1]
        steps = -slope / jnp.maximum(2 * curvature, jnp.abs(slope) / _REACH)
        return bounds.clip(space, center + spread * jnp.nan_to_num(steps))


_CMA, _AXES, _DIFFERENTIAL = range(3)  # the members
_FIRST_SIGMA = 0.2
# In evaluations for each variable:
_AXES_PATIENCE, _DIFFERENTIAL_STRETCH = 100, 250
_CREEPING = 550  # for a small run of CMA-ES; twice the usual on rugged functions


def differential_evolution(pop_size: int) -> DE:
    """Runs of a few genes find what CMA-ES misses where only neighboring variables interact."""
    return DE(pop_size, F=(0.3, 1.0), CR=0.65, strategy="rand/1/exp")


def portfolio(space: Space, batch: int | None = None) -> Schedule:
    """With steps of `batch` points, or of CMA-ES's usual population."""
    rounded = math.ceil if batch is None else round  # which the shapes of stored states depend on
    batch = batch or default_pop_size(space.size)
    population = max(rounded(min(max(2.5 * space.size, 16), 40) / batch), 1) * batch
    members = (
        Member("cma", GrowingCMAES(batch, _FIRST_SIGMA)),
        Member("axes", CoordinateSearch(batch)),
        Member("differential", SplitGenerations(differential_evolution(population), batch)),
    )
    return Schedule(members, Portfolio())


class PortfolioMemory(Struct):
    allocation: Allocation
    watch: Watch  # of the current run
    samples: Samples
    last_record: Array  # the step of the current run that last set the record
    small_runs: Array  # of CMA-ES, that have ended: their steps and their number


@dataclasses.dataclass(frozen=True)
class Portfolio(Policy):
    """CMA-ES, a coordinate search and DE in turns; whichever gains gets more of the budget."""

    main = "cma"

    def start(self, plan: Scheduler, key: Array, turns: Turns, origin: Origin | None) -> Turns:
        cma_key, _, differential_key = random.split(key, 3)
        blank, watch = plan.blank.plain(), Watch.start(plan.blank)
        allocation, none = Allocation.open(plan.space, blank), jnp.zeros(2, jnp.int32)
        samples = Samples.empty(plan.space, plan.batch, blank)
        turns = turns.replace(policy=PortfolioMemory(allocation, watch, samples, watch.steps, none))
        turns = plan.started(cma_key, turns, "cma", origin)
        return plan.started(differential_key, turns, "differential")

    def after_step(self, plan: Scheduler, key: Array, turns: Turns, step: Step) -> Turns:
        memory = turns.policy
        is_record = turns.incumbent.fitness.better_than(step.before.fitness)
        memory = memory.replace(
            last_record=jnp.where(is_record, memory.watch.steps, memory.last_record)
        )
        watch, has_ended = _watched(plan, turns.replace(policy=memory), step)
        turns = _with_guess(plan, turns.replace(policy=memory.replace(watch=watch)), step)
        return in_place(has_ended, functools.partial(_next_run, plan, key), turns)


def _watched(plan: Scheduler, turns: Turns, step: Step) -> tuple[Watch, Array]:
    """The watch after this batch, and whether the current run ends."""
    memory, cma, batch, size = turns.policy, turns.searches["cma"], plan.batch, plan.space.size
    span, allocation = cma.memory.multiple, memory.allocation
    extra = 10 * size // (span * batch)
    timing = (8 + extra) * span, (50 + 3 * extra) * span
    watch, is_spent = memory.watch.see(step.fitness, allocation.record, *timing)
    endings = (
        is_spent | (plan.member("cma").verdict(plan.space, cma) != 0),
        watch.steps - memory.last_record >= _AXES_PATIENCE * size // batch,
        watch.steps >= _DIFFERENTIAL_STRETCH * size // batch,
    )
    is_rough = jnp.where(
        memory.last_record > 0,
        turns.current == _DIFFERENTIAL,
        allocation.holder == Arm.DIFFERENTIAL.value,
    )
    is_finish = watch.steps == allocation.steps_to_finish(plan.space, plan.budget / batch)
    has_ended = jnp.select([turns.current == index for index in range(3)], endings, False)
    return watch, has_ended | (is_finish & is_rough)


def _with_guess(plan: Scheduler, turns: Turns, step: Step) -> Turns:
    """Three times early in the first run, one candidate is a fitted quadratic's least point."""
    memory, space, is_first_row = turns.policy, plan.space, jnp.arange(plan.batch) == 0
    steps, first = memory.watch.steps, len(memory.samples.points) // plan.batch

    def inject(samples: Samples, cma: Search) -> Search:
        guess = along(samples.least_point(space), cma.candidates)
        return driver.substitute(plan.member("cma"), space, cma, guess, is_first_row)

    def sample(both: tuple[Samples, Search]) -> tuple[Samples, Search]:
        samples = both[0].add(step.points, step.fitness.plain())
        is_due = (steps == first) | (steps == 2 * first) | (steps == 4 * first)
        return samples, in_place(is_due, functools.partial(inject, samples), both[1])

    is_early = (steps <= 4 * first) & (memory.allocation.spent.sum() == 0)
    samples, cma = in_place(is_early, sample, (memory.samples, turns.searches["cma"]))
    return turns.with_search("cma", cma).replace(policy=memory.replace(samples=samples))


def _next_run(plan: Scheduler, key: Array, turns: Turns) -> Turns:
    plan_key, cma_key, axes_key, differential_key = random.split(key, 4)
    memory, space = turns.policy, plan.space
    point, record = turns.incumbent.point, turns.incumbent.fitness
    allocation = memory.allocation.after_run(
        space, memory.watch.steps, memory.watch.best, record, point
    )
    allocation, settings = allocation.plan(plan_key, space, plan.budget / plan.batch)
    watch = Watch.start(record)
    memory = PortfolioMemory(allocation, watch, memory.samples, watch.steps, _small_runs(turns))

    mean = Incumbent(settings.mean, record.unevaluated()).origin
    turns = plan.started(
        cma_key, turns, "cma", mean, sigma=settings.sigma, multiple=settings.multiple
    )
    turns = plan.started(axes_key, turns, "axes", turns.incumbent.origin)
    # Differential evolution goes on where it paused, until its values are all but equal.
    values = _differential(turns).fitness.value
    rounding = 1e3 * jnp.finfo(space.dtype).eps * jnp.abs(record.value)
    has_converged = jnp.ptp(values) <= jnp.maximum(0.01 * (values.min() - record.value), rounding)
    fresh = plan.started(differential_key, turns, "differential")
    return select(has_converged, fresh, turns).replace(
        current=member_of(allocation.arm), policy=memory
    )


def member_of(arm: Any) -> Array:
    """The number of the member that makes runs of this kind."""
    is_axes, is_differential = arm == Arm.AXES.value, arm == Arm.DIFFERENTIAL.value
    return (_AXES * is_axes + _DIFFERENTIAL * is_differential).astype("int32")


def _differential(turns: Turns) -> DEMemory:
    return turns.searches["differential"].memory.inner.memory


def _small_runs(turns: Turns) -> Array:
    """`small_runs`, with the current run."""
    steps, multiple = turns.policy.watch.steps, turns.searches["cma"].memory.multiple
    is_small = (turns.current == _CMA) & (multiple == 1) & (steps > 0)
    return turns.policy.small_runs + is_small * jnp.stack([steps, jnp.ones_like(steps)])


# What another policy may ask of a portfolio that is among its members, and may tell it.


def creeps(search: Search) -> Array:
    """Whether small runs of CMA-ES take so long that few restarts fit in."""
    batch, size = search.candidates.shape
    steps, runs = _small_runs(search.memory).astype(jnp.float32)
    return steps > _CREEPING * size / batch * runs


def differential_population(search: Search) -> Array:
    """The members of differential evolution."""
    return _differential(search.memory).population


def inject_incumbent(search: Search, found: Incumbent, row: Array) -> Search:
    """The search that knows a point from elsewhere, which may replace that `row` of DE."""
    turns, memory = search.memory, search.memory.policy
    allocation = memory.allocation.replace(record=found.fitness, record_point=found.point)
    leading = turns.replace(incumbent=found, policy=memory.replace(allocation=allocation))
    turns = select(found.fitness.better_than(turns.incumbent.fitness), leading, turns)
    split, old = turns.searches["differential"], _differential(turns)
    is_hit = (jnp.arange(len(old.fitness)) == row) & found.fitness[None].better_than(old.fitness)
    inner = split.memory.inner.replace(
        memory=select(is_hit, DEMemory(found.point[None], found.fitness[None]), old)
    )
    split = split.replace(memory=split.memory.replace(inner=inner))
    return search.replace(memory=turns.with_search("differential", split))


def start_polish(search: Search, found: Incumbent) -> Search:
    """The search that leaves its run to polish a point from elsewhere, if that is a record."""
    turns, memory = search.memory, search.memory.policy
    # It is entered as the find of a coordinate search that has run out of patience.
    arm = jnp.full_like(memory.allocation.arm, Arm.AXES.value)
    memory = memory.replace(
        allocation=memory.allocation.replace(arm=arm),
        watch=Watch.start(found.fitness),
        last_record=jnp.full_like(memory.last_record, -(2**30)),
    )
    leading = turns.replace(current=member_of(arm), incumbent=found, policy=memory)
    leading = Search(leading, along(found.point, search.candidates))
    return select(found.fitness.better_than(turns.incumbent.fitness), leading, search)
