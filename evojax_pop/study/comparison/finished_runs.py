"""The finished runs of a study, and the file that keeps them."""

import time
from typing import Any

import jax
import numpy as np

from evojax_pop.run.checkpoint import files, identity, resume
from evojax_pop.run.hosts import Hosts
from evojax_pop.run.noise.budget import usual_retest
from evojax_pop.study.comparison.runs import Cell
from evojax_pop.study.comparison.tally import Outcomes
from evojax_pop.support import digests

Names = tuple[str, str]  # of a problem and of an algorithm


def _settings(cell: Cell) -> dict[str, str]:
    request, task = cell.request, cell.task
    names = "algorithm", "space", "max_evals", "maximize", "retest", "parallel", "stop"
    parts = {name: getattr(request, name) for name in names}
    if task.is_noisy and request.retest is None:  # files hold the number
        parts["retest"] = usual_retest(request.max_evals, None)
    parts |= {"constraints": cell.start.constraints, "optimum": task.least}
    parts |= {"precision": task.precision, "floats": jax.dtypes.canonicalize_dtype(float).name}
    found = {k: v for pair in parts.items() for k, v in identity.describe(*pair).items()}
    data = request.data if cell.plan.data is not None else None
    held = {"args": (request.args, getattr(request.constraints, "args", ())), "data": data}
    held |= {"x0": request.x0, "function": task.fingerprint}
    return found | {name: f"one with digest {digests.digest(own)}" for name, own in held.items()}


class FinishedRuns:
    """They go by names and seeds, so a later call may add problems, algorithms and seeds."""

    def __init__(self, path: files.PathLike | None, cells: dict[Names, Cell], hosts: Hosts) -> None:
        self.path, self.hosts, self._next_time, self._is_saved = path, hosts, 0.0, True
        self._runs: dict[Names, dict[int, Outcomes]] = {}
        self._settings: dict[Names, dict[str, str]] = {}
        stored = resume.stored_at(path, hosts)
        if stored is not None:
            self._restore(stored)
        for names, cell in cells.items() if path else ():
            now, then = _settings(cell), self._settings.get(self._key(names))
            if stored and then and (odd := [k for k in then if now.get(k) != then[k]]):
                raise stored.refusal(
                    f"belongs to a different study: for {names[1]!r} on {names[0]!r}, its "
                    f"{odd[0]} is {then[odd[0]]}, not {now.get(odd[0])}"
                )
            self._settings[self._key(names)] = now

    @staticmethod
    def _key(names: tuple[Any, Any]) -> Names:
        return repr(names[0]), repr(names[1])  # a name may also be a number or a tuple

    def _restore(self, stored: files.Contents) -> None:
        if "study" not in stored.notes:
            raise stored.refusal("belongs to a different run: it is not one of ep.compare")
        arrays = {"runs/stderr": np.full_like(stored.arrays["runs/value"], np.nan)} | stored.arrays
        columns = (arrays[f"runs/{name}"] for name in Outcomes._fields)
        rows = iter(map(Outcomes, *columns))
        for problem, algorithm, settings, seeds in stored.notes["study"]:
            self._settings[problem, algorithm] = settings
            self._runs[problem, algorithm] = {seed: next(rows) for seed in seeds}

    def of(self, names: Names) -> dict[int, Outcomes]:
        """The finished runs of this pair by seed."""
        return self._runs.get(self._key(names), {})

    def add(self, names: Names, seeds: list[int], outcomes: Outcomes) -> None:
        """Keep these, and save if that is due."""
        new = dict(zip(seeds, map(Outcomes, *outcomes), strict=True))
        self._runs[self._key(names)], self._is_saved = self.of(names) | new, False
        if self.path and self.hosts.agreed(time.monotonic() >= self._next_time):
            self.save()

    def save(self) -> None:
        """Write the file, unless it has all runs already."""
        if not self.path or self._is_saved:
            return
        started = time.monotonic()
        rows = [row for runs in self._runs.values() for row in runs.values()]
        table = Outcomes(*map(np.stack, zip(*rows, strict=True)))._asdict()
        notes = [[*key, self._settings[key], list(runs)] for key, runs in self._runs.items()]
        files.write_trees(self.path, {"runs": table}, {"study": notes}, self.hosts)
        self._is_saved, self._next_time = True, resume.next_save(started)
