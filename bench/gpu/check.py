"""Checks and times the library on a GPU, from a checkout and with no network: make check-gpu

    python -m bench.gpu.check [answers] [times] [forms] [--only TEXT] [--small]

Each case runs in a worker process, so one that fails, hangs or runs out of memory ends no other.
With --small, the CPU stands in for the device at tiny sizes, which only shows that the cases work.
"""

import argparse
import concurrent.futures
import importlib
import queue
import sys
import time
from pathlib import Path

import loky

from bench.common import timing
from bench.gpu import portable

PARTS = "answers", "times", "forms"
_SECONDS_FOR_A_PART, _SECONDS_FOR_A_CASE = 450, 150
_CORES_FOR_A_LANE, _MOST_LANES = 3, 8


def _prepare(stands_in):
    if stands_in:
        portable.stand_in_for_an_accelerator()


def _describe(part):
    module = importlib.import_module(f"bench.gpu.{part}")
    return timing.machine(), module.__doc__.splitlines()[0], module.COLUMNS, list(module.CASES)


def _measure(part, name, is_small):
    return importlib.import_module(f"bench.gpu.{part}").CASES[name](is_small)


def _beside_the_cpu(found, expected):
    return importlib.import_module("bench.gpu.answers").beside_the_cpu(found, expected)


class Worker:
    """A process that is replaced after any failure, which may have left the device unusable."""

    def __init__(self, *, on_the_cpu, stands_in=False):
        # Several workers share the device, so none may reserve most of its memory.
        self._env = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
        self._env |= {"JAX_PLATFORMS": "cpu"} if on_the_cpu else {}
        self._stands_in, self._pool = stands_in, None

    def submit(self, function, *arguments):
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, initializer=_prepare, initargs=(self._stands_in,), env=self._env
        )
        return self._pool.submit(function, *arguments)

    def close(self):
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


def attempt(calls, seconds):
    """The results of `(worker, function, *arguments)`, which run at once; or why there are none."""
    deadline = time.monotonic() + seconds
    futures = [worker.submit(*call) for worker, *call in calls]
    try:
        return [future.result(max(deadline - time.monotonic(), 0)) for future in futures]
    except Exception as error:
        is_late = not all(future.done() for future in futures) and time.monotonic() >= deadline
        for worker, *_ in calls:
            worker.close()
        text = " ".join(str(error).replace("|", "/").split())[:200]
        if "RESOURCE_EXHAUSTED" in text or isinstance(error, MemoryError):
            return "FAILED: out of memory"
        return "FAILED: out of time" if is_late else f"FAILED: {type(error).__name__}: {text}"


def run_part(part, options, write):
    """Whether every case ran and passed."""
    deadline, is_timed = time.monotonic() + options.seconds, part != "answers"
    count = 1 if is_timed else min(max(loky.cpu_count() // _CORES_FOR_A_LANE, 1), _MOST_LANES)
    lanes = [
        (Worker(on_the_cpu=options.small, stands_in=options.small), Worker(on_the_cpu=True))
        for _ in range(count)
    ]
    idle = queue.SimpleQueue()

    def row(name):
        device, cpu = lane = idle.get()
        try:
            if (left := min(deadline - time.monotonic(), _SECONDS_FOR_A_CASE)) <= 0:
                return name, "NOT RUN: the part's time was up"
            sides = [device] if is_timed else lane
            found = attempt([(side, _measure, part, name, options.small) for side in sides], left)
            if not is_timed and not isinstance(found, str):
                found = attempt([(cpu, _beside_the_cpu, *found)], 10)
            return (name, found) if isinstance(found, str) else (name, "ok", *found[0])
        finally:
            idle.put(lane)

    try:
        machine, title, columns, names = lanes[0][0].submit(_describe, part).result()
        if machine.startswith("cpu") and not options.small:
            sys.exit("JAX finds no GPU here. `make check-gpu SMALL=1` runs tiny sizes on the CPU.")
        note = " The CPU stood in at tiny sizes, so no time means anything." * options.small
        write(f"## {title}\n\n{machine}.{note}\n{timing.header('Case', 'Outcome', *columns)}")
        names = [name for name in names if any(text in name for text in options.only)]
        for lane in lanes:
            idle.put(lane)
        passed = 0
        with concurrent.futures.ThreadPoolExecutor(count) as threads:
            for done in concurrent.futures.as_completed([threads.submit(row, n) for n in names]):
                cells = done.result()
                passed += cells[1] == "ok"
                write(timing.row(*cells, *[""] * (len(columns) + 2 - len(cells))))
    finally:
        deadline = 0
        for worker in (worker for lane in lanes for worker in lane):
            worker.close()
    write(f"\n{passed} of {len(names)} cases passed.\n")
    return passed == len(names)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="part", help=", ".join(PARTS))
    parser.add_argument("--only", nargs="+", default=[""], help="cases with this in their names")
    parser.add_argument("--small", action="store_true", help="tiny sizes, on the CPU")
    parser.add_argument("--seconds", type=float, default=_SECONDS_FOR_A_PART, help="for each part")
    parser.add_argument("--output", type=Path, default=Path("check-gpu.md"), help="is appended to")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part as {unknown}; there are {PARTS}")

    def write(text):
        print(text, flush=True)
        with options.output.open("a") as file:
            print(text, file=file)

    outcomes = [run_part(part, options, write) for part in options.parts]
    print(f"The report is in {options.output}.")
    sys.exit(0 if all(outcomes) else 1)


if __name__ == "__main__":
    main()
