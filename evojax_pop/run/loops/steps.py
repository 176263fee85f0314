"""The parts that both loops are made of: the beginning, one step and the conclusion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import generation
from evojax_pop.core.candidates import as_candidates
from evojax_pop.core.evaluation.host import host_aux
from evojax_pop.core.evaluation.measure import blank_constraint_values
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.generation import Evaluated
from evojax_pop.core.hooks import Origin
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.state import State
from evojax_pop.core.status import Status, is_failure
from evojax_pop.kernels.branching import in_every_lane
from evojax_pop.kernels.linalg import finite_mean
from evojax_pop.run.loops.plan import Latest, Plan, Run
from evojax_pop.run.noise.evidence import Evidence
from evojax_pop.run.noise.mean_constraints import MeanConstraints
from evojax_pop.run.noise.refreshing import Refreshing
from evojax_pop.run.noise.retest import has_finalists
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.stopping.convergence import ConvergenceCheck
from evojax_pop.run.stopping.rules import Rule, Target, parts_of, reads_genomes, without_luck
from evojax_pop.support.precision import is_key
from evojax_pop.support.trees import is_numeric


def _placed(plan: Plan, state: State) -> State:
    state = state if plan.layouts is None else plan.layouts.place(state)
    return state if plan.devices is None else plan.devices.place(plan.algorithm, state)


def begin(plan: Plan, start: Start, origin: Origin | None = None) -> Run:
    """The run before its first generation, which may take over from an `origin`."""
    if (objective := plan.functions.get("values")) and objective.host and objective.has_aux:
        aux = jax.tree.map(jnp.asarray, host_aux.blank(objective))
        start = start._replace(outputs=(start.outputs or {}) | {"aux": aux})
    state = first_state(plan.algorithm, start, plan.sign, origin=origin)
    called_back = [name for name, each in plan.functions.items() if each.host and name != "values"]
    outputs = (start.outputs or {}) | {
        kind: blank_constraint_values(state, kind) for kind in called_back
    }
    if start.goals is not None:  # the archive has each point's aux
        outputs.pop("aux", None)
    state = _placed(plan, state.replace(outputs=outputs or None))
    memory = None if plan.stop is None else plan.stop.start(state)
    check = ConvergenceCheck.start(state) if plan.checks_verdict else None
    evidence, latest = _first_evidence(plan, start, state), None
    if plan.keeps_latest:
        count = len(state.search.candidates) * state.batches_per_generation
        aux = jax.tree.map(
            lambda a: jnp.repeat(a[None], count, 0), (start.outputs or {}).get("aux")
        )
        blank = state.blank(count)
        latest = Latest(state.in_users_sign(blank), aux, blank.violation)
    estimate = state.best_fun if plan.is_noisy else None
    # With data, `Reevaluating` draws all members again, since they must share a batch.
    refreshing = (
        None if plan.takes_data or not plan.retest else Refreshing.start(plan.algorithm, state)
    )
    status = jnp.zeros((), jnp.int32)
    means = None
    if plan.averages_constraints and state.archive is None:  # a front has no one mean to adjust
        means = MeanConstraints.start(state, plan.shares_noise)
    return Run(state, memory, status, check, evidence, refreshing, means, latest, estimate)


def _first_evidence(plan: Plan, start: Start, state: State) -> Evidence | None:
    if not plan.is_noisy or state.archive is not None:
        return None
    has_a_center = plan.algorithm.center(state.space, state.search) is not None
    keeps_a_point = bool(plan.retest) or state.constraints is not None or not has_a_center
    has_rows = state.search.batch.are_stored  # to compare, or to replace
    evidence = Evidence.start(
        state,
        keeps_a_point=has_rows and keeps_a_point,
        has_a_probe=has_rows and _target_value(plan) is not None,
    )
    if plan.retest and has_rows and state.space.kind == "real":
        evidence = evidence.replace(fallback=(evidence.best_level, state.best_genome))
    is_given = plan.retest and start.x0 is not None and has_finalists(plan, state)
    return evidence.replace(given=state.best_genome if is_given else None)


def _target_value(plan: Plan) -> Any:
    """The value to be reached, as one that is minimized."""
    rules = (rule for rule in (plan.target, *parts_of(plan.stop)) if isinstance(rule, Target))
    return next((plan.sign * rule.value for rule in rules), None)


def _as_judged(rule: Rule, run: Run) -> Rule:
    if run.evidence is None:
        return rule
    return without_luck(rule, run.evidence.proven, run.evidence.recent_mean)


def _reasons(plan: Plan, run: Run, points: Array, fitness: Fitness) -> tuple[Any, list[Array]]:
    """The stopping rule's memory, and the user's reasons to end early, the strongest last."""
    state, memory, reasons = run.shown, run.stop_memory, []
    if plan.stop is not None:
        members = plan.algorithm.members(state.search)
        if members is None or len(members[0]) == 1:
            members = (
                as_candidates(points).formed(state.space) if reads_genomes(plan.stop) else points,
                fitness,
            )
        memory, reason = _as_judged(plan.stop, run).update(memory, state, *members)
        reasons.append(reason)
    if plan.target is not None:
        reasons.append(_as_judged(plan.target, run).update(None, state, points, fitness)[1])
    return memory, reasons


def _after_verdict(plan: Plan, run: Run, fitness: Fitness) -> Run:
    """The run with the algorithm's own reason to end, unless it has a stronger one."""
    state = run.state
    verdict = plan.algorithm.verdict(state.space, state.search) if plan.heeds_verdict else None
    if verdict is None:
        return run
    if run.convergence_check is not None:
        check, state, verdict = run.convergence_check.judged(
            plan.algorithm, state, fitness, verdict, run.status == 0
        )
        run = run.replace(state=state, convergence_check=check)
    return run.replace(status=jnp.where(run.status != 0, run.status, verdict).astype(jnp.int32))


def _last_batch(state: State, points: Array, fitness: Fitness) -> tuple[Array, Fitness]:
    size = len(state.search.candidates)
    return (points, fitness) if len(points) == size else (points[-size:], fitness[-size:])


def entry(plan: Plan, run: Run, points: Array, fitness: Fitness) -> History:
    """One step's entry in the history; `points` may hold several batches."""
    state, trials = run.shown, None
    if plan.keeps_trials:
        trials = {
            "genomes": as_candidates(points).formed(state.space),
            "values": state.in_users_sign(fitness),
            "violation": fitness.violation,
        }
    points, fitness = _last_batch(state, points, fitness)
    arrays_of = lambda tree: jax.tree.map(
        lambda a: a if is_numeric(a) and not is_key(a) else None, tree
    )
    makers = {
        "population": lambda: arrays_of(state.decode(as_candidates(points).formed(state.space))),
        "values": lambda: state.in_users_sign(fitness),
        "best_x": lambda: arrays_of(state.best_x),
    }
    recorded = {
        item if isinstance(item, str) else "recorded": (
            makers[item]() if isinstance(item, str) else item(state)
        )
        for item in plan.record
        if item != "trials"
    }
    best = state.estimate if plan.seeks_an_answer else state.best_fun
    mean = finite_mean(state.in_users_sign(fitness))
    return History(best, mean, violation=state.best.violation, trials=trials, **recorded)


def observe(plan: Plan, run: Run, state: State, evaluated: Evaluated) -> tuple[Run, History]:
    """The run once a generation has led to `state`, and that generation's entry in the history."""
    points, fitness, aux = evaluated
    if run.refreshing is not None:
        refreshing, state = run.refreshing.after(plan.algorithm, run.state, state, fitness)
        run = run.replace(refreshing=refreshing)
    if run.mean_constraints is not None:
        state = state.replace(prices=None)
        means, state = run.mean_constraints.after(plan.algorithm, state, points, fitness)
        run, fitness = run.replace(mean_constraints=means), fitness.plain()
    run, last = run.replace(state=state), _last_batch(state, points, fitness)
    if run.latest is not None:  # the batches of a step may come one by one
        newest = Latest(state.in_users_sign(fitness), aux, fitness.violation)
        shifted = lambda old, new: jnp.concatenate([old[len(new) :], new.astype(old.dtype)])
        run = run.replace(latest=jax.tree.map(shifted, run.latest, newest))
    if plan.is_noisy:
        estimate = finite_mean(state.in_users_sign(last[1]))
        if run.evidence is not None:
            evidence, state = run.evidence.after(plan.algorithm, state, *last, _target_value(plan))
            run, level = run.replace(state=state, evidence=evidence), evidence.recent_mean
            estimate = jnp.where(level < jnp.inf, state.sign * level, estimate)
        run = run.replace(estimate=estimate)
    memory, reasons = _reasons(plan, run, *last)
    status = run.status
    for reason in reasons:
        status = jnp.where(reason != 0, reason, status).astype(jnp.int32)
    run = _after_verdict(plan, run.replace(stop_memory=memory, status=status), last[1])
    run = run.replace(state=_placed(plan, run.state))
    return run, entry(plan, run, points, fitness)


def one_step(plan: Plan, run: Run, only_gathers: bool = False) -> tuple[Run, History]:
    """The run after a step of JAX functions or of callbacks, and the entry in the history."""
    plan = plan.at_step(run.state.generation)
    run = run if plan.layouts is None else run.replace(state=plan.layouts.place(run.state))
    devices = plan.devices and plan.devices.holding(plan.algorithm, run.state)
    functions = {name: each.replace(devices=devices) for name, each in plan.functions.items()}
    active = run.status == 0
    if plan.calls_host:
        active = in_every_lane(active, plan)
    options = {"keeps_all": plan.keeps_trials or plan.keeps_latest, "only_gathers": only_gathers}
    stepped = generation.run_generation(
        plan.algorithm, run.learner(plan.algorithm), functions, active, **options
    )
    return observe(plan, run, *stepped)


def blank_history(entry: History, capacity: int) -> History:
    """Zeros for so many entries like `entry`."""
    return jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), entry)


def empty_history(plan: Plan, run: Run) -> History:
    """A history of no steps."""
    state, points = run.state, run.state.search.candidates
    if state.batches_per_generation > 1:
        points = jnp.tile(points, (state.batches_per_generation, 1))
    return blank_history(entry(plan, run, points, state.blank(len(points))), 0)


def conclude(plan: Plan, run: Run) -> tuple[Array, Array, Array]:
    """The status, whether it is a success, and the genome at the center."""
    state, space = run.state, run.state.space
    status = jnp.where(run.status != 0, run.status, plan.limit_reason.value)
    is_judged_later = run.mean_constraints is not None  # by the answer's mean
    failures = [
        ((state.best_violation > 0) & (not is_judged_later), Status.INFEASIBLE),
        (~jnp.isfinite(state.best.value) & ~state.best.is_skipped, Status.NO_FINITE_VALUE),
        (run.status == Status.INTERRUPTED.value, Status.INTERRUPTED),
        (run.status == Status.ERROR.value, Status.ERROR),
        (~space.is_valid, Status.INVALID_SPACE),
    ]
    for has_failed, reason in failures:
        status = jnp.where(has_failed, reason.value, status)
    success = ~is_failure(status)
    center = generation.center(plan.algorithm, state)
    if run.evidence is not None:
        found = plan.algorithm.center(space, state.search)
        center = run.evidence.favorite(found, state, _target_value(plan))
        state = state.replace(best=state.best.replace(value=run.evidence.proven))
    if plan.target is not None:
        success &= plan.target.is_reached(state)
    if run.convergence_check is not None:
        center = jnp.where(run.convergence_check.is_checking, state.best_genome, center)
    return status.astype(jnp.int32), success, center


def attached(result: Result, start: Start) -> Result:
    """The result with the functions of the constraints back in its state, for `step`."""
    if start.constraints is None:
        return result
    return result.replace(state=result.state.replace(constraints=start.constraints))
