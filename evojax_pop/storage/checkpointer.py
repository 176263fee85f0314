"""The one keeper of a checkpoint's path: it locks it, reads it, and writes it when due."""

import contextlib
import glob
import time
from collections.abc import Iterator
from typing import Any

from evojax_pop.storage import files
from evojax_pop.storage.files import CheckpointError, Contents, PathLike
from evojax_pop.support.hosts import Hosts, to_host
from evojax_pop.support.trees import named_leaves

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time
_LOOKS, _SECONDS_BETWEEN_LOOKS = 60, 1.0
_ABSENT, _UNREADABLE = -1, -2
_WRITERS = {
    "save": "was written by ep.save and holds no run; open it with ep.load",
    "minimize": "belongs to a different run: one of ep.minimize or ep.pareto",
}


def require_writer(stored: Contents, *writers: str) -> None:
    """Refuse a file that none of these functions of the library wrote."""
    if (writer := stored.notes.get("writer", writers[0])) not in writers:
        usual = f"belongs to a different run: one of ep.{writer}, and only that can resume it"
        raise stored.refusal(_WRITERS.get(writer, usual))


class Checkpointer:
    """Of several `hosts`, the first writes and the others wait. All must make the same calls.

    Attributes:
        stored: What the file held at first, if there was one.
    """

    def __init__(self, path: PathLike, writer: str, hosts: Hosts) -> None:
        self.path, self.writer, self.hosts = files.local_path(path), writer, hosts
        self._target, self._next_time = self.path.resolve(), 0.0
        self._obstacle: OSError | None = None
        self.stored: Contents | None = None

    def require_writable(self) -> None:
        """For a run that has work to do. One that is over may be read from any disk."""
        if self.hosts.agreed(self._obstacle is not None):
            reason = self._obstacle or "see the first process"
            kind = type(self._obstacle) if self._obstacle else OSError
            raise kind(f"The checkpoint {self.path} cannot be written ({reason}).")

    def is_due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return bool(self.hosts.agreed(time.monotonic() >= self._next_time))

    def save(self, trees: dict[str, Any], notes: dict[str, Any]) -> None:
        """Replace the file with these trees, each under its name."""
        started, is_written = time.monotonic(), False
        arrays: dict[str, Any] = {}
        self.require_writable()
        for prefix, tree in trees.items():
            arrays |= named_leaves(prefix, to_host(tree))
        try:
            if self.hosts.is_first:
                files.write(self._target, arrays, {"writer": self.writer} | notes)
            is_written = True
        finally:
            is_written = all(self.hosts.gathered(is_written))
        if not is_written:
            raise OSError(f"The first process could not write {self.path}; see its error.")
        now = time.monotonic()
        self._next_time = now + max(_LEAST_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - started))

    def _lock(self, cleanup: contextlib.ExitStack) -> bool:
        """Whether no other run has the path. The system frees the lock of one that is killed."""
        import filelock  # slow to import

        folder, name = self._target.parent, self._target.name
        lock = filelock.FileLock(path := folder / f".{name}.lock", timeout=0)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            cleanup.enter_context(lock)
            cleanup.callback(_remove, path)
            for partial in folder.glob(f".{glob.escape(name)}.{'[0-9a-f]' * 32}.partial"):
                partial.unlink()
            (partial := files.partial_path(self._target)).touch()
            partial.unlink()
        except filelock.Timeout:
            return False
        except OSError as error:
            self._obstacle = error
        return True

    def _read(self) -> Contents | None:
        """The same on all hosts."""
        for _ in range(_LOOKS):
            stored, mark = None, _UNREADABLE
            try:
                stored = files.read(self.path) if self.path.exists() else None
                mark = _ABSENT if stored is None else stored.checksum >> 1
            finally:
                found = set(self.hosts.gathered(mark))
            if len(found) == 1:
                return stored
            if _UNREADABLE in found:
                break
            time.sleep(_SECONDS_BETWEEN_LOOKS)  # a shared disk may be slow to show a new file
        raise CheckpointError(
            f"The processes that share this run do not find the same checkpoint at {self.path}. "
            "Give all of them one path on a disk that they share."
        )


def _remove(path: Any) -> None:
    with contextlib.suppress(OSError):  # Windows cannot while it is open, and does so itself
        path.unlink()


@contextlib.contextmanager
def checkpointing(
    path: PathLike | None, writer: str, hosts: Hosts
) -> Iterator[Checkpointer | None]:
    """The checkpointer for a path, if there is one. No other run can have it meanwhile."""
    if not path:
        yield None
        return
    checkpointer = Checkpointer(path, writer, hosts)
    with contextlib.ExitStack() as cleanup:
        if not hosts.agreed(not hosts.is_first or checkpointer._lock(cleanup)):
            raise CheckpointError(
                f"{checkpointer.path} is in use by another run, whose work this one would erase. "
                "Give each run a path of its own, or wait for that one to end."
            )
        checkpointer.stored = checkpointer._read()
        if checkpointer.stored is None:
            checkpointer.require_writable()
        elif writer != "save":
            require_writer(checkpointer.stored, writer)
        yield checkpointer
