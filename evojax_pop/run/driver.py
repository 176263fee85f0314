"""The one loop in Python for every kind of run: the bar, the callback, Ctrl-C and saving."""

import contextlib
import signal
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np

from evojax_pop.core.status import Status
from evojax_pop.storage.checkpointer import Checkpointer
from evojax_pop.support import precision, surroundings
from evojax_pop.support.hosts import Hosts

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
        attributes = vars(error)  # since its class may be frozen
        earlier = attributes.get("__notes__", [])
        notes = [note for note in earlier if note != _NOTE.format("result")]
        is_ours = attributes.get("result", 0) is None or notes != earlier  # from a nested run
        name = "result" if is_ours or not hasattr(error, "result") else "partial_result"
        attributes[name] = None
        with contextlib.suppress(Exception):  # which must not take the place of the user's
            attributes[name] = so_far()
        if attributes[name] is not None or is_ours:
            attributes["__notes__"] = notes + [_NOTE.format(name)] * (attributes[name] is not None)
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


def is_used_up(tree: Any) -> bool:
    """Whether `tree` was donated to a program that then failed."""
    return any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in jax.tree.leaves(tree))


R = TypeVar("R")
Snapshot = tuple[dict[str, Any], dict[str, Any]]  # the trees and the notes for a file


class Work(Generic[R]):
    """A run of any kind, as the driver sees it. Any checkpoint has been resumed already."""

    unit: ClassVar[str]
    has_partial_results: ClassVar[bool] = True

    def ending(self) -> Status | None:
        """Why it is over; None while it goes on."""
        raise NotImplementedError

    def advance(self) -> None:
        """Do a part of the work, short enough for Ctrl-C, for the bar and for any callback."""
        raise NotImplementedError

    def progress(self) -> tuple[float, float | None, str]:
        """The units that are done, those of the whole if that is known, and a remark."""
        raise NotImplementedError

    def mark(self) -> Hashable | None:
        """What changes whenever there is more to save; None while nothing can be saved."""
        raise NotImplementedError

    def snapshot(self) -> Snapshot:
        """All that is needed to resume."""
        raise NotImplementedError

    def result(self, ending: Status) -> R:
        """What the user gets. It may take further evaluations."""
        raise NotImplementedError

    def shown(self) -> Any:
        """What a callback gets."""
        raise NotImplementedError

    def so_far(self) -> R | None:
        """The result for an exception, if there is one."""
        raise NotImplementedError


def drive(
    work: Work[R],
    checkpointer: Checkpointer | None,
    hosts: Hosts,
    progress: bool,
    callback: Callable[[Any], Any] | None = None,
) -> R:
    """Take the work to its end. After Ctrl-C, a watched or saved run returns what it has."""
    saving = _Saving(work, checkpointer, hosts)
    if checkpointer and work.ending() is None:
        checkpointer.require_writable()
    may_be_partial = work.has_partial_results
    with keeping_the_result(work.so_far) if may_be_partial else contextlib.nullcontext():
        try:
            with saving.afterwards(), _progress_bar(work, progress and hosts.is_first) as show:
                while (ending := work.ending()) is None:
                    work.advance()
                    show()
                    saving.if_due()
                    if callback and _asks_to_stop(callback, work.shown()):
                        ending = Status.CALLBACK
                        break
        except KeyboardInterrupt as interrupt:
            is_second = isinstance(interrupt.__context__, KeyboardInterrupt)
            if is_second or not (may_be_partial and (progress or checkpointer)):
                raise
            return work.result(Status.INTERRUPTED)
        with saving.afterwards():
            return work.result(ending)


class _Saving:
    def __init__(self, work: Work[Any], checkpointer: Checkpointer | None, hosts: Hosts) -> None:
        self.work, self.checkpointer, self.hosts = work, checkpointer, hosts
        self.saved = checkpointer and work.mark()

    def if_due(self) -> None:
        if self.checkpointer and self.checkpointer.is_due():
            self._save()

    def _save(self) -> None:
        if self.checkpointer and (mark := self.work.mark()) not in (None, self.saved):
            self.checkpointer.save(*self.work.snapshot())
            self.saved = mark

    @contextlib.contextmanager
    def afterwards(self) -> Iterator[None]:
        """Save, come what may. A second Ctrl-C waits until the file is written."""
        is_alone = not self.hosts.are_several
        try:
            yield
        except BaseException:
            # The other hosts may be gone, and a save would wait for them for ever.
            if is_alone and self.checkpointer:
                with uninterrupted(True):
                    self._save()
            raise
        with uninterrupted(is_alone and bool(self.checkpointer)):
            self._save()


@contextlib.contextmanager
def _progress_bar(work: Work[Any], is_shown: bool) -> Iterator[Callable[[], None]]:
    if not is_shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm  # slow to import, and most runs show no bar

    done, total, _ = work.progress()
    with tqdm(total=total, initial=int(done), unit=work.unit, miniters=0, smoothing=0.1) as bar:

        def show() -> None:
            done, _, remark = work.progress()
            bar.set_postfix_str(remark, refresh=False)
            bar.update(int(done) - bar.n)

        yield show


def _asks_to_stop(callback: Callable[[Any], Any], shown: Any) -> bool:
    """Only True stops a run, and not whatever a logger happens to return, such as a count."""
    surroundings.settle()  # for what the callback changes is news to the next run
    try:
        with precision.users_own():
            answer = callback(shown)
    except StopIteration:
        return True
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_flag and bool(answer)
