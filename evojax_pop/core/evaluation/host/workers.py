"""Calls of a host function in order, on threads or on processes."""

import concurrent.futures
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import loky

from evojax_pop.support import checks

_IDLE_SECONDS = 300  # after which a process ends; the next call starts it again


class Workers:
    """Runs `count` calls at once. The pool starts on first use."""

    calls_jax = False  # the function then takes points as they are decoded, in JAX's precision

    def __init__(self, count: int, processes: bool) -> None:
        checks.flag("on_host", "processes", processes)
        if not isinstance(count, int) or count != -1:
            checks.count("on_host", "workers, unless it is -1 for all cores,", count)
        self.count, self.processes = loky.cpu_count() if count == -1 else count, processes
        self._pool: concurrent.futures.Executor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    @property
    def is_used(self) -> bool:
        """Whether the calls leave the calling thread."""
        return self.processes or self.count > 1

    def check(self, fun: Callable[..., Any]) -> None:
        """Refuse a function that cannot be sent to the workers."""
        try:
            if self.processes:
                cloudpickle.dumps(fun)
        except Exception as error:  # whatever the objects in the function raise
            raise TypeError(
                f"on_host: processes=True needs a picklable fun, but {fun!r} is not ({error}). "
                "Open files, locks and connections inside the function, or use threads."
            ) from error

    def run(
        self,
        fun: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        read: Callable[[int, Callable[[], Any]], Any],
    ) -> list[Any]:
        """`read(index, outcome)` for each call, before `fun` can reuse what it returned.

        `outcome()` returns or raises what the call does. An exception that `read` lets through
        propagates and cancels the rest.
        """
        if self.processes:
            return self._on_processes(fun, calls, read)
        one = lambda index: read(index, lambda: fun(*calls[index]))
        if self.count == 1:
            return [one(index) for index in range(len(calls))]
        if self._pool is None:
            self._pool = concurrent.futures.ThreadPoolExecutor(self.count)
            weakref.finalize(self, self._pool.shutdown, wait=False)
        return list(self._pool.map(one, range(len(calls))))

    def _on_processes(
        self,
        fun: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        read: Callable[[int, Callable[[], Any]], Any],
    ) -> list[Any]:
        # loky sends functions by value, never forks JAX's threads, and replaces a broken pool.
        pool = loky.get_reusable_executor(self.count, timeout=_IDLE_SECONDS)
        futures: list[Any] = []
        try:
            futures.extend(pool.submit(fun, *call) for call in calls)
            return [read(index, future.result) for index, future in enumerate(futures)]
        except BaseException as error:
            # The next run must not wait for these calls, nor meet workers that Ctrl-C is ending.
            if isinstance(error, KeyboardInterrupt) or not all(each.done() for each in futures):
                pool.shutdown(kill_workers=True)
            raise
