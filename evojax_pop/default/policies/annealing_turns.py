"""Annealing in turns with the default for the variables that it suits less."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.annealing.annealing import Annealing
from evojax_pop.algorithms.annealing.cooling import ENDLESS
from evojax_pop.algorithms.parts import genes_of_parts
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space, along
from evojax_pop.default.subspace import OnSubspace, View
from evojax_pop.default.wide_steps import in_wide_steps
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place
from evojax_pop.kernels.linalg import finite_spread
from evojax_pop.support.structs import Struct
from evojax_pop.wrappers.schedule import Member, Policy, Schedule, Scheduler, Step, Turns

_HEAT = 0.1  # of the budget, for each side of a race
_LEAST_RACE = 50  # evaluations for each bit; with fewer, the GA is stopped before it is feasible
_LAST_TURN = 0.55  # from which the GA goes on even if it has lost, since it often catches up
_CLEAR_LEAD = 0.25  # of the spread of the first values, which annealing needs to beat that GA
_FIRST_TURN = 0.04
_EPOCH = 1e6  # evaluations, after which the turns of an endless run repeat


def annealing_in_turns(space: Space, batch: int, is_constrained: bool) -> Schedule:
    """With constraints on bits, the partner is a GA that learns what each bit costs."""
    partner = OnSubspace(in_wide_steps(View(space).space, batch, is_constrained))
    members = Member("annealing", Annealing(batch)), Member("partner", partner)
    return Schedule(members, FourTurns())


class FourTurnsMemory(Struct):
    turn: Array
    partner_leads: Array  # whether it has come within the `margin` of the record
    margin: Array


@dataclasses.dataclass(frozen=True)
class FourTurns(Policy):
    """Annealing on all variables, in turns with the usual default on the reals and integers.

    Each has a short turn and then a long one, from the best point so far. If that partner can
    search the whole space, the short turns are a race instead, whose winner gets the long one.
    """

    main = "annealing"

    def adjusted(self, plan: Scheduler, turns: Turns, name: str, member: Any) -> Algorithm:
        ends, turn = _ends(plan), turns.policy.turn
        if name == "partner" and View(plan.space).is_whole:
            return member.with_budget((1 - _HEAT) * _period(plan))
        return member.with_budget(jnp.maximum(ends[turn + 1] - ends[turn], 1))

    def start(self, plan: Scheduler, key: Array, turns: Turns, origin: Origin | None) -> Turns:
        (own_key, partner_key), zero = random.split(key), turns.current
        margin = jnp.zeros((), plan.blank.value.dtype)
        turns = turns.replace(policy=FourTurnsMemory(zero, zero > 0, margin))
        turns = plan.started(own_key, turns, "annealing", origin)
        return plan.started(partner_key, turns, "partner", origin)

    def after_step(self, plan: Scheduler, key: Array, turns: Turns, step: Step) -> Turns:
        memory, view, steps = turns.policy, View(plan.space), turns.steps.sum()
        margin = memory.margin
        if view.is_bits:
            margin = jnp.where(steps == 1, _CLEAR_LEAD * finite_spread(step.fitness.value), margin)
        bar = step.before.fitness.replace(value=step.before.fitness.value + margin)
        is_level = step.fitness.plain().better_than(bar[None]).any()
        leads = (memory.turn > 0) & (
            memory.partner_leads | (plan.is_current(turns, "partner") & is_level)
        )
        spent = steps.astype(jnp.float32) * plan.batch % _period(plan)
        turn = (spent >= _ends(plan)[1:-1]).sum(dtype=jnp.int32)
        is_partners = (turn % 2 == 1) | (view.is_whole & (turn == 2) & leads)
        turns = turns.replace(
            current=is_partners.astype(jnp.int32), policy=FourTurnsMemory(turn, leads, margin)
        )
        return in_place(turn != memory.turn, functools.partial(_at_the_record, plan, key), turns)


def _at_the_record(plan: Scheduler, key: Array, turns: Turns) -> Turns:
    """At the start of a turn. The partner in a race goes on where it paused."""
    own_key, partner_key = random.split(key)
    starts = along(turns.incumbent.point, turns.searches["annealing"].candidates)
    turns = plan.started(own_key, turns, "annealing", Origin(starts))
    if View(plan.space).is_whole:
        return turns
    return plan.started(partner_key, turns, "partner", Origin(starts[:1]))


def _period(plan: Scheduler) -> Array:
    budget = plan.budget.astype(jnp.float32)
    return jnp.where(budget / plan.batch < ENDLESS, budget, _EPOCH)


def _ends(plan: Scheduler) -> Array:
    """The evaluations at the start of the first of four turns, and at the end of each."""
    view, period = View(plan.space), _period(plan)
    if view.is_whole:
        race = jnp.array([0, _HEAT, 2 * _HEAT, _LAST_TURN if view.is_bits else 1, 1], jnp.float32)
        walkover = jnp.array([0, 0, 1, 1, 1], jnp.float32)
        is_too_short = view.is_bits & (period < _LEAST_RACE * view.size)
        return period * jnp.where(is_too_short, walkover, race)
    variables = sum(part.width for part, _ in genes_of_parts(view.whole))
    most = (0.05 + 0.35 * view.size / variables) * period
    for_partner = jnp.minimum(30.0 * view.size * (view.size + 10), most)
    first = _FIRST_TURN * period
    return jnp.array(
        [0, first, first + for_partner / 2, period - 1.5 * for_partner, period], jnp.float32
    )
