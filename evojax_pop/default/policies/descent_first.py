"""The default for real variables: a quasi-Newton descent first, and then the portfolio."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.algorithms.differential.success_rate import SuccessRateDE
from evojax_pop.algorithms.gaussian.distribution import is_boxed
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton, has_run_a_valley
from evojax_pop.core import bounds
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.default.policies import portfolio
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.schedule import Member, Policy, Schedule, Scheduler, Step, Turns
from evojax_pop.wrappers.split_generations import SplitGenerations

_FIRST_REACH = 0.17  # around the center, in scales
# Another descent starts while all have cost less than both of these:
_DESCENT_SHARE, _DESCENT_GRADIENTS = 0.03, 25  # of the budget, and for each variable
_DECISION, _POLISH = 0.3, 0.1  # shares of the budget: before L-SRTDE, and after it


def wide_batch(size: int) -> int:
    """CMA-ES's population, a little larger if a point and its gradient then fill whole batches."""
    usual = default_pop_size(size)
    fitting = -(-(size + 1) // max((size + 1) // usual, 1))
    return fitting if usual < fitting <= 1.25 * usual else usual


def descent_then_portfolio(space: Space, batch: int, *, is_long: bool = False) -> Schedule:
    """A `batch` of 1 makes the most of a small budget. A long one has L-SRTDE in reserve."""
    second: Algorithm = portfolio.portfolio(space, None if batch == 1 else batch)
    members = (
        Member("descent", QuasiNewton(batch)),
        # A stage later, so that the descent's program starts nothing big.
        Member("scouts", Scouts(batch), stage=1),
        Member("portfolio", SplitGenerations(second, 1) if batch == 1 else second, stage=1),
        *[Member("differential", SuccessRateDE(1.0, batch), stage=2)] * is_long,
    )
    return Schedule(members, DescentFirst(is_long))


@dataclasses.dataclass(frozen=True)
class DescentFirst(Policy):
    """A quasi-Newton descent while that pays, then CMA-ES, a coordinate search and DE in turns.

    One batch of random points follows each descent. The best of them starts the next descent, if
    the budget is long and the last one found a wide, smooth basin, of which there can be but few.

    If the run `is_long` and CMA-ES only creeps, most of the budget goes to L-SRTDE. That happens
    where a problem is both rugged and badly conditioned. The portfolio then polishes the result.

    Its memory is whether CMA-ES is to start where the descents have ended.
    """

    is_long: bool
    main = "portfolio"

    @property
    def waits_for_learning(self) -> bool:
        return not self.is_long

    def adjusted(self, plan: Scheduler, turns: Turns, name: str, member: Any) -> Algorithm:
        if name == "differential":
            return member.replace(max_evals=(1 - _DECISION - _POLISH) * plan.budget)
        return member.with_budget(plan.budget_for(turns, name))

    def start(self, plan: Scheduler, key: Array, turns: Turns, origin: Origin | None) -> Turns:
        (start_key, descent_key), space = random.split(key), plan.space
        given = None if origin is None else origin.genomes[: plan.batch]
        middle = space.geometry.center if given is None else given[0]
        center = jnp.broadcast_to(middle, (plan.batch, space.size))
        reach = along(_FIRST_REACH * space.geometry.scale, center)
        starts = center + reach * random.symmetric(start_key, center.shape, space.dtype)
        if given is not None or space.is_open or not space.is_bounded:
            starts = bounds.repair("reflect", start_key, space, starts, center)
        starts = starts if given is None else starts.at[: len(given)].set(given)
        # With a long budget and no hint from the user, a new start may find another basin.
        stays = jnp.asarray(given is not None or plan.batch == 1)
        return plan.started(descent_key, turns.replace(policy=stays), "descent", Origin(starts))

    def after_step(self, plan: Scheduler, key: Array, turns: Turns, step: Step) -> Turns:
        endings = {"descent": _after_descent, "scouts": _after_scouts}
        if self.is_long:
            endings |= {"portfolio": _after_portfolio, "differential": _after_differential}
        flags = {name: plan.is_current(turns, name) for name in endings if plan.has_code_for(name)}
        for name, is_current in flags.items():
            turns = endings[name](plan, key, turns, is_current)
        return turns


def _after_descent(plan: Scheduler, key: Array, turns: Turns, is_current: Array) -> Turns:
    descent, size = turns.searches["descent"].memory, plan.space.size

    def ended(turns: Turns) -> Turns:
        most = jnp.minimum(_DESCENT_SHARE * plan.budget, _DESCENT_GRADIENTS * size * (size + 1))
        spent = plan.steps_of(turns, "descent").astype(most.dtype) * plan.batch
        starts_anew = has_run_a_valley(turns.searches["descent"].memory) & (spent < most)
        again = plan.started(key, turns, "descent")
        scouting = plan.handed_to(plan.started(key, turns, "scouts"), "scouts")
        return select(starts_anew, again, scouting)

    return in_place(is_current & descent.is_over, ended, turns)


def _after_scouts(plan: Scheduler, key: Array, turns: Turns, is_current: Array) -> Turns:
    (mean_key, start_key), space, best = random.split(key), plan.space, turns.incumbent
    mean = jnp.where(is_boxed(space), space.sample(mean_key, 1)[0], space.geometry.center)
    mean = jnp.where(turns.policy & jnp.isfinite(best.fitness.value), best.point, mean)
    known = best.fitness.unevaluated(1).join(best.fitness[None])
    origin = Origin(jnp.stack([mean, best.point]), known)
    turns = plan.started(start_key, turns, "portfolio", origin, when=is_current)
    return plan.handed_to(turns, "portfolio", is_current)


def _steps_in(plan: Scheduler, share: float) -> Array:
    return jnp.minimum(share * plan.budget / plan.batch, 2**30).astype(jnp.int32)


def _after_portfolio(plan: Scheduler, key: Array, turns: Turns, is_current: Array) -> Turns:
    is_due = is_current & (turns.steps.sum() == _steps_in(plan, _DECISION))

    def decided(turns: Turns) -> Turns:
        switches = portfolio.creeps(turns.searches["portfolio"])
        return plan.handed_to(plan.started(key, turns, "differential"), "differential", switches)

    return in_place(is_due, decided, turns)


def _after_differential(plan: Scheduler, key: Array, turns: Turns, is_current: Array) -> Turns:
    is_over = is_current & (turns.steps.sum() >= _steps_in(plan, 1 - _POLISH))
    polish = lambda search: portfolio.start_polish(search, turns.incumbent)
    turns = turns.with_search("portfolio", in_place(is_over, polish, turns.searches["portfolio"]))
    return plan.handed_to(turns, "portfolio", is_over)


class Sample(Struct):
    points: Array
    fitness: Fitness
    steps: Array


class Scouts(Algorithm):
    """So many `batches` of random points, whose fitness it keeps."""

    pop_size: int = static()
    batches: int = static(1)

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        points = space.sample(key, count := self.batches * self.pop_size)
        sample = Sample(points, fitness.unevaluated(count), jnp.zeros((), jnp.int32))
        return Search(sample, points[: self.pop_size])

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        old, first = search.memory, search.memory.steps * self.pop_size
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)
        points, fitness = jax.tree.map(
            write, (old.points, old.fitness), (search.candidates, fitness)
        )
        following = lax.dynamic_slice_in_dim(old.points, first + self.pop_size, self.pop_size)
        return Search(Sample(points, fitness, old.steps + 1), following)
