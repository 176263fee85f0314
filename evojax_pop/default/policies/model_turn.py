"""The default for costly real variables whose budget allows both a descent and a model."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.surrogate import Surrogate, with_trials
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.policies.constrained import SQPMemory, sqp_and_portfolio
from evojax_pop.default.policies.descent_first import Sample, Scouts, descent_then_portfolio
from evojax_pop.default.wide_steps import in_wide_steps
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support.structs import Struct
from evojax_pop.wrappers.schedule import Member, Policy, Schedule, Scheduler, Step, Turns
from evojax_pop.wrappers.split_generations import SplitGenerationsMemory

_SCOUTS = 4  # random points, which follow the first step
_NARROW = 15  # a ripple's curvature over that of the whole space
_NARROW_STEPS = 2  # in a row, which show that a descent is caught
_MODEL_TRIALS, _MODEL_PATIENCE = 250, 100


def surrogate_and_portfolio(space: Space, batch: int, is_constrained: bool) -> Schedule:
    """Around the default that the problem would have if it were cheap."""
    one_by_one = sqp_and_portfolio if is_constrained else descent_then_portfolio
    usual = in_wide_steps(space, batch, is_constrained) if batch > 1 else one_by_one(space, 1)
    members = (
        Member("usual", usual),
        Member("scouts", Scouts(batch, -(-_SCOUTS // batch))),
        Member("model", Surrogate(batch), stage=1),
    )
    return Schedule(members, ModelTurn())


class ModelTurnMemory(Struct):
    anchor: Array  # the descent's point, as last seen
    narrow_steps: Array
    last_record: Array  # the model's step that last set the record
    forgotten: Array  # the steps of the usual default before it began anew


@dataclasses.dataclass(frozen=True)
class ModelTurn(Policy):
    """The usual default for reals, in which `Surrogate` takes a turn after the first descent.

    The descent also gives way if its basin is far narrower than the space. It is then caught in a
    ripple, and a model sees the trend beneath those.
    """

    main = "usual"

    def adjusted(self, plan: Scheduler, turns: Turns, name: str, member: Any) -> Algorithm:
        return member.with_budget(
            plan.budget_for(turns, name) - plan.batch * turns.policy.forgotten
        )

    def start(self, plan: Scheduler, key: Array, turns: Turns, origin: Origin | None) -> Turns:
        (usual_key, model_key, scout_key), zero = random.split(key, 3), turns.current
        turns = turns.replace(policy=ModelTurnMemory(turns.incumbent.point, zero, zero, zero))
        turns = plan.started(usual_key, turns, "usual", origin)
        anchor = turns.searches["usual"].candidates[0]
        turns = plan.started(scout_key, turns, "scouts")
        known = origin if origin and origin.fitness is not None else None
        turns = plan.started(model_key, turns, "model", known)
        return turns.replace(policy=turns.policy.replace(anchor=anchor))

    def after_step(self, plan: Scheduler, key: Array, turns: Turns, step: Step) -> Turns:
        is_models = plan.is_current(turns, "model")
        if plan.has_code_for("usual"):
            turns = _before_the_model(plan, turns, plan.steps_of(turns, "model") == 0)
        if plan.has_code_for("model"):
            turns = _after_the_model(plan, key, turns, step, is_models)
        return turns


def _before_the_model(plan: Scheduler, turns: Turns, is_early: Array) -> Turns:
    memory, scouts = turns.policy, turns.searches["scouts"].memory
    is_scouting = scouts.steps < plan.member("scouts").batches
    gives_way = is_early & ~is_scouting
    if (at := _foothold(turns.searches["usual"])) is not None:
        in_a_row = jnp.where(at.is_in_a_ripple(memory.anchor, scouts), memory.narrow_steps + 1, 0)
        in_a_row = jnp.where((at.point != memory.anchor).any(), in_a_row, memory.narrow_steps)
        turns = turns.replace(policy=memory.replace(anchor=at.point, narrow_steps=in_a_row))
        # A model is slow to find a first feasible point.
        misses = turns.incumbent.fitness.violation
        is_caught = (in_a_row >= _NARROW_STEPS) & (True if misses is None else misses == 0)
        # Wide steps leave a descent few iterations, so it gets only what the model can spare.
        left = plan.budget - turns.steps.sum() * plan.batch
        is_late = (left < _MODEL_TRIALS) & (plan.batch > 1 and misses is None)
        gives_way &= at.is_over | is_caught | is_late
    turns = plan.handed_to(plan.handed_to(turns, "usual", is_early), "scouts", is_scouting)

    def informed(model: Search) -> Search:
        """Of the descent's trials, the model knows only the best."""
        points = jnp.concatenate([scouts.points, turns.incumbent.point[None]])
        fitness = scouts.fitness.join(turns.incumbent.fitness[None])
        return model.replace(memory=with_trials(plan.space, model.memory, points, fitness))

    turns = turns.with_search("model", in_place(gives_way, informed, turns.searches["model"]))
    return plan.handed_to(turns, "model", gives_way)


def _after_the_model(plan: Scheduler, key: Array, turns: Turns, step: Step, is_due: Array) -> Turns:
    memory, steps, best = turns.policy, plan.steps_of(turns, "model"), turns.incumbent
    is_record = is_due & best.fitness.better_than(step.before.fitness)
    last_record = jnp.where(is_record, steps, memory.last_record)
    has_waited = (steps - last_record) * plan.batch >= _MODEL_PATIENCE
    is_over = is_due & (has_waited | (steps * plan.batch >= _MODEL_TRIALS - _SCOUTS - 1))
    starts_anew = is_over & (last_record > 0)
    forgotten = jnp.where(starts_anew, plan.steps_of(turns, "usual"), memory.forgotten)
    turns = turns.replace(policy=memory.replace(last_record=last_record, forgotten=forgotten))
    turns = plan.started(key, turns, "usual", Origin(best.point[None]), when=starts_anew)
    return plan.handed_to(turns, "usual", is_over)


class _Foothold(NamedTuple):
    """Where a descent stands. Lengths are in `unit`."""

    point: Array
    value: Array
    hessian: Array
    unit: Array
    is_over: Array

    def is_in_a_ripple(self, previous: Array, scouts: Sample) -> Array:
        """Whether the step from `previous` met far more curvature than distant `scouts` show."""
        counts = jnp.isfinite(scouts.fitness.value) & jnp.isfinite(self.value)
        rises = abs(jnp.where(counts, scouts.fitness.value, 0) - jnp.where(counts, self.value, 0))
        squares = (((scouts.points - self.point[None]) / self.unit[None]) ** 2).sum(axis=1)
        overall = jnp.mean(2 * rises.astype(squares.dtype) / jnp.where(squares > 0, squares, 1))
        step = (self.point - previous) / self.unit
        along = matmul(step, matmul(self.hessian.astype(step.dtype), step))
        return (along > _NARROW * overall * matmul(step, step)) & (overall > 0)


def _foothold(usual: Search) -> _Foothold | None:
    """That of the descent in a default's search; None if it has no single one."""
    turns = usual.memory
    if isinstance(turns, SplitGenerationsMemory):
        return _foothold(turns.inner)
    if not isinstance(turns, Turns) or "descent" not in turns.searches:
        return None
    descent, is_over = turns.searches["descent"].memory, turns.current != 0
    if not isinstance(descent, SQPMemory):
        return _Foothold(
            descent.point, descent.fitness.value, descent.hessian, descent.unit, is_over
        )
    anchor, norm = descent.descent.anchor, descent.descent.norms[0]
    found = anchor.point, anchor.values[0] * norm, descent.descent.hessian * norm
    return _Foothold(*found, descent.descent.probe.unit, is_over)
