"""What runs in a worker.

It is sent by value and imports nothing of ours, so a worker whose function needs no JAX loads none.
"""

import contextlib
import contextvars
import pickle
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

# A reply is one of these, and its content.
RETURNED, RAISED, LATE, LOADED, MISSING, UNLOADABLE, UNSENDABLE = range(7)
Reply = tuple[int, Any]


def worker_cache() -> Any:
    """What a process keeps between calls. These functions are themselves made anew for each."""
    cache = sys.modules.setdefault("_evojax_pop_cache", types.ModuleType("_evojax_pop_cache"))
    vars(cache).setdefault("lock", threading.Lock())
    vars(cache).setdefault("payloads", {})
    return cache


@contextlib.contextmanager
def configured(settings: dict[str, Any]) -> Iterator[None]:
    """With these settings of JAX in this thread."""
    with contextlib.ExitStack() as stack:
        if settings:
            with contextlib.suppress(ImportError):  # then the function uses no JAX either
                import jax

                for name, value in settings.items():
                    stack.enter_context(getattr(jax, name)(value))
        yield


def attempt(call: Callable[[], Any], settings: dict[str, Any], timeout: float | None) -> Reply:
    """What the call returns or raises. A late one stays behind, on a thread that no exit awaits."""
    replies: list[Reply] = []

    def timed() -> None:
        with configured(settings):
            started, reply = time.monotonic(), None
            try:
                reply = RETURNED, call()
            except BaseException as error:
                reply = RAISED, error
        is_late = timeout is not None and time.monotonic() - started > timeout
        replies.append((LATE, False) if is_late else reply)

    if timeout is None:
        timed()
    else:
        thread = threading.Thread(target=contextvars.copy_context().run, args=[timed], daemon=True)
        thread.start()
        thread.join(timeout)
    return replies[0] if replies else (LATE, True)


def _unpacked(token: tuple[str, int], wanted: list[int], packed: bytes | None) -> Any:
    """The function and its shared arguments. Those that the caller no longer wants are dropped."""
    with worker_cache().lock:
        kept = worker_cache().payloads
        for caller, number in list(kept):
            if caller == token[0] and number < token[1] and number not in wanted:
                kept.pop((caller, number), None)
        found = kept.get(token, packed)
        if isinstance(found, bytes):
            found = kept[token] = pickle.loads(found)
        return found


def _rebuilt(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args, error.__dict__ = args, attributes
    return error


class _WithoutInit:
    """For an exception whose `__init__` does not take its own `args`, as pickle expects."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __reduce__(self) -> Any:
        return _rebuilt, self.parts


def _packed_error(error: BaseException) -> bytes:
    text, kind = "".join(traceback.format_exception(error)), type(error)
    for form in error, _WithoutInit(kind, error.args, vars(error)):
        with contextlib.suppress(Exception):
            if str(pickle.loads(packed := cloudpickle.dumps((form, text)))[0]) == str(error):
                return packed
    return cloudpickle.dumps((_WithoutInit(kind, (str(error),), {}), text))


def serve(
    payload: tuple[Any, ...],
    call: bytes,
    settings: dict[str, Any],
    timeout: float | None,
    only_loads: bool,
) -> Reply:
    """The reply to one call, in types that any executor can send back."""
    try:
        with configured(settings):
            found, arguments = _unpacked(*payload), pickle.loads(call)
    except Exception:  # whatever the objects raise as they are rebuilt
        return UNLOADABLE, traceback.format_exc()
    if found is None or only_loads:
        return MISSING if found is None else LOADED, None
    kind, content = attempt(lambda: found[0](*arguments, *found[1]), settings, timeout)
    try:
        return kind, _packed_error(content) if kind == RAISED else cloudpickle.dumps(content)
    except Exception as error:
        return UNSENDABLE, f"{type(error).__name__}: {error}"
