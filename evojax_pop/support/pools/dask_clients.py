"""Calls on a Dask cluster. Dask is imported only if the user has a client of it."""

import contextlib
import functools
import pickle
import sys
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from evojax_pop.support.pools import executors, remote
from evojax_pop.support.pools.jobs import Job, Server


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is, or whose `get_executor` made it; else None."""
    dask, inner = sys.modules.get("distributed"), getattr(executor, "_client", executor)
    return inner if dask is not None and isinstance(inner, dask.Client) else None


def _plugin(token: Any, content: bytes) -> Any:
    """Unlike scattered data, a plugin also reaches workers that start later or start again."""
    from distributed import WorkerPlugin

    shelf = remote.shelf

    class Shelver(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            shelf().shipments.setdefault(token, vars(self).pop("content"))

        def teardown(self, worker: Any) -> None:
            shelf().shipments.pop(token, None)

    plugin: Any = Shelver()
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

    def __init__(self, executor: Any) -> None:
        self.client = client_of(executor)
        self.options = getattr(executor, "_kwargs", {}) | {"pure": False}
        if self.client.asynchronous:
            raise TypeError("on_host: a run waits for its calls, so it needs a synchronous Client.")

    def size(self) -> int | None:
        return sum(self.client.nthreads().values()) or None

    def spread(self, job: Job, workers: int) -> int:
        shipment = job.shipment
        if not shipment.is_small:
            name = "evojax_pop-{}-{}".format(*shipment.token)
            recall = weakref.finalize(shipment, _unregister, self.client, name)
            shipment.recalls.append(recall)
            with contextlib.suppress(OSError):  # a worker has died; any that lacks it will ask
                self.client.register_plugin(_plugin(shipment.token, shipment.content), name=name)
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
            functools.partial(found.__getitem__, own) if own in found else own.result
            for own in futures
        ]

    def cancel(self, futures: list[Any]) -> None:
        self.client.cancel(futures)

    def may_be_anothers(self, error: Exception) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)
