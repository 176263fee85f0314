"""Objectives that are ordinary Python, called with NumPy values."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.host import host_aux, parsing
from evojax_pop.core.evaluation.host.workers import Workers
from evojax_pop.core.evaluation.objective import Objective, as_objective, checked_pair, noise_keys
from evojax_pop.core.space import Space
from evojax_pop.kernels.callbacks import counted_callback
from evojax_pop.support import jax_settings, precision
from evojax_pop.support.trees import freeze, map_leading, thaw

_SOURCES = {"values": "The on_host function"}


def on_host(
    fun: Callable[..., Any],
    workers: int = 1,
    *,
    processes: bool = False,
    catch: Any = (),
    aux_like: Any = None,
) -> Objective:
    """Mark `fun` as ordinary Python: it gets NumPy values and is called once per evaluation.

    Outside `jit`, `minimize` searches in float64 and returns NumPy values, unless the space was
    given float32 arrays. The function gets your very `args`, and its exceptions reach you
    unchanged. Inside `jit` or `vmap` it runs as a host callback in JAX's own precision: JAX wraps
    its exceptions, and it must not run JAX code itself.

    Args:
        fun: Any function of one point, or of a batch if it is also `batched`.
        workers: How many calls run at once; -1 for as many as there are cores.
        processes: Use processes rather than threads. They get copies of `fun` and of `args`.
        catch: An exception class, or several. They mark a trial as failed, with the value NaN,
            instead of ending the run. `result.trials()` shows them.
        aux_like: An example of one point's aux. `has_aux` needs it inside `jit` or `vmap`.

    Example:
        >>> import math
        >>> f = ep.on_host(lambda x: math.hypot(x[0] - 1, x[1]))
        >>> bool(ep.minimize(f, [(-2, 2), (-2, 2)], ep.CMAES(), max_evals=600).fun < 1e-3)
        True
    """
    objective, pool = as_objective(fun), Workers(workers, processes)
    pool.check(objective.fun)
    kinds = tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"on_host: catch must be like (ValueError, MemoryError), got {catch!r}.")
    if aux_like is not None:
        leaves, structure = jax.tree.flatten(jax.eval_shape(lambda aux: aux, aux_like))
        objective = objective.replace(aux_like=(structure, tuple(leaves)))
    return objective.replace(host=pool, catch=kinds)


def host_inputs(objective: Objective, space: Space, genomes: Array, key: Array) -> tuple[Any, ...]:
    """The stacked points, and the key words of a noisy objective, ready to leave the device."""
    keys = map(jax.random.key_data, noise_keys(objective, key, len(genomes)))
    return freeze(map_leading(space.for_python().decode, 1, genomes)), *keys


def _copied(inputs: tuple[Any, ...], rows: slice) -> tuple[Any, ...]:
    """These rows in NumPy arrays of their own, since a function may overwrite its argument."""
    copy = lambda leaf: leaf[rows] if precision.is_key(leaf) else np.asarray(leaf)[rows].copy()
    if len(inputs) == 1 and isinstance(inputs[0], np.ndarray):
        return (inputs[0][rows].copy(),)
    return thaw(jax.tree.map(copy, inputs))


def _calls(space: Space, inputs: tuple[Any, ...], args: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """The arguments for each point."""
    xs, *keys = _copied(inputs, slice(None))
    points = space.present_each(xs, len(jax.tree.leaves(inputs)[0]))
    return [call + args for call in zip(points, *keys, strict=True)]


def call_host(
    name: str,
    objective: Objective,
    space: Space,
    inputs: tuple[Any, ...],
    errors: dict[int, str] | None = None,
    aux: dict[int, Any] | None = None,
) -> np.ndarray:
    """The stacked float64 outputs, for concrete `host_inputs`, of "values" or of a constraint.

    The exceptions that were caught go in `errors`, and any aux in `aux`, by the points' indices.
    """
    space = space.for_python()
    args, source = objective.args.given(), _SOURCES.get(name) or f"Constraints: {name}"
    parser: Any = (
        parsing if objective.width is None else several_objectives.RowParser(objective.width)
    )
    point = lambda index: _calls(space, inputs, args)[index][0]  # as it was before any call
    if not (objective.is_batched or objective.has_aux or objective.catch or objective.host.is_used):
        found: list[Any] = []
        fun, calls = objective.fun, _calls(space, inputs, args)
        with precision.users_own(), jax_settings.users_promotion():
            for call in calls:
                output = fun(*call)
                if name != "values" or parser is not parsing or not isinstance(output, float):
                    output = parser.of_one_point(name, output, source, lambda: point(len(found)))
                found.append(output)
        return parser.stacked(name, found)
    count = len(jax.tree.leaves(inputs)[0])

    def unless_caught(outcome: Callable[[], Any], indices: range, instead: Any) -> Any:
        try:
            output = outcome()
        except objective.catch as error:
            if errors is not None:
                errors.update(dict.fromkeys(indices, f"{type(error).__name__}: {error}"))
            return instead
        if aux is None or not objective.has_aux:
            return output
        output, own = checked_pair(objective, output)
        each = (
            host_aux.rows(own, len(indices)) if objective.is_batched else [host_aux.snapshot(own)]
        )
        aux.update(zip(indices, each, strict=True))
        return output

    def read_one(index: int, outcome: Callable[[], Any]) -> Any:
        output = unless_caught(outcome, range(index, index + 1), np.nan)
        return parser.of_one_point(name, output, source, lambda: point(index))

    def read_part(part: int, outcome: Callable[[], Any]) -> Any:
        first, length = part * size, min(size, count - part * size)
        outputs = unless_caught(outcome, range(first, first + length), np.full(length, np.nan))
        rows = parser.of_a_batch(name, outputs, length, source, lambda i: point(first + i))
        if rows is None:
            raise ValueError(
                f"{source} must return one number per point, or one row for a constraint or for "
                f"several objectives, but {length} points gave {outputs!r}."
            )
        return rows

    size = objective.chunk_size or -(-count // objective.host.count)
    if objective.is_batched:
        parts = (slice(first, first + size) for first in range(0, count, size))
        copies = (_copied(inputs, part) for part in parts)
        shown = (lambda xs: xs) if objective.host.calls_jax else space.present
        calls = [(shown(xs), *keys, *args) for xs, *keys in copies]
    else:
        calls = _calls(space, inputs, args)
    with precision.users_own(), jax_settings.users_promotion():
        found = objective.host.run(
            objective.fun, calls, read_part if objective.is_batched else read_one
        )
    if not objective.is_batched:
        return parser.stacked(name, found)
    if len({part.shape[1:] for part in found}) == 1:
        return np.concatenate(found)
    return parser.stacked(name, [row for part in found for row in part])


def call_back(
    name: str,
    objective: Objective,
    space: Space,
    inputs: tuple[Any, ...],
    active: Any,
    reduction: tuple[Callable[[np.ndarray, Any], Any], Any],
    blank: Any,
) -> Any:
    """`reduce(call_host(...), setting)` from traced code, for `reduction = reduce, setting`.

    Unless it is `active`, the call is skipped and gives `blank`, which shows the shapes.
    """
    reduce, setting = reduction
    objective = objective.replace(args=objective.args.without_jax())

    def on_the_host(active: Any, *operands: Any) -> Any:
        if not active:
            return blank
        plain = lambda leaf: leaf if precision.is_key(leaf) else np.asarray(leaf)
        setting, objective, space, inputs = jax.tree.map(plain, operands)
        with np.errstate(over="ignore", invalid="ignore"):
            aux: dict[int, Any] = {}
            found = reduce(call_host(name, objective, space, inputs, aux=aux), setting)
        return (found, host_aux.stacked(aux, blank[1])) if objective.has_aux else found

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), blank)
    return counted_callback(on_the_host, shapes, active, setting, objective, space, inputs)
