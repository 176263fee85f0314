"""One call for a whole run."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from evojax_pop.core import checks
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.generation import checked_start
from evojax_pop.core.objective import Objective, as_objective
from evojax_pop.core.space import Space, as_space
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.core.struct import as_dtype, freeze, is_traced, under_tracing
from evojax_pop.run.checkpoint import PathLike
from evojax_pop.run.driver import drive
from evojax_pop.run.loop import Plan, whole_run
from evojax_pop.run.result import Result
from evojax_pop.run.resume import Saver
from evojax_pop.run.sharding import Devices, to_host
from evojax_pop.run.stop import Rule, Target, as_rule
from evojax_pop.wrappers.default import default_algorithm, default_budget

_RECORDABLE = ("population", "values", "best_x")


def minimize(
    fun: Callable[..., Any],
    space: Any,
    algorithm: Algorithm | None = None,
    *,
    key: Any = 0,
    x0: Any = None,
    args: tuple[Any, ...] = (),
    generations: int | None = None,
    max_evals: int | None = None,
    target: ArrayLike | None = None,
    stop: Any = None,
    constraints: Constraints | None = None,
    record: Any = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Find a low value of `fun` in `space`.

    It works under `jit`, `vmap` and `scan`. A second call with the same `fun` and other numbers
    of the same shapes does not compile again. As with `jit`, whatever `fun` reads from outside
    is fixed when it compiles, so pass data that changes in `args`.

    Args:
        fun: A JAX function of one point, or one marked `batched`, `stochastic`, `chunked` or
            `on_host`.
        space: A space, a pytree of spaces or a list of `(low, high)` pairs.
        algorithm: By default, `default_algorithm` picks one for the space and the budget.
        key: An int, a typed JAX key or a legacy `uint32[2]` key.
        x0: One starting point or a batch of them. They are evaluated.
        args: Traced extra arguments: the call is `fun(x, *args)`.
        generations: The most generations. Given alone, exactly so many run.
        max_evals: The most evaluations. With no limit at all it is 10,000 for each variable, and
            at most 1,000,000.
        target: Stop at a feasible value that is at least this good.
        stop: A rule from `ep.stop`, a list of rules, or a JAX function of the state.
        constraints: An `ep.Constraints`.
        record: More history: "population", "values", "best_x", a function of the state, a list
            of these, or True for the three names.
        progress: Show a progress bar. Ctrl-C then returns the result so far.
        callback: Called with the state after each generation; a true result stops the run.
        checkpoint: A file that the run saves itself to, and resumes from when it exists.
        mesh: Share the evaluation among the devices of this mesh.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = ep.minimize(f, ep.Box(-5, 5, shape=3), target=1e-6)
        >>> bool(result.success), result.message
        (True, 'Reached the target value.')
    """
    return _optimize(1, **locals())


def maximize(
    fun: Callable[..., Any], space: Any, algorithm: Algorithm | None = None, **options: Any
) -> Result:
    """Find a high value of `fun`. The arguments are those of `minimize`.

    `target`, and every value that is reported, are in the sign of `fun`.
    """
    defaults = minimize.__kwdefaults__ or {}
    for name in options:
        checks.option("maximize", "a keyword", name, defaults)
    return _optimize(-1, fun, space, algorithm, **defaults | options)


def _optimize(
    sign: int,
    fun: Any,
    space: Any,
    algorithm: Algorithm | None,
    *,
    key: Any,
    x0: Any,
    args: tuple[Any, ...],
    generations: int | None,
    max_evals: int | None,
    target: Any,
    stop: Any,
    constraints: Constraints | None,
    record: Any,
    progress: bool,
    callback: Any,
    checkpoint: PathLike | None,
    mesh: Mesh | None,
) -> Result:
    space, devices = as_space(space), Devices.of(mesh)
    checks.instance("minimize", "args", args, tuple, "(data,)")
    objective = as_objective(fun).replace(args=freeze(args))
    generations, max_evals = _whole("generations", generations), _whole("max_evals", max_evals)
    stop = None if stop is None else as_rule(stop)
    if algorithm is None:
        algorithm = default_algorithm(space, max_evals, noisy=objective.noise is not None)
    checks.instance("minimize", "algorithm", algorithm, Algorithm, "ep.CMAES()")
    algorithm, *start = checked_start(algorithm, key, space, x0, constraints)
    cost = algorithm.batch_size(space) * algorithm.batches_per_generation
    limit, reason = _limit(algorithm, space, cost, generations, max_evals, stop)
    _check_room_for_x0(algorithm, space, start[2], limit)
    plan = Plan(
        algorithm=as_dtype(algorithm.with_budget(limit * cost), space.dtype),
        objective=objective,
        target=None if target is None else _target(target),
        stop=as_dtype(stop, jax.dtypes.canonicalize_dtype(float)),
        record=_recorded(record),
        limit=limit,
        limit_reason=reason,
        heeds_verdict=generations is None or any(x is not None for x in (max_evals, target, stop)),
        sign=sign,
        devices=devices,
    )
    calls_host = _calls_host(objective, constraints)
    if calls_host and mesh is not None:
        raise ValueError("minimize: mesh needs JAX functions. For on_host, use its workers.")
    watchers = {"progress": progress, "callback": callback, "checkpoint": checkpoint}
    watched = [name for name, value in watchers.items() if value]
    if (watched or calls_host) and not under_tracing(plan, start):
        identity = dict(zip(("key", "space", "x0", "constraints"), start, strict=True))
        identity |= {"algorithm": algorithm, "args": objective.args}
        saver = None if checkpoint is None else Saver(checkpoint, plan, identity)
        return drive(plan, tuple(start), progress, callback, saver)
    if watched:
        raise ValueError(
            f"minimize: {watched[0]} needs Python between generations, so it cannot be used inside "
            "jit, vmap or scan. Call minimize outside, where it compiles itself."
        )
    return _trimmed(whole_run(plan, tuple(start)), limit)


def _whole(name: str, value: Any) -> int | None:
    if isinstance(value, float) and value.is_integer():  # such as 1e5
        value = int(value)
    checks.count("minimize", name, value, optional=True)
    return None if value is None else int(value)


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


def _recorded(record: Any) -> tuple[Any, ...]:
    if record is None or isinstance(record, bool):
        return _RECORDABLE if record else ()
    items = tuple(record) if isinstance(record, list | tuple) else (record,)
    for item in items:
        if not callable(item):
            checks.option("minimize", "record", item, _RECORDABLE)
    if sum(map(callable, items)) > 1:
        raise ValueError("minimize: record takes one function. Return a dict from it instead.")
    return items


def _calls_host(objective: Objective, constraints: Constraints | None) -> bool:
    others = [] if constraints is None else [constraints.inequality, constraints.equality]
    return any(isinstance(f, Objective) and f.host is not None for f in [objective, *others])


def _trimmed(result: Result, limit: int) -> Result:
    """Outside `jit`, the history ends where the run did."""
    if is_traced(result) or (length := int(result.nit)) == limit:
        return result
    # Sliced on the host, since a slice of each new length would compile.
    return result.replace(history=jax.tree.map(lambda a: a[:length], to_host(result.history)))
