"""From a request to its result: the plan, and the loop that suits it."""

from typing import Any

import jax
import numpy as np

from evojax_pop.core import checks
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.generation import Start
from evojax_pop.core.objective import Objective, as_objective
from evojax_pop.core.space import Space
from evojax_pop.core.status import Status
from evojax_pop.core.struct import as_dtype, freeze, is_traced, under_tracing
from evojax_pop.default.choice import default_algorithm, default_budget
from evojax_pop.run.checkpoint.resume import Saver
from evojax_pop.run.loop import Plan, whole_run
from evojax_pop.run.python_loop import drive
from evojax_pop.run.request import Request
from evojax_pop.run.result import Result
from evojax_pop.run.sharding import Devices, to_host
from evojax_pop.run.stop import Rule, Target


def solve(request: Request) -> Result:
    """Run what `request` describes."""
    space, algorithm = request.space, request.algorithm
    objective = as_objective(request.fun).replace(args=freeze(request.args))
    if algorithm is None:
        algorithm = default_algorithm(space, request.max_evals, noisy=objective.noise is not None)
    checks.instance("minimize", "algorithm", algorithm, Algorithm, "ep.CMAES()")
    start = Start.checked(algorithm, request.key, space, request.x0, request.constraints)
    algorithm = as_dtype(algorithm, space.dtype)
    plan = _plan(request, algorithm, objective)
    _check_room_for_x0(algorithm, space, start.x0, plan.limit)
    if request.calls_host and request.mesh is not None:
        raise ValueError("minimize: mesh needs JAX functions. For on_host, use its workers.")
    if (request.watchers or request.calls_host) and not under_tracing(plan, start):
        identity = start._asdict() | {"algorithm": algorithm, "args": objective.args}
        saver = None if request.checkpoint is None else Saver(request.checkpoint, plan, identity)
        return drive(plan, start, request.progress, request.callback, saver)
    if request.watchers:
        raise ValueError(
            f"minimize: {request.watchers[0]} needs Python between generations, so it cannot be "
            "used inside jit, vmap or scan. Call minimize outside, where it compiles itself."
        )
    return _trimmed(whole_run(plan, start), plan.limit)


def _plan(request: Request, algorithm: Algorithm, objective: Objective) -> Plan:
    space, stop, target = request.space, request.stop, request.target
    cost = algorithm.batch_size(space) * algorithm.batches_per_generation
    limit, reason = _limit(algorithm, space, cost, request.generations, request.max_evals, stop)
    other_endings = request.max_evals, target, stop
    return Plan(
        algorithm=as_dtype(algorithm.with_budget(limit * cost), space.dtype),
        objective=objective,
        target=None if target is None else _target(target),
        stop=as_dtype(stop, jax.dtypes.canonicalize_dtype(float)),
        record=request.record,
        limit=limit,
        limit_reason=reason,
        heeds_verdict=request.generations is None or any(x is not None for x in other_endings),
        sign=-1 if request.maximize else 1,
        devices=Devices.of(request.mesh),
    )


def _target(value: Any) -> Target:
    if not is_traced(value) and (np.ndim(value) != 0 or np.isnan(value)):
        raise ValueError(f"minimize: target must be one number, got {value}.")
    return as_dtype(Target(value), jax.dtypes.canonicalize_dtype(float))


def _limit(
    algorithm: Algorithm,
    space: Space,
    cost: int,
    generations: int | None,
    max_evals: int | None,
    stop: Rule | None,
) -> tuple[int, Status]:
    """The most generations that may run, and the status for having run them."""
    limits = [] if generations is None else [(generations, Status.GENERATIONS)]
    if max_evals is not None:
        limits.append((max_evals // cost, Status.MAX_EVALS))
    if stop is not None and (ruled := stop.limit(cost)) is not None:
        limits.append((ruled, Status.STOP_RULE))
    limit, reason = min(limits, default=(max(default_budget(space) // cost, 1), Status.MAX_EVALS))
    if limit == 0:
        raise ValueError(
            f"minimize: max_evals={max_evals or stop} is below the {cost} evaluations of one "
            f"generation of {type(algorithm).__name__}. Raise it, or lower pop_size."
        )
    return limit, reason


def _check_room_for_x0(algorithm: Algorithm, space: Space, x0: Any, limit: int) -> None:
    room = limit * algorithm.batches_per_generation * algorithm.batch_size(space)
    if x0 is not None and len(x0) > room:
        raise ValueError(
            f"minimize: x0 has {len(x0)} points, but the limits allow {room} evaluations. "
            "Raise generations or max_evals, or give fewer points."
        )


def _trimmed(result: Result, limit: int) -> Result:
    """Outside `jit`, the history ends where the run did."""
    if is_traced(result) or (length := int(result.nit)) == limit:
        return result
    # Sliced on the host, since a slice of each new length would compile.
    return result.replace(history=jax.tree.map(lambda a: a[:length], to_host(result.history)))
