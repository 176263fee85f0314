"""Lets a program overwrite the run that only the library holds, instead of copying it."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax


def is_used_up(tree: Any) -> bool:
    """Whether `tree` went into a program that then failed."""
    return any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in jax.tree.leaves(tree))


def uninterrupted(is_needed: bool) -> contextlib.AbstractContextManager[None]:
    """Hold Ctrl-C back while the old run is gone and the new one is not yet kept."""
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
