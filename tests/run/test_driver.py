"""The one driver and the one checkpointer, with work that is plain Python."""

import os
import signal

import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.run.driver import Work, drive
from evojax_pop.storage import files
from evojax_pop.storage.checkpointer import checkpointing
from evojax_pop.support.hosts import Hosts
from tests.helpers import start_python

ALONE = Hosts(())


class Counting(Work):
    unit = "count"

    def __init__(self, goal, breaks_at=None, error=OSError):
        self.count, self.goal, self.breaks_at, self.error = 0, goal, breaks_at, error

    def ending(self):
        return ep.Status.MAX_EVALS if self.count >= self.goal else None

    def advance(self):
        if self.count == self.breaks_at:
            raise self.error
        self.count += 1

    def progress(self):
        return self.count, self.goal, "so far"

    def mark(self):
        return self.count

    def snapshot(self):
        return {"work": {"count": np.array(self.count)}}, {}

    def result(self, ending):
        return ending, self.count

    def shown(self):
        return self.count

    def so_far(self):
        return self.count


def driven(work, path=None, progress=False, callback=None):
    with checkpointing(path, "count", ALONE) as checkpointer:
        if checkpointer and checkpointer.stored:
            work.count = int(checkpointer.stored.arrays["work/count"])
        return drive(work, checkpointer, ALONE, progress, callback)


def saved(path):
    return files.read(path).arrays["work/count"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "folder" / "run"


def test_it_saves_at_first_and_at_the_end_and_leaves_nothing_else(path, capsys):
    seen = []
    ending = driven(Counting(5), path, True, lambda _: seen.append(int(saved(path))))
    assert ending == (ep.Status.MAX_EVALS, 5) and seen[0] == 1 and saved(path) == 5
    assert "5/5" in capsys.readouterr().err and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(("answer", "count"), [(True, 1), (np.True_, 1), (7, 5), (None, 5)])
def test_only_true_from_a_callback_stops_it(answer, count):
    assert driven(Counting(5), callback=lambda _: answer)[1] == count


def test_an_exception_has_the_result_so_far_and_the_file_has_it_too(path):
    with pytest.raises(OSError) as caught:
        driven(Counting(9, breaks_at=4), path)
    assert caught.value.result == saved(path) == 4
    assert driven(Counting(9), path) == (ep.Status.MAX_EVALS, 9)


def test_ctrl_c_gives_a_result_only_if_the_run_is_watched_or_saved(path):
    interrupted = lambda: Counting(9, breaks_at=4, error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        driven(interrupted())
    assert driven(interrupted(), progress=True) == (ep.Status.INTERRUPTED, 4)
    assert driven(interrupted(), path) == (ep.Status.INTERRUPTED, 4) and saved(path) == 4


def test_a_second_run_on_one_path_is_refused(path):
    def second(_):
        with pytest.raises(ep.CheckpointError, match="in use by another run"):
            driven(Counting(1), path)

    assert driven(Counting(3), path, callback=second)[1] == saved(path) == 3


KILLED = """
    import time
    from evojax_pop.storage import checkpointer, files
    from evojax_pop.support.hosts import Hosts

    with checkpointer.checkpointing(sys.argv[1], "count", Hosts(())) as own:
        files.partial_path(own.path).write_text("half")
        print("locked", flush=True)
        time.sleep(200)
"""


def test_a_killed_run_leaves_no_lock_and_its_partial_file_is_cleared(path):
    process = start_python(KILLED, path)
    try:
        assert process.stdout.readline() == "locked\n"
        with pytest.raises(ep.CheckpointError, match="in use"):
            driven(Counting(1), path)
    finally:
        process.send_signal(signal.SIGKILL)
        process.communicate()
    path.with_name(f".run.{'0a' * 16}.partial").write_text("as an earlier release named it")
    assert driven(Counting(2), path)[1] == 2 and list(path.parent.iterdir()) == [path]


def test_a_finished_run_is_read_from_a_disk_that_cannot_be_written(path, monkeypatch):
    driven(Counting(3), path)

    def read_only(*_, **__):
        raise PermissionError("read-only")

    monkeypatch.setattr(type(path), "touch", read_only)
    assert driven(Counting(3), path)[1] == 3
    with pytest.raises(PermissionError, match="cannot be written"):
        driven(Counting(4, breaks_at=3, error=AssertionError), path)


def test_only_its_owner_may_write_to_a_new_file(path):
    before = os.umask(0)
    try:
        driven(Counting(1), path)
    finally:
        os.umask(before)
    assert files.read(path).is_private
    path.chmod(0o664)
    assert not files.read(path).is_private


def never(*_):
    pytest.fail("It was evaluated.")


HOST, BOX = ep.on_host(never), ep.Box(0, 1, shape=2)
ENTRIES = {
    "minimize": lambda **own: ep.minimize(HOST, BOX, max_evals=9, **own),
    "pareto": lambda **own: ep.pareto(HOST, BOX, max_evals=9, **own),
    "tune": lambda **own: ep.tune(never, HOST, {"x": BOX}, rounds=2, budget=9, **own),
    "compare": lambda **own: ep.compare({"f": (HOST, BOX)}, [ep.DE(4)], max_evals=9, **own),
    "sweep": lambda **own: ep.sweep(HOST, BOX, ep.DE(4), max_evals=9, **own),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_path_that_cannot_serve_is_found_before_the_first_evaluation(entry, path, tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(OSError, match="cannot be written"):
        ENTRIES[entry](checkpoint=tmp_path / "file" / "run")
    with checkpointing(path, entry, ALONE), pytest.raises(ep.CheckpointError, match="in use"):
        ENTRIES[entry](checkpoint=path)
    driven(Counting(1), path)
    with pytest.raises(ep.CheckpointError, match="different run"):
        ENTRIES[entry](checkpoint=path)
