"""The scheduler of a batch of calls, and what it needs of a pool."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import operator
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

from evojax_pop.support.pools import remote
from evojax_pop.support.pools.jobs import Job, Late, SendingError, Server, WorkerCrash

_SIZES = "_max_workers", "max_workers", "num_workers"
_READ_HERE = -1  # a further kind of reply, with any exception that reading has let through


class _Task:
    """A call with the user's very objects. It turns into one with copies if it is pickled."""

    def __init__(self, job: Job, index: int, carries: bool) -> None:
        self.job, self.index, self.carries = job, index, carries

    def __call__(self) -> remote.Reply:
        try:
            self.job.call_here(self.index)
        except BaseException as error:
            return _READ_HERE, error
        return _READ_HERE, None

    def __reduce__(self) -> Any:
        return functools.partial, (Server(), *self.job.order(self.index, carries=self.carries))


def _as_a_future(handle: Any) -> Any:
    """For a handle that can only be waited for, such as a job of submitit, a future."""
    if hasattr(handle, "add_done_callback"):
        return handle
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def wait() -> None:
        with contextlib.suppress(concurrent.futures.InvalidStateError):  # it was cancelled
            try:
                reply = handle.result()
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(reply)

    future.add_done_callback(lambda done: done.cancelled() and handle.cancel())
    threading.Thread(target=wait, daemon=True).start()
    return future


class Pool:
    """A `concurrent.futures` executor, whose workers we can neither address nor stop."""

    lull = 0.0  # seconds without a further reply before replies are fetched, if no call is waiting
    retries = 0  # of a call that raises

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def size(self) -> int | None:
        """How many calls it runs at once, if that can be known."""
        sizes = (getattr(self.executor, name, None) for name in _SIZES)
        return next((size for size in sizes if isinstance(size, int) and size > 0), None)

    def room(self, calls: int, workers: int, size: int | None) -> int:
        """How many to have in flight. With no more than can run, few share a worker's death."""
        return max(size, workers) if size else calls

    def spread(self, job: Job, workers: int) -> int:
        """Offer a new payload to the workers; returns how many of the calls must carry it."""
        return workers

    def submit(self, job: Job, orders: Sequence[tuple[int, bool]]) -> list[Any]:
        """Futures for the first calls, or for all. Each order says if it carries the payload."""
        futures: list[Any] = []
        try:
            # As an argument, since some executors want a function with a name.
            handles = (self.executor.submit(operator.call, _Task(job, *order)) for order in orders)
            futures.extend(map(_as_a_future, handles))
        except BaseException:
            self.cancel(futures)
            raise
        return futures

    def replies(self, futures: list[Any]) -> list[Callable[[], remote.Reply]]:
        """For futures that are done, functions that return the reply or raise."""
        return [future.result for future in futures]

    def cancel(self, futures: list[Any]) -> None:
        """Withdraw those that have not begun."""
        for future in futures:
            future.cancel()

    def lost(self, futures: list[Any]) -> dict[Any, Exception]:
        """After a second without a reply: those that would never end, and why."""
        return {}

    def may_be_anothers(self, error: Exception) -> bool:
        """Whether a call may have been lost because another one killed their worker."""
        return False


class _Batch:
    def __init__(self, pool: Pool, job: Job, workers: int) -> None:
        self.pool, self.job, size = pool, job, pool.size()
        self.room = pool.room(len(job.calls), workers, size)
        self.failures = [0] * len(job.calls)
        carriers = 0 if job.payload.is_spread else pool.spread(job, size or workers)
        job.payload.is_spread = True
        self.waiting = collections.deque((i, i < carriers) for i in range(len(job.calls)))
        self.suspects: list[int] = []
        self.running: dict[Any, int] = {}
        self.done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def start_calls(self) -> None:
        if not (self.waiting or self.running):
            self.waiting.append((self.suspects.pop(0), False))
            self.room = 1
        orders = list(itertools.islice(self.waiting, self.room - len(self.running)))
        for future in self.pool.submit(self.job, orders) if orders else ():
            self.running[future], _ = self.waiting.popleft()
            future.add_done_callback(self.done.put)

    def await_some(self) -> None:
        futures = []
        with contextlib.suppress(queue.Empty):
            futures.append(self.done.get(timeout=1))  # on Windows, Ctrl-C ends no longer wait
            while len(futures) < len(self.running):
                futures.append(self.done.get(timeout=0 if self.waiting else self.pool.lull))
        for future, error in ({} if futures else self.pool.lost(list(self.running))).items():
            self.pool.cancel([future])
            self.crashed(self.running.pop(future), error)
        futures = [future for future in futures if future in self.running]
        for future, reply in zip(futures, self.pool.replies(futures), strict=True):
            self.collect(self.running.pop(future), reply)

    def crashed(self, index: int, error: Exception) -> None:
        if self.pool.may_be_anothers(error) and min(self.room, len(self.job.calls)) > 1:
            self.suspects.append(index)
        elif isinstance(error, WorkerCrash):
            self.job.failed(index, error)
        else:
            crash = WorkerCrash(f"The executor lost the call ({type(error).__name__})")
            crash.__cause__ = error
            self.job.failed(index, crash)

    def collect(self, index: int, reply: Callable[[], remote.Reply]) -> None:
        try:
            kind, content = reply()
        except (WorkerCrash, Late) as error:
            self.job.failed(index, error)
            return
        except (SendingError, concurrent.futures.CancelledError):
            raise
        except concurrent.futures.BrokenExecutor as error:
            error.add_note(
                "on_host: the executor takes no more calls, and cannot tell which one broke it. "
                "With processes=True or with Dask, a crash costs only its own trial."
            )
            raise
        except Exception as error:
            self.crashed(index, error)
            return
        if kind in (remote.MISSING, remote.LOADED):
            self.waiting.appendleft((index, True))
        elif kind == remote.RAISED and self.failures[index] < self.pool.retries:
            self.failures[index] += 1
            self.waiting.append((index, False))
        elif kind != _READ_HERE:
            self.job.received(index, (kind, content))
        elif content is not None:
            raise content

    def close(self) -> None:
        """Cancel the rest, and keep what has ended well."""
        done = [future for future in self.running if future.done()]
        with contextlib.suppress(Exception):  # another is on its way already
            self.pool.cancel([future for future in self.running if future not in done])
            for future, reply in zip(done, self.pool.replies(done), strict=True):
                with contextlib.suppress(Exception, KeyboardInterrupt):
                    if (found := reply())[0] == remote.RETURNED:
                        self.job.received(self.running[future], found)


def run(pool: Pool, job: Job, workers: int) -> None:
    """Make the calls. One that may not be to blame for a crash is tried again, alone."""
    batch = _Batch(pool, job, workers)
    try:
        while batch.waiting or batch.running or batch.suspects:
            batch.start_calls()
            batch.await_some()
    except BaseException:
        batch.close()
        raise
