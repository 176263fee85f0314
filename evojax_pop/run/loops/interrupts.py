"""Keeps Ctrl-C from ending a run at a moment when that would lose work."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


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
