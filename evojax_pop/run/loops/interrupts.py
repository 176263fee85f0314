"""Keeps Ctrl-C and exceptions from losing work."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_NOTE = "evojax_pop: the run so far is in this exception's attribute `{}`."


class Restarting(Exception):
    """Ends a run that is to begin again, and so loses nothing."""


@contextlib.contextmanager
def keeping_the_result(so_far: Callable[[], Any]) -> Iterator[None]:
    """Give any exception the attribute `result`, which is None if nothing had been finished."""
    try:
        yield
    except Restarting:
        raise
    except BaseException as error:
        own = vars(error)  # since its class may be frozen
        notes = [note for note in own.get("__notes__", []) if note != _NOTE.format("result")]
        is_ours = own.get("result", 0) is None or notes != own.get("__notes__", [])  # a nested run
        name = "result" if is_ours or not hasattr(error, "result") else "partial_result"
        own[name] = None
        with contextlib.suppress(Exception):  # which must not take the place of the user's
            own[name] = so_far()
        if own[name] is not None or is_ours:
            own["__notes__"] = notes + [_NOTE.format(name)] * (own[name] is not None)
        raise


def uninterrupted(is_needed: bool) -> contextlib.AbstractContextManager[None]:
    """Hold Ctrl-C back, as while a run is overwritten, or saved for the last time."""
    return _holding_back() if is_needed else contextlib.nullcontext()


@contextlib.contextmanager
def _holding_back() -> Iterator[None]:
    is_possible = threading.current_thread() is threading.main_thread()
    if not is_possible or not callable(usual := signal.getsignal(signal.SIGINT)):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        usual(*held[0])
