"""Where the calls of a host function take place: here, on threads, on processes or on a cluster."""

import concurrent.futures
import contextlib
import math
import numbers
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, Self

import jax
import loky

from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.support import checks
from evojax_pop.support.pools import dask_clients, executors, inheritance, jobs, processes


class Workers:
    """Runs `count` calls at once. A pool of our own starts on first use."""

    calls_jax = False  # the function then takes points as they are decoded, in JAX's precision
    timeout: float | None = None
    _executor: executors.Pool | None = None
    _threads: executors.Pool | None = None
    _payload: jobs.Payload | None = None
    _is_steady = False  # whether the function and its arguments cannot change between batches

    def __init__(
        self, count: int | None, processes: bool, executor: object = None, timeout: object = None
    ) -> None:
        checks.flag("on_host", "processes", processes)
        is_all = isinstance(count, numbers.Integral) and count == -1
        if not is_all:
            checks.count(
                "on_host",
                "workers, unless it is -1 for all cores,",
                count,
                most=10**6,
                optional=True,
            )
        if executor is not None:
            self._executor, count = _pool(executor, processes), None if is_all else count
        else:
            count = loky.cpu_count() if is_all else count or 1
        self.count, self.processes, self.timeout = count, processes, _seconds(timeout)

    def __getstate__(self) -> dict[str, Any]:
        """An executor stays behind, so a copy elsewhere makes its own calls."""
        count = self.count if self._executor is None else 1
        return {"count": count, "processes": self.processes, "timeout": self.timeout}

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def at_once(self, *, advises: bool = False) -> int:
        """How many calls can run at once, as far as is known now."""
        size = self.count or (self._executor and self._executor.size())
        if not size and advises:
            warnings.warn(
                "on_host cannot tell how many workers the executor has, or it has none yet, so the "
                "run asks for one point at a time. Pass on_host(..., workers=n).",
                UserWarning,
                stacklevel=2,
            )
        return int(size or 1)

    @property
    def is_used(self) -> bool:
        """Whether the calls leave the calling thread."""
        return bool(self.processes or self._executor or self.timeout or self.count != 1)

    @property
    def has_copies(self) -> bool:
        """Whether the calls are known to get copies, so that they change nothing here."""
        return self._payload is not None and self._payload.was_sent

    def check(self, fun: Callable[..., Any]) -> None:
        """Refuse a function that cannot be sent to the workers."""
        if self.processes:
            jobs.packed(f"fun, such as {fun!r}", fun)

    @contextlib.contextmanager
    def for_one_run(self, *, is_steady: bool) -> Iterator[Self]:
        """These workers with a payload and threads of their own, which end with the run."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _payload=None, _threads=None, _is_steady=is_steady)
        try:
            yield copy
        finally:
            if copy._payload is not None:
                copy._payload.release()
            if copy._threads is not None:
                copy._threads.executor.shutdown(wait=False)

    def run(
        self,
        fun: Callable[..., Any],
        shared: tuple[Any, ...],
        calls: Sequence[tuple[Any, ...]],
        read: Callable[[int, jobs.Outcome], None],
    ) -> None:
        """`read(index, outcome)` for each `fun(*call, *shared)`, in the order in which they end.

        `outcome()` returns or raises what the call did, or raises `Late` or `WorkerCrash`. An
        exception that `read` lets through propagates and cancels the rest.
        """
        if not (self.is_used and calls):
            for index, call in enumerate(calls):
                read(index, lambda call=call: fun(*call, *shared))  # type: ignore[misc]
            return
        last = self._payload
        payload = self._payload = (
            last.renewed(fun, shared, not self._is_steady) if last else jobs.Payload(fun, shared)
        )
        job = jobs.Job(payload, calls, read, inheritance.unusual_settings(), self.timeout)
        if self.processes:
            with processes.borrowed(self.at_once()) as pool:
                executors.run(pool, job, 1)
        else:
            executors.run(self._executor or self._own_threads(), job, self.count or 1)

    def _own_threads(self) -> executors.Pool:
        if self._threads is None:
            self._threads = executors.Pool(concurrent.futures.ThreadPoolExecutor(self.count))
            weakref.finalize(self, self._threads.executor.shutdown, wait=False)
        return self._threads


@contextlib.contextmanager
def own_workers(functions: dict[str, Any], *, is_steady: bool) -> Iterator[dict[str, Any]]:
    """The functions, with their workers `for_one_run`."""
    with contextlib.ExitStack() as stack:
        entered = lambda workers: stack.enter_context(workers.for_one_run(is_steady=is_steady))
        yield {k: f.replace(host=entered(f.host)) if f.host else f for k, f in functions.items()}


def failure_of(error: Exception, catch: Any, place: Callable[[], str]) -> str:
    """Why a trial failed, if that is all which the `error` of its call means. Else it is raised."""
    if isinstance(error, (jobs.Late, *catch)):
        return (
            f"{'TimeoutError' if isinstance(error, jobs.Late) else type(error).__name__}: {error}"
        )
    if isinstance(error, jobs.WorkerCrash):
        raise jobs.WorkerCrash(
            f"{error} {place()}. To count that as a failed trial, pass "
            "on_host(..., catch=RuntimeError)."
        ) from error.__cause__
    raise error


def _pool(executor: object, wants_processes: bool) -> executors.Pool:
    if wants_processes:
        raise ValueError("on_host: give executor or processes=True, but not both.")
    if dask_clients.client_of(executor) is not None:
        return dask_clients.Cluster(executor)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "on_host: executor must be a concurrent.futures executor, such as "
            f"ThreadPoolExecutor(4), or a Dask Client; got {executor!r}."
        )
    return executors.Pool(executor)


def _seconds(timeout: Any) -> float | None:
    if hasattr(timeout, "total_seconds"):
        timeout = timeout.total_seconds()
    is_number = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and timeout > 0):
        raise ValueError(f"on_host: timeout must be a positive number of seconds, got {timeout!r}.")
    return None if timeout in (None, math.inf) else float(timeout)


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
