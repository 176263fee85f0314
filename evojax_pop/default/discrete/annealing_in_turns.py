"""Annealing, alone or in turns with the default for the variables that it suits less."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.annealing import annealing
from evojax_pop.algorithms.annealing.cooling import ENDLESS
from evojax_pop.algorithms.parts import genes_of_parts
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.default.base import BudgetedDefault
from evojax_pop.default.discrete.view import View
from evojax_pop.default.incumbent import Incumbent
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import in_place, rarely
from evojax_pop.kernels.sums import finite_spread
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support.structs import Number, Struct, static
from evojax_pop.wrappers.base import chosen_points

_HEAT = 0.1  # of the budget, for each side of a race
_LEAST_RACE = 50  # evaluations for each bit; with fewer, the GA is stopped before it is feasible
_LAST_TURN = 0.55  # from which the GA goes on even if it has lost, since it often catches up
_CLEAR_LEAD = 0.25  # of the spread of the first values, which annealing needs to beat that GA
_FIRST_TURN = 0.04
_EPOCH = 1e6  # evaluations, after which the turns of an endless run repeat


class Annealing(BudgetedDefault, annealing.Annealing):
    """It keeps its name, by which states know it."""

    max_evals: Number = _EPOCH

    def with_constraints(self, space: Space) -> Algorithm:
        """A GA that learns what each bit costs is hard to beat where constraints are linear."""
        is_bits = View(space).is_bits
        return AnnealingInTurns(self.max_evals, self.batch_size(space)) if is_bits else self


class AnnealingInTurnsMemory(Struct):
    annealing: Search
    partner: Search
    record: Incumbent
    partner_leads: Array  # whether it has come within the `margin` of the record
    margin: Array
    turn: Array
    steps: Array


class AnnealingInTurns(BudgetedDefault):
    """Annealing on all variables, in turns with the usual default on the reals and integers.

    Each has a short turn and then a long one, from the best point so far. If that partner can
    search the whole space, the short turns are a race instead, whose winner gets the long one.
    """

    pop_size: int = static()

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def reads_constraints(self) -> bool:
        return True

    def with_constraints(self, space: Space) -> Algorithm:
        return self

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        return self._annealing().members(search.memory.annealing)

    def scatter(self, space: Space, search: Search) -> Array:
        return search.candidates

    @property
    def _period(self) -> Array:
        budget = jnp.asarray(self.max_evals, jnp.float32)
        return jnp.where(budget / self.pop_size < ENDLESS, budget, _EPOCH)

    def _ends(self, view: View) -> Array:
        """The evaluations at the start of the first of four turns, and at the end of each."""
        if view.is_whole:
            race = jnp.array(
                [0, _HEAT, 2 * _HEAT, _LAST_TURN if view.is_bits else 1, 1], jnp.float32
            )
            walkover = jnp.array([0, 0, 1, 1, 1], jnp.float32)
            is_too_short = view.is_bits & (self._period < _LEAST_RACE * view.size)
            return self._period * jnp.where(is_too_short, walkover, race)
        variables = sum(part.width for part, _ in genes_of_parts(view.whole))
        most = (0.05 + 0.35 * view.size / variables) * self._period
        own, first = jnp.minimum(30.0 * view.size * (view.size + 10), most), _FIRST_TURN
        ends = 0, first * self._period, first * self._period + own / 2, self._period - 1.5 * own
        return jnp.array([*ends, self._period], jnp.float32)

    def _annealing(self, budget: Number = 1.0) -> Algorithm:
        return annealing.Annealing(self.pop_size, budget)

    def _sides(self, view: View, turn: Array) -> tuple[Algorithm, Algorithm]:
        """Annealing and its partner, with the budgets of this turn."""
        ends = self._ends(view)
        budget = jnp.maximum(ends[turn + 1] - ends[turn], 1)
        own = (1 - _HEAT) * self._period if view.is_whole else budget
        return self._annealing(budget), Parallel(own.astype(view.space.dtype), self.pop_size)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        own_key, partner_key = draws.split(key)
        view, zero, x0 = View(space), jnp.zeros((), jnp.int32), chosen_points(points, chosen)
        own, partner = self._sides(view, zero)
        seen = None if x0 is None else view.of(x0)
        memory = AnnealingInTurnsMemory(
            annealing=driver.first_search(own, own_key, space, fitness, x0),
            partner=driver.first_search(partner, partner_key, view.space, fitness, seen),
            record=Incumbent(points[0], fitness.plain().unevaluated()),
            partner_leads=zero > 0,
            margin=jnp.zeros((), fitness.value.dtype),
            turn=zero,
            steps=zero,
        )
        return Search(memory, memory.annealing.candidates)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        view = View(space)
        (own, partner), is_partners = self._sides(view, memory.turn), _is_partners(view, memory)
        return memory.replace(
            annealing=driver.substitute(
                own, space, memory.annealing, points, changed & ~is_partners
            ),
            partner=driver.substitute(
                partner, view.space, memory.partner, view.of(points), changed & is_partners
            ),
        )

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        step_key, start_key = draws.split(key)
        memory, view = search.memory, View(space)
        (own, partner), is_partners = self._sides(view, memory.turn), _is_partners(view, memory)
        anneal = lambda inner: driver.next_search(own, step_key, space, inner, fitness, None)
        help = lambda inner: driver.next_search(partner, step_key, view.space, inner, fitness, None)
        record = memory.record.or_best_of(search.candidates, fitness.plain())
        margin = memory.margin
        if view.is_bits:
            first = _CLEAR_LEAD * finite_spread(fitness.value)
            margin = jnp.where(memory.steps == 0, first, margin)
        bar = memory.record.fitness.replace(value=memory.record.fitness.value + margin)
        is_level = fitness.plain().better_than(bar[None]).any()
        spent = (memory.steps + 1).astype(jnp.float32) * self.pop_size % self._period
        following = AnnealingInTurnsMemory(
            annealing=rarely(~is_partners, anneal, memory.annealing),
            partner=in_place(is_partners, help, memory.partner),
            record=record,
            partner_leads=(memory.turn > 0) & (memory.partner_leads | (is_partners & is_level)),
            margin=margin,
            turn=(spent >= self._ends(view)[1:-1]).sum(dtype=jnp.int32),
            steps=memory.steps + 1,
        )
        begin = lambda memory: self._at_the_record(start_key, view, fitness, memory)
        memory = in_place(following.turn != memory.turn, begin, following)
        theirs = view.placed(memory.partner.candidates, record.point)
        candidates = jnp.where(_is_partners(view, memory), theirs, memory.annealing.candidates)
        return Search(memory, candidates, search.warmup)

    def _at_the_record(
        self, key: Array, view: View, blank: Fitness, memory: AnnealingInTurnsMemory
    ) -> AnnealingInTurnsMemory:
        """The memory at the start of a turn. The partner in a race goes on where it paused."""
        own_key, partner_key = draws.split(key)
        own, partner = self._sides(view, memory.turn)
        starts = along(memory.record.point, memory.annealing.candidates)
        fresh = driver.first_search(own, own_key, view.whole, blank, starts)
        if view.is_whole:
            return memory.replace(annealing=fresh)
        theirs = driver.first_search(partner, partner_key, view.space, blank, view.of(starts[:1]))
        return memory.replace(annealing=fresh, partner=theirs)


def _is_partners(view: View, memory: AnnealingInTurnsMemory) -> Array:
    return (memory.turn % 2 == 1) | (view.is_whole & (memory.turn == 2) & memory.partner_leads)


def annealing_for(space: Space, budget: int, batch: int) -> Algorithm:
    """With a partner if the space has reals or integers."""
    view = View(space)
    is_alone = view.is_bits or not view.size
    return (Annealing if is_alone else AnnealingInTurns)(max_evals=float(budget), pop_size=batch)
