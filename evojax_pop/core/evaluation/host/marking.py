"""Marking a function as ordinary Python, and saying where it runs."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import jax

from evojax_pop.core.evaluation.host.workers import Workers
from evojax_pop.core.evaluation.objective import Objective, as_objective


class _Unsaid(int):
    """A default that can be told from the same number, given by the caller."""


_ONE = _Unsaid(1)


def on_host(
    fun: Callable[..., Any],
    workers: int = _ONE,
    *,
    processes: bool = False,
    executor: Any = None,
    timeout: float | timedelta | None = None,
    catch: Any = (),
    aux_like: Any = None,
) -> Objective:
    """Mark `fun` as ordinary Python: it gets NumPy values and is called once per evaluation.

    Outside `jit`, `minimize` searches in float64 and returns NumPy values, unless the space was
    given float32 arrays. The function gets your very `args`, and its exceptions reach you
    unchanged. Inside `jit` or `vmap` it runs as a host callback in JAX's own precision: JAX wraps
    its exceptions, and it must not run JAX code itself.

    Outside `jit`, a run evaluates its best point again after 100 evaluations, and each time that
    count has doubled. If the values differ, it goes on as for a `stochastic` function.

    Args:
        fun: Any function of one point, or of a batch if it is also `batched`.
        workers: How many calls run at once; -1 for as many as there are cores. An `executor`
            is asked for its own number, unless you give one.
        processes: Use processes rather than threads. Each gets one copy of `fun` and of `args`.
        executor: A `concurrent.futures` executor or a Dask `Client` that makes the calls. It is
            never shut down.
        timeout: The seconds that a call may take from its start. A later one is a failed trial.
            With `processes=True` it is killed. Anywhere else it cannot be stopped, and runs on.
        catch: An exception class, or several. They mark a trial as failed, with the value NaN,
            instead of ending the run. `result.trials()` shows them. A process that crashes counts
            as a `RuntimeError`.
        aux_like: An example of one point's aux. `has_aux` needs it inside `jit` or `vmap`.

    Example:
        >>> import math
        >>> f = ep.on_host(lambda x: math.hypot(x[0] - 1, x[1]))
        >>> bool(ep.minimize(f, [(-2, 2), (-2, 2)], ep.CMAES(), max_evals=600).fun < 1e-3)
        True
    """
    count = None if workers is _ONE else workers
    objective, pool = as_objective(fun), Workers(count, processes, executor, timeout)
    pool.check(objective.fun)
    kinds = tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"on_host: catch must be like (ValueError, MemoryError), got {catch!r}.")
    if aux_like is not None:
        leaves, structure = jax.tree.flatten(jax.eval_shape(lambda aux: aux, aux_like))
        objective = objective.replace(aux_like=(structure, tuple(leaves)))
    return objective.replace(host=pool, catch=kinds)
