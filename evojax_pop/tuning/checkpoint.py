"""Saving a tuning run as it goes, and taking it up again."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_pop.run.checkpoint import files, identity, resume
from evojax_pop.run.hosts import Hosts
from evojax_pop.tuning.methods.method import Job
from evojax_pop.tuning.models.training import Training
from evojax_pop.tuning.trials import Trials


class Progress(NamedTuple):
    """The books, the present stage's place in the plan, and the rounds of it that are done."""

    trials: Trials
    stage: int
    rounds: int


def first_budget(stored: files.Contents | None, budget: int) -> int:
    """The budget for which the run was laid out."""
    if stored is None:
        return budget
    if "tuning" not in stored.notes:
        raise stored.refusal("belongs to a different run: it is not one of ep.tune")
    if (latest := stored.notes["budgets"][-1]) > budget:
        raise stored.refusal(f"is laid out for budget={latest}, which may grow but not shrink")
    return stored.notes["budgets"][0]


def first_width(stored: files.Contents | None) -> int | None:
    """How many trials the default began with at once. A cluster may have changed in size since."""
    text = stored and stored.notes.get("tuning", {}).get("method.parallel")
    return int(text) if text else None


class Saver:
    """Keeps the checkpoint of one run, whose budget may grow between calls."""

    def __init__(
        self,
        path: files.PathLike,
        job: Job,
        training: Training,
        stored: files.Contents | None,
        hosts: Hosts,
    ) -> None:
        self.path, self.job, self.train, self.stored = path, job, training.train, stored
        self.hosts, self._saved, self._next_time = hosts, (0, 0), 0.0
        kind = "on_host" if self.train.host else "a JAX function"
        parts = {"method": job.method, "space": job.space, "key": job.key, "rounds": job.rounds}
        self.settings = {"train": kind, "direction": "minimize" if job.sign > 0 else "maximize"}
        self.settings |= {
            k: v for pair in parts.items() for k, v in identity.describe(*pair).items()
        }
        self.settings |= {"number of x0": str(job.starts)} | identity.describe_x0(job.x0, job.space)
        self.first_data = self._data()

    def _data(self) -> dict[str, str]:
        args = self.train.args.given() if self.train.host else self.train.args
        return identity.data_digests("args", args, is_for_jax=not self.train.host)

    def resume(self, progress: Progress, models: Any) -> Progress:
        """The saved progress, whose models go into `models`; that given if there is no file yet."""
        if (stored := self.stored) is None:
            return progress
        stored.require("tuning", self.settings)
        identity.require_coding(stored, self.job.space)
        identity.require_data(stored, self.first_data)
        self.first_data = stored.notes["data"][0]
        saved = stored.restore("trials", progress.trials, any_length=True)
        # A larger budget has room for more trials.
        longer = lambda old, new: (
            np.concatenate([old, np.asarray(new)[len(old) :]]) if old.ndim else old
        )
        trials = jax.device_put(jax.tree.map(longer, saved, progress.trials))
        models.restore(stored, trials)
        models.errors = [tuple(pair) for pair in stored.notes["errors"]]
        self._saved = tuple(stored.notes["place"])
        return Progress(trials, *self._saved)

    def is_due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return bool(self.hosts.agreed(time.monotonic() >= self._next_time))

    def save(self, progress: Progress, models: Any, *, is_within_a_round: bool = False) -> None:
        """Write the run, unless the file has it already."""
        if progress[1:] == self._saved and not is_within_a_round:
            return
        started = time.monotonic()
        notes = {
            "tuning": self.settings,
            "coding": self.job.space.coding,
            "data": [self.first_data, self._data() if self.train.host else self.first_data],
            "budgets": [self.job.first_budget, self.job.budget],
            "place": progress[1:],
            "errors": models.errors,
        }
        trees = {"trials": progress.trials, "models": models.stored()}
        files.write_trees(self.path, trees, notes, self.hosts)
        self._saved, self._next_time = progress[1:], resume.next_save(started)
