"""Processes of our own. Each is a pool of one, so a crash or a kill touches no other call."""

import collections
import concurrent.futures
import contextlib
import math
import os
import re
import sys
import threading
import time
from typing import Any, NamedTuple

import loky

from evojax_pop.support.pools import inheritance, remote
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
        self.last_used = time.monotonic()

    def kill(self) -> None:
        """With any programs that it has started."""
        self.pool.shutdown(kill_workers=True)


_idle: dict[Any, list[_Process]] = {}
_lock = threading.Lock()


def _taken(kind: Any, count: int) -> list[_Process]:
    """At most so many idle processes that began in the same circumstances."""
    with _lock:
        own = _idle[kind] = _idle.pop(kind, [])
        found, own[:] = own[:count], own[count:]
        dropped = [each for old in list(_idle)[:-_KEPT_KINDS] for each in _idle.pop(old)]
    # One that has ended would spend a call's time on starting again.
    dropped += [each for each in found if time.monotonic() - each.last_used > _IDLE_SECONDS - 10]
    for each in dropped:
        each.kill()
    return [each for each in found if each not in dropped]


class _Call(NamedTuple):
    process: _Process
    place: int
    is_loading: bool
    deadline: float


class _Batch:
    def __init__(self, job: Job, count: int) -> None:
        self.job, self.timeout = job._replace(settings={}, timeout=None), job.timeout
        self.late = lambda: job.late(" Its process was killed.")
        self.count, self.environment = count, inheritance.environment(count)
        self.kind = os.getpid(), os.getcwd(), *sys.path, *sorted(self.environment.items())
        self.idle = _taken(self.kind, count)
        self.waiting = collections.deque(range(len(job.calls)))
        self.running: dict[concurrent.futures.Future[Any], _Call] = {}

    def start_calls(self) -> None:
        token = self.job.payload.token
        self.idle.sort(key=lambda each: each.token == token)
        while self.waiting and len(self.running) < self.count:
            is_loading = not self.idle or self.idle[-1].token != token
            loads = sum(call.is_loading for call in self.running.values())
            if is_loading and loads >= _LOADING_AT_ONCE and not self.job.payload.is_small:
                return
            # Loading is a call of its own, so that no timeout counts it.
            order = self.job.order(self.waiting[0], carries=is_loading, only_loads=is_loading)
            process = self.idle.pop() if self.idle else _Process(self.environment)
            try:
                future = process.pool.submit(Server(), *order)
            except concurrent.futures.BrokenExecutor:  # it died while it was idle
                continue
            limit = math.inf if is_loading or self.timeout is None else self.timeout
            place = self.waiting.popleft()
            self.running[future] = _Call(process, place, is_loading, time.monotonic() + limit)

    def await_one(self) -> None:
        left = min(call.deadline for call in self.running.values()) - time.monotonic()
        concurrent.futures.wait(self.running, min(max(left, 0), 1), "FIRST_COMPLETED")
        for future, call in list(self.running.items()):
            if future.done():
                self.collect(future)
            elif time.monotonic() > call.deadline:
                call.process.kill()
                del self.running[future]
                self.job.failed(call.place, self.late())

    def collect(self, future: concurrent.futures.Future[Any]) -> None:
        process, place, is_loading, _ = self.running.pop(future)
        if error := future.exception():
            process.kill()
            if not isinstance(error, concurrent.futures.BrokenExecutor):
                raise error
            code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
            text = f"A worker process died with {code[1] if code else 'an unknown cause'}"
            if is_loading:
                raise SendingError(f"on_host: {text} while it loaded fun and args.") from error
            self.job.failed(place, WorkerCrash(text))
            return
        kind, _ = reply = future.result()
        token = self.job.payload.token
        process.token = None if kind in (remote.MISSING, remote.UNLOADABLE) else token
        process.last_used = time.monotonic()
        self.idle.append(process)
        if kind in (remote.LOADED, remote.MISSING):
            self.waiting.appendleft(place)
        else:
            self.job.received(place, reply)

    def close(self) -> None:
        """Keep what has ended well. The next run must not wait for the rest."""
        try:
            for future in [each for each in self.running if each.done() and not each.exception()]:
                with contextlib.suppress(Exception, KeyboardInterrupt):  # one is on its way already
                    self.collect(future)
        finally:
            for call in self.running.values():
                call.process.kill()


def run(job: Job, count: int) -> None:
    """Make the calls on at most `count` processes."""
    batch = _Batch(job, count)
    try:
        while batch.waiting or batch.running:
            batch.start_calls()
            batch.await_one()
    except KeyboardInterrupt:
        batch.close()
        while batch.idle:  # which Ctrl-C in a terminal is ending too
            batch.idle.pop().kill()
        raise
    except BaseException:
        batch.close()
        raise
    finally:
        with _lock:
            _idle.setdefault(batch.kind, []).extend(batch.idle)
