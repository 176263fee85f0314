"""Objectives that are ordinary Python, called with NumPy values."""

import concurrent.futures
import multiprocessing
import pickle
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import checks
from evojax_pop.core.objective import Objective, as_objective, noise_keys
from evojax_pop.core.space import Space
from evojax_pop.core.struct import freeze, map_leading, thaw


class Workers:
    """Runs calls in order, on threads or on processes. The pool starts on first use."""

    def __init__(self, count: int, processes: bool) -> None:
        self.count, self.processes = count, processes
        self._pool: concurrent.futures.Executor | None = None

    def run(self, fun: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The result of each call. The first exception propagates and cancels the rest."""
        if self.count == 1 and not self.processes:
            return [fun(*call) for call in calls]
        try:
            return list(self._started().map(fun, *zip(*calls, strict=True)))
        except concurrent.futures.BrokenExecutor:
            self._pool = None
            raise

    def _started(self) -> concurrent.futures.Executor:
        if self._pool is None:
            if self.processes:  # forking a process that runs JAX's threads can deadlock
                context = multiprocessing.get_context("spawn")
                self._pool = concurrent.futures.ProcessPoolExecutor(self.count, context)
            else:
                self._pool = concurrent.futures.ThreadPoolExecutor(self.count)
            weakref.finalize(self, self._pool.shutdown, wait=False)
        return self._pool


def on_host(fun: Callable[..., Any], workers: int = 1, *, processes: bool = False) -> Objective:
    """Mark `fun` as ordinary Python: it gets NumPy values and is called once per evaluation.

    Outside `jit` its exceptions reach the caller unchanged. Inside `jit` or `vmap` it runs
    as a host callback: JAX wraps its exceptions, and it must not run JAX code itself.

    Args:
        fun: Any function of one point, or of the population if it is also `batched`.
        workers: How many calls run at once.
        processes: Use processes rather than threads; `fun` must then be picklable.

    Example:
        >>> import math
        >>> f = ep.on_host(lambda x: math.hypot(x[0] - 1, x[1]))
        >>> bool(ep.minimize(f, [(-2, 2), (-2, 2)], ep.CMAES(), max_evals=600).fun < 1e-3)
        True
    """
    checks.count("on_host", "workers", workers)
    objective = as_objective(fun)
    if processes:
        try:
            pickle.dumps(objective.fun)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"on_host: processes=True needs a picklable fun, got {objective.fun!r}. "
                "Define it at the top level of a module, or use threads."
            ) from error
    return objective.replace(host=Workers(workers, processes))


def host_inputs(objective: Objective, space: Space, genomes: Array, key: Array) -> tuple[Any, ...]:
    """The stacked points, and the key words of a noisy objective, ready to leave the device."""
    keys = map(jax.random.key_data, noise_keys(objective, key, len(genomes)))
    return freeze(map_leading(space.decode, 1, genomes)), *keys


def call_host(objective: Objective, space: Space, inputs: tuple[Any, ...]) -> np.ndarray:
    """The stacked outputs of a host objective for concrete `host_inputs`."""
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [np.array(leaf) for leaf in leaves]  # copies, which the function may overwrite
    args = thaw(objective.args)

    def call(index: Any) -> tuple[Any, ...]:
        x, *keys = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
        return space.present(x if isinstance(x, np.ndarray) else thaw(x)), *keys, *args

    count = len(leaves[0])
    if objective.is_batched:
        size = objective.chunk_size or -(-count // objective.host.count)
        calls = [call(slice(start, start + size)) for start in range(0, count, size)]
        outputs = np.concatenate(
            [np.atleast_1d(part) for part in objective.host.run(objective.fun, calls)]
        )
    else:
        outputs = np.asarray(objective.host.run(objective.fun, [call(i) for i in range(count)]))
    if outputs.dtype.kind in "OUSc":
        raise TypeError(f"The on_host function must return real numbers, got {outputs.flat[0]!r}.")
    return to_working_precision(outputs)


def to_working_precision(values: np.ndarray) -> np.ndarray:
    """Host values as JAX's widest float, with a warning if that blurs their order."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if values.dtype == dtype:
        return values
    with np.errstate(over="ignore"):
        narrowed = values.astype(dtype)
    overflowed = np.any(np.isinf(narrowed) & np.isfinite(values))
    if overflowed or len(np.unique(narrowed)) < len(np.unique(values)):
        warnings.warn(
            f"{values.dtype} objective values overflow or become equal in {dtype}. To keep them, "
            'call jax.config.update("jax_enable_x64", True) at start-up.',
            RuntimeWarning,
            stacklevel=2,
        )
    return narrowed


def call_back(
    objective: Objective,
    space: Space,
    inputs: tuple[Any, ...],
    active: Any,
    reduce: Callable[[np.ndarray, Any], np.ndarray],
    setting: Any,
) -> Array:
    """`reduce(call_host(...), setting)` from traced code; the call is skipped unless `active`."""
    count, dtype = len(jax.tree.leaves(inputs)[0]), jnp.result_type(float)

    def on_the_host(active: Any, setting: Any, *operands: Any) -> np.ndarray:
        if not active:
            return np.full(count, np.nan, dtype)
        setting, operands = jax.tree.map(np.asarray, (setting, operands))
        return np.asarray(reduce(call_host(*operands), setting), dtype)

    shape = jax.ShapeDtypeStruct((count,), dtype)
    operands = (active, setting, objective, space, inputs)
    return jax.pure_callback(on_the_host, shape, *operands, vmap_method="sequential")
