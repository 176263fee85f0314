"""How many steps a run may take, and whether one compiled program can hold their history."""

from collections.abc import Iterator

import jax

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.status import Status
from evojax_pop.default.traits import default_budget
from evojax_pop.run.loops.plan import Plan
from evojax_pop.run.request import UNLIMITED, Request

MOST_BATCHES = 2**31 - 1  # what the state's counter holds
# One program allocates the history of all steps beforehand, with 4 numbers or more for each.
_FEW_NUMBERS, _MOST_STEPS_IN_JIT = 2**20, 2**24


def step_limit(request: Request, algorithm: Algorithm, offset: int = 0) -> tuple[int, Status]:
    """The most steps that may run, and the status for having run them; see `Past.offset`."""
    cost = algorithm.batch_size(request.space) * algorithm.batches_per_generation
    limits = [] if request.generations is None else [(request.generations, Status.GENERATIONS)]
    if request.max_evals is not None:
        limits.append(((request.max_evals - offset) // cost, Status.MAX_EVALS))
    if request.stop is not None and (ruled := request.stop.limit(cost)) is not None:
        limits.append((ruled, Status.STOP_RULE))
    parallel = request.at_once() if request.algorithm is None else None
    budget = default_budget(request.space, parallel, request.goals is not None)
    usual = max((budget - offset) // cost, 1), Status.MAX_EVALS
    limit, reason = min(limits, default=usual)
    if limit == 0:
        raise ValueError(
            f"{request.caller}: max_evals={request.max_evals or request.stop} is below the {cost} "
            f"evaluations of one step of {type(algorithm).__name__}. Raise it, or lower pop_size."
            + (f" It is what retest={request.retest} leaves." if request.retest else "")
        )
    return min(limit, MOST_BATCHES // algorithm.batches_per_generation), reason


def check_room_for_x0(plan: Plan, start: Start) -> None:
    """Refuse starting points that the run would not get to."""
    algorithm = plan.algorithm
    room = plan.limit * algorithm.batches_per_generation * algorithm.batch_size(start.space)
    if start.x0 is not None and len(start.x0) > room:
        raise ValueError(
            f"x0 has {len(start.x0)} points, but the limits allow {room} evaluations. "
            "Raise generations or max_evals, or give fewer points."
        )


def _can_end_early(plan: Plan, start: Start) -> bool:
    answers = []
    answer = lambda: answers.append(plan.can_end_early(first_state(plan.algorithm, start, 1)))
    jax.eval_shape(answer)
    return answers[0]


def _is_endless(plan: Plan) -> bool:
    return plan.limit == MOST_BATCHES // plan.algorithm.batches_per_generation


def is_far(plan: Plan, start: Start) -> bool:
    """Whether a history for the whole limit might cost far more than the run that takes place."""
    if plan.stop is None and plan.target is None and not plan.heeds_verdict:
        return _is_endless(plan)
    recorded = 0  # numbers in each step's entry, roughly
    if plan.record or plan.keeps_trials:
        batch = plan.algorithm.batch_size(start.space)
        recorded = batch * start.space.size
    return plan.limit * (4 + recorded) > _FEW_NUMBERS


def check_it_can_end(request: Request, plan: Plan, start: Start) -> None:
    """Refuse a run without a limit that nothing would ever end."""
    may_run_out = isinstance(request.data, Iterator)
    limits = {request.max_evals, request.generations} - {None}
    is_unlimited = limits == {UNLIMITED} and _is_endless(plan)
    if (
        is_unlimited
        and not request.watchers
        and not may_run_out
        and not _can_end_early(plan, start)
    ):
        raise ValueError(
            f"{request.caller}: with an infinite limit, nothing would end this run. Give a "
            "target, a stop rule or a finite max_evals; or pass progress=True and use Ctrl-C."
        )


def check_it_fits_in_jit(plan: Plan, start: Start) -> None:
    """Refuse a limit whose history is too large to allocate beforehand."""
    if _is_endless(plan) or (plan.limit > _MOST_STEPS_IN_JIT and _can_end_early(plan, start)):
        raise ValueError(
            f"minimize: inside jit, vmap or scan, the history of all {plan.limit:,} steps that the "
            f"limits allow is allocated beforehand. Lower max_evals or generations to at most "
            f"{_MOST_STEPS_IN_JIT:,} steps, call minimize outside, or loop over step yourself."
        )
