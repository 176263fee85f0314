"""Calls on a Dask cluster. Dask is imported only if the user has a client of it."""

import collections
import contextlib
import functools
import math
import pickle
import sys
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from evojax_pop.support.pools import executors, remote
from evojax_pop.support.pools.jobs import Job, Server, WorkerCrash

_PATIENCE = 10  # seconds without any worker, after which the run says so


def client_of(executor: object) -> Any:
    """The Dask client that `executor` is, or whose `get_executor` made it; else None."""
    dask, inner = sys.modules.get("distributed"), getattr(executor, "_client", executor)
    return inner if dask is not None and isinstance(inner, dask.Client) else None


def _plugin(token: Any, content: bytes) -> Any:
    """Unlike scattered data, a plugin also reaches workers that start later or start again."""
    from distributed import WorkerPlugin

    worker_cache = remote.worker_cache

    class Preloader(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            worker_cache().payloads.setdefault(token, vars(self).pop("content"))

        def teardown(self, worker: Any) -> None:
            worker_cache().payloads.pop(token, None)

    plugin: Any = Preloader()
    plugin.content = content
    return plugin


def _unregister(client: Any, name: str) -> None:
    """Without waiting, since a worker may hang, and the garbage collector may call this."""

    async def quietly() -> None:
        with contextlib.suppress(Exception):
            await client.unregister_worker_plugin(name)

    with contextlib.suppress(Exception):  # the client may be closed
        client.loop.add_callback(quietly)


class Cluster(executors.Pool):
    """Calls are sent and fetched many at a time, since each message takes milliseconds."""

    lull = 0.1

    def __init__(self, executor: object) -> None:
        self.client = client_of(executor)
        self.options = getattr(executor, "_kwargs", {}) | {"pure": False}
        if self.client.asynchronous:
            raise TypeError("on_host: a run waits for its calls, so it needs a synchronous Client.")
        # Dask sees no exception of ours to retry, since each is a part of a reply.
        self.retries, self._empty_since = self.options.get("retries") or 0, math.nan

    def size(self) -> int | None:
        threads, adaptive = self.client.nthreads(), getattr(self.client.cluster, "_adaptive", None)
        if adaptive is not None and adaptive.periodic_callback and adaptive.maximum < math.inf:
            return int(adaptive.maximum) * max(threads.values(), default=1)
        return sum(threads.values()) or None

    def room(self, calls: int, workers: int, size: int | None) -> int:
        """An adaptive cluster grows only by the calls that it sees waiting."""
        is_adaptive = getattr(self.client.cluster, "_adaptive", None) is not None
        return calls if is_adaptive else super().room(calls, workers, size)

    def lost(self, futures: list[Any]) -> dict[Any, Exception]:
        self._say_if_empty()
        events = lambda topic: [e for _, e in self.client.get_events(topic) if isinstance(e, dict)]
        of_ttl = (
            event for event in events("scheduler") if event.get("action") == "worker-ttl-timed-out"
        )
        limits = {worker: event["ttl"] for event in of_ttl for worker in event["workers"]}
        held = (event.get("processing-tasks", ()) for worker in limits for event in events(worker))
        kills = collections.Counter(key for keys in held for key in keys)
        text = (
            f"The call kept its worker from answering for longer than Dask's worker-ttl of "
            f"{max(limits.values(), default=0):g} seconds, as one does that holds the GIL. Raise "
            '"distributed.scheduler.worker-ttl" before the cluster starts. It happened'
        )
        # Dask starts such a call again and again. One kill may be due to a call that came before.
        return {future: WorkerCrash(text) for future in futures if kills[future.key] > 1}

    def _say_if_empty(self) -> None:
        if self.client.nthreads():
            self._empty_since = math.nan
        elif math.isnan(self._empty_since):
            self._empty_since = time.monotonic()
        elif time.monotonic() > self._empty_since + _PATIENCE:
            self._empty_since = math.inf
            warnings.warn(
                "on_host: the Dask cluster has no workers, so the run waits for some. If they have "
                "ended, as at a time limit, start new ones; cluster.adapt() does that by itself.",
                RuntimeWarning,
                stacklevel=1,
            )

    def spread(self, job: Job, workers: int) -> int:
        payload = job.payload
        if not payload.is_small:
            name = "evojax_pop-{}-{}".format(*payload.token)
            recall = weakref.finalize(payload, _unregister, self.client, name)
            payload.recalls.append(recall)
            with contextlib.suppress(OSError):  # a worker has died; any that lacks it will ask
                self.client.register_plugin(_plugin(payload.token, payload.content), name=name)
        return 0

    def submit(self, job: Job, orders: Sequence[tuple[int, bool]]) -> list[Any]:
        # As bytes, since the scheduler would rebuild and pickle any function again for each task.
        calls = (functools.partial(Server(), *job.order(i, carries=flag)) for i, flag in orders)
        tasks, call = list(map(pickle.dumps, calls)), lambda task, loads=pickle.loads: loads(task)()
        keys = [f"evojax_pop-{uuid.uuid4().hex}" for _ in tasks]
        return self.client.map(call, tasks, key=keys, **self.options)

    def replies(self, futures: list[Any]) -> list[Callable[[], remote.Reply]]:
        finished = [future for future in futures if future.status == "finished"]
        found: dict[Any, remote.Reply] = {}
        with contextlib.suppress(Exception):  # then each is asked by itself
            found = (
                dict(zip(finished, self.client.gather(finished), strict=True)) if finished else {}
            )
        return [
            functools.partial(found.__getitem__, future) if future in found else future.result
            for future in futures
        ]

    def cancel(self, futures: list[Any]) -> None:
        self.client.cancel(futures)

    def may_be_anothers(self, error: Exception) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker | WorkerCrash)
