"""Processes of our own. Each is a pool of one, so a crash or a kill touches no other call."""

import contextlib
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

import loky

from evojax_pop.support.pools import executors, inheritance, remote
from evojax_pop.support.pools.jobs import Job, SendingError, Server, WorkerCrash

_IDLE_SECONDS = 300  # after which a process ends
_KEPT_KINDS = 3  # of idle processes; an objective and its constraints may each need another
_LOADING_AT_ONCE = 4  # since each takes a copy of a large payload in the caller's memory


class _Process:
    """loky sends functions by value, needs no `__main__` guard, and never forks JAX's threads."""

    def __init__(self, environment: dict[str, str]) -> None:
        # loky would take a large payload or a cache for a leak, and replace the process.
        environment = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"} | environment
        self.pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=environment)
        self.token: Any = None  # of the payload that it has
        self.last_used, self.is_killed = time.monotonic(), False

    def kill(self) -> None:
        """With any programs that it has started."""
        self.is_killed = True
        self.pool.shutdown(kill_workers=True)

    def kill_if_late(self, future: Future[Any], seconds: float | None) -> threading.Timer | None:
        if seconds is None:
            return None
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self.kill)
        timer.start()
        future.add_done_callback(lambda _: timer.cancel())
        return timer


_idle: dict[Any, list[_Process]] = {}
_lock = threading.Lock()


def _taken(kind: Any, count: int) -> list[_Process]:
    """At most so many idle processes that began in the same circumstances."""
    with _lock:
        alike = _idle[kind] = _idle.pop(kind, [])
        found, alike[:] = alike[:count], alike[count:]
        dropped = [each for old in list(_idle)[:-_KEPT_KINDS] for each in _idle.pop(old)]
    # One that has ended would spend a call's time on starting again.
    dropped += [each for each in found if time.monotonic() - each.last_used > _IDLE_SECONDS - 10]
    for each in dropped:
        each.kill()
    return [each for each in found if each not in dropped]


class _Call(NamedTuple):
    process: _Process
    job: Job
    is_loading: bool
    timer: threading.Timer | None


class _Processes(executors.Pool):
    def __init__(self, count: int) -> None:
        self.count, self.environment = count, inheritance.environment(count)
        self.kind = os.getpid(), os.getcwd(), *sys.path, *sorted(self.environment.items())
        self.idle = _taken(self.kind, count)
        self.running: dict[Future[remote.Reply], _Call] = {}

    def size(self) -> int:
        return self.count

    def submit(self, job: Job, orders: Sequence[tuple[int, bool]]) -> list[Any]:
        token, futures = job.payload.token, list[Any]()
        plain = job._replace(settings={}, timeout=None)  # the environment and a timer stand in
        self.idle.sort(key=lambda each: each.token == token)
        while len(futures) < len(orders):
            is_loading = not self.idle or self.idle[-1].token != token
            loads = sum(call.is_loading for call in self.running.values())
            if is_loading and loads >= _LOADING_AT_ONCE and not job.payload.is_small:
                break
            # Loading is a call of its own, so that no timeout counts it.
            order = plain.order(orders[len(futures)][0], carries=is_loading, only_loads=is_loading)
            process = self.idle.pop() if self.idle else _Process(self.environment)
            try:
                futures.append(future := process.pool.submit(Server(), *order))
            except BrokenExecutor:  # it died while it was idle
                continue
            timer = None if is_loading else process.kill_if_late(future, job.timeout)
            self.running[future] = _Call(process, job, is_loading, timer)
        return futures

    def replies(self, futures: list[Any]) -> list[Callable[[], remote.Reply]]:
        return [functools.partial(self._reply, future) for future in futures]

    def _reply(self, future: Future[remote.Reply]) -> remote.Reply:
        process, job, is_loading, timer = self.running.pop(future)
        if timer is not None:
            timer.join()
        if error := future.exception():
            if process.is_killed:
                raise job.late(" Its process was killed.")
            process.kill()
            text = f"A worker process died ({' '.join(str(error).split())})"
            if is_loading:
                raise SendingError(f"on_host: {text} while it loaded fun and args.") from error
            raise WorkerCrash(text)
        kind, _ = reply = future.result()
        process.token = None if kind in (remote.MISSING, remote.UNLOADABLE) else job.payload.token
        process.last_used = time.monotonic()
        self.idle += [] if process.is_killed else [process]
        return reply

    def cancel(self, futures: list[Any]) -> None:
        """The next run must not wait for them."""
        for future in futures:
            self.running.pop(future).process.kill()


@contextlib.contextmanager
def borrowed(count: int) -> Iterator[executors.Pool]:
    """A pool of at most `count` processes, which wait for another batch afterwards."""
    pool = _Processes(count)
    try:
        yield pool
    except KeyboardInterrupt:
        while pool.idle:  # which Ctrl-C in a terminal is ending too
            pool.idle.pop().kill()
        raise
    finally:
        pool.cancel(list(pool.running))
        with _lock:
            _idle.setdefault(pool.kind, []).extend(pool.idle)
