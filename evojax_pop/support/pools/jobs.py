"""A batch of calls, in the form in which any pool takes it."""

import functools
import itertools
import pickle
import uuid
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
from loky.process_executor import TerminatedWorkerError

from evojax_pop.support.pools import remote

Outcome = Callable[[], Any]  # returns or raises what a call did
_SMALL = 2**16  # bytes, which cost less to send with each call than to ask for
_CALLER, _numbers = uuid.uuid4().hex, itertools.count()
_wanted: "weakref.WeakValueDictionary[int, Payload]" = weakref.WeakValueDictionary()
cloudpickle.register_pickle_by_value(remote)


class Late(TimeoutError):
    """A call took longer than its timeout."""


class WorkerCrash(TerminatedWorkerError):
    """A worker process ended in the midst of a call."""


class SendingError(TypeError):
    """Something cannot go to a worker or come back, which is no failure of one trial."""


class _InTheWorker(Exception):
    """Shows a traceback from another process."""


def packed(what: str, value: object) -> bytes:
    """The value for another process, with functions and classes by value where that is needed."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # whatever the objects in it raise
        raise SendingError(
            f"on_host: other processes need picklable {what}, but pickling fails ({error}). Open "
            "files, locks and connections inside the function, or use threads."
        ) from error


class Payload:
    """A function and the arguments that all its calls share. Each worker unpacks it only once."""

    def __init__(self, fun: Callable[..., Any], shared: tuple[Any, ...]) -> None:
        self.fun, self.shared, self.token = fun, shared, (_CALLER, next(_numbers))
        self.is_spread = False  # whether the workers have been offered it
        self.recalls: list[Callable[[], Any]] = []  # these take it back from them
        _wanted[self.token[1]] = self

    @functools.cached_property
    def content(self) -> bytes:
        """It is made only once something leaves this process."""
        return packed("fun and args", (self.fun, self.shared))

    @property
    def was_sent(self) -> bool:
        """Whether calls have gone to another process."""
        return "content" in vars(self)

    @property
    def is_small(self) -> bool:
        """Whether it goes with every call."""
        return len(self.content) <= _SMALL

    def renewed(self, fun: Any, shared: tuple[Any, ...], may_have_changed: bool) -> "Payload":
        """This if the workers' copies still stand for these objects, and else a new one."""
        is_same = list(map(id, (fun, *shared))) == list(map(id, (self.fun, *self.shared)))
        if is_same and not (may_have_changed and self.was_sent):
            return self
        new = Payload(fun, shared)
        if self.was_sent and new.content == self.content:
            self.fun, self.shared = fun, shared
            return self
        self.release()
        return new

    def release(self) -> None:
        """Let the workers drop it."""
        _wanted.pop(self.token[1], None)
        while self.recalls:
            self.recalls.pop()()


class Job(NamedTuple):
    """`read(index, outcome)` is to be called for each of `calls`, as soon as that has ended."""

    payload: Payload
    calls: Sequence[tuple[Any, ...]]
    read: Callable[[int, Outcome], None]
    settings: dict[str, Any]  # of JAX
    timeout: float | None

    def call_here(self, index: int) -> None:
        """Make a call with the user's very objects, and read it before they can be reused."""
        call = lambda: self.payload.fun(*self.calls[index], *self.payload.shared)
        kind, content = remote.attempt(call, self.settings, self.timeout)
        self.read(index, lambda: self._outcome(kind, content))

    def order(self, index: int, *, carries: bool, only_loads: bool = False) -> tuple[Any, ...]:
        """The arguments of `remote.serve`, which hold the payload if it `carries` that."""
        payload = self.payload
        content = payload.content if payload.is_small or carries else None
        call = packed("points and batches", self.calls[index])
        sent = payload.token, list(_wanted), content
        return sent, call, self.settings, self.timeout, only_loads

    def received(self, index: int, reply: remote.Reply) -> None:
        """Read the reply of a worker that had the payload."""
        kind, content = reply
        if kind == remote.UNLOADABLE:
            raise SendingError(
                "on_host: a worker cannot unpickle fun, args or the point. It needs the same "
                f"packages and modules as this program. There, it failed with:\n{content}"
            )
        if kind == remote.UNSENDABLE:
            raise SendingError(f"on_host: the function's output cannot be pickled ({content}).")
        content = pickle.loads(content)
        if kind == remote.RAISED:
            content, text = content
            content.__cause__ = _InTheWorker(f"\n{text}")
        self.read(index, lambda: self._outcome(kind, content))

    def failed(self, index: int, error: Exception) -> None:
        """Read a call that will never reply."""
        self.read(index, lambda: self._outcome(remote.RAISED, error))

    def late(self, sequel: str) -> Late:
        """The error for a call that has run out of time."""
        return Late(f"The call ran past timeout={self.timeout:g} seconds.{sequel}")

    def _outcome(self, kind: int, content: Any) -> Any:
        if kind == remote.RAISED:
            raise content
        if kind == remote.RETURNED:
            return content
        if content:
            warnings.warn(
                "on_host: a call ran past its timeout, and cannot be stopped on a thread or on "
                "your executor. Its trial has failed, but it may go on using a core and memory. "
                "With processes=True, such a call is killed.",
                RuntimeWarning,
                stacklevel=1,
            )
        raise self.late(" It cannot be stopped, and may still be running." * content)


@functools.cache
def _packed_server() -> bytes:
    return cloudpickle.dumps(remote.serve)


class Server:
    """Stands for `remote.serve`, and becomes that in another process, whichever pickler is used."""

    def __call__(self, *order: Any) -> remote.Reply:
        return remote.serve(*order)

    def __reduce__(self) -> Any:
        return pickle.loads, (_packed_server(),)
