"""A tuning run outside `jit`: one stage after another, and round by round if it is watched."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_pop.core.status import Status
from evojax_pop.run.driver import Snapshot, Work, uninterrupted
from evojax_pop.storage import identity
from evojax_pop.storage.files import Contents
from evojax_pop.storage.identity import Identity, Text
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.tuning.models.on_host import HostModels
from evojax_pop.tuning.models.stacked import GroupedModels, StackedModels
from evojax_pop.tuning.models.training import Training
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.trials import Job, Stage, Trials

_ROUNDING = 1e-4


def _after(job: Job, trials: Trials, stage: Stage, scores: Any, calls: Any) -> Trials:
    return trials.after(stage, job.sign * scores, calls)


_start, _assign, _record, _conclude = (
    Program(function, brief=True) for function in (Job.started, Job.assigned, _after, TuneResult.of)
)


def _numbers(stage: Stage) -> Stage:
    return Stage(*np.array(stage, np.int32))


class Place(NamedTuple):
    """The present stage's number, the rounds of it that are done, and whether it has its trials."""

    stage: int
    rounds: int
    is_assigned: bool


class Tuning(Work[TuneResult]):
    """The trial table and the models, which agree unless a call of the user's was cut short."""

    unit = "round"

    def __init__(self, job: Job, training: Training, is_watched: bool, is_saved: bool) -> None:
        self.job, self.stages, self.is_sound = job, job.plan.stages, True
        self.trials, self.place = _start(job), Place(0, 0, True)
        self.most_rounds = 1 if is_watched else job.rounds
        kind: Any = GroupedModels if job.space.combinations > 1 else StackedModels
        self.models = (HostModels if training.train.host else kind)(training, self.trials)
        self.identity = _identity(job, training) if is_saved else None

    def ending(self) -> Status | None:
        return self.job.ending if self.place.stage == len(self.stages) else None

    @property
    def _part(self) -> Stage:
        """The next rounds of the present stage."""
        (width, first, length), done = self.stages[self.place.stage], self.place.rounds
        return Stage(width, first + done, min(self.most_rounds, length - done))

    def advance(self) -> None:
        (index, done, is_assigned), part = self.place, self._part
        stage = self.stages[index]
        if not is_assigned:
            trials = _assign(self.job, self.trials, np.int32(index), _numbers(stage))
            self.trials, self.place = trials, Place(index, done, True)
        with uninterrupted(self.models.is_overwritten):
            self.is_sound = False
            if not done:
                self.models.prepare(self.trials, stage)
            scores = self.models.train(self.trials, part)
            trials = _record(self.job, self.trials, _numbers(part), *scores)
            is_whole = done + part.length == stage.length
            place = (
                Place(index + 1, 0, False) if is_whole else Place(index, done + part.length, True)
            )
            self.trials, self.place, self.is_sound = trials, place, True

    def progress(self) -> tuple[float, float | None, str]:
        index, done, _ = self.place
        spent = sum(stage.width * stage.length for stage in self.stages[:index])
        best = float(self._result(self.trials, Status.RUNNING, with_model=False).fun)
        return (
            spent + (done and done * self.stages[index].width),
            self.job.plan.calls,
            f"{best=:.6g}",
        )

    def result(self, ending: Status) -> TuneResult:
        return self._result(self.trials, ending, with_model=self.place[:2] != (0, 0))

    def shown(self) -> TuneResult:
        return self.result(Status.RUNNING)

    def so_far(self) -> TuneResult | None:
        """With the rounds that the broken stage had finished."""
        trials, has_models = self.trials, self.is_sound
        if not self.is_sound and isinstance(self.models, HostModels):
            trials, has_models = self.models.salvaged(trials, self._part, self.job.sign), True
        return self._result(trials, Status.ERROR, has_models) if trials.calls.any() else None

    def _result(self, trials: Trials, status: Status, with_model: bool) -> TuneResult:
        result, slot, genome = _conclude(self.job, trials, np.int32(status))
        held = self.models.model(int(slot), genome) if with_model else None
        result = precision.for_user(result.replace(space=self.job.space))
        return result.replace(held=held, errors=tuple(self.models.errors))

    def mark(self) -> Hashable | None:
        if isinstance(self.models, HostModels) and self.models.is_resumable:
            return self.place, len(self.models.finished)
        return self.place[:2] if self.is_sound else None

    def snapshot(self) -> Snapshot:
        assert self.identity is not None
        notes = self.identity.notes(data_may_change=isinstance(self.models, HostModels))
        notes |= {"layout": self.job.layout, "place": self.place, "errors": self.models.errors}
        return {"trials": self.trials, "models": self.models.stored()}, notes

    def resume(self, stored: Contents) -> None:
        """Go on from a checkpoint, whose run may have had fewer trials and rounds."""
        assert self.identity is not None
        self.identity.require_same(stored, stored.notes)
        saved = stored.restore("trials", self.trials, free_axes=2)
        if self.identity.changed_function(stored.notes):
            self._require_same_scores(stored, saved.curves)
        self.trials = jax.device_put(jax.tree.map(_grown, saved, self.trials))
        self.place = Place(*stored.notes["place"])
        self.models.restore(stored, self.trials)
        self.models.errors = [tuple(pair) for pair in stored.notes["errors"]]

    def _require_same_scores(self, stored: Contents, curves: np.ndarray) -> None:
        """Train the first trials again, outside the budget, since `train` may have changed."""
        width, _, length = self.stages[0]
        rows = np.flatnonzero(np.isfinite(curves[:width, 0]))
        if not len(rows):
            return
        is_host = isinstance(self.models, HostModels)  # for which one trial costs less than all
        stage = Stage(int(rows[0]) + 1 if is_host else width, 0, length)
        old = self.job.sign * curves[: stage.width, :length]

        def replayed() -> np.ndarray:
            self.models.prepare(self.trials, stage)
            return np.asarray(self.models.train(self.trials, stage)[0])[: stage.width, :length]

        agree = lambda a, b: np.allclose(a, b, _ROUNDING, 0, equal_nan=True)
        known = np.isfinite(old)
        # A training that cannot be repeated proves nothing by its other scores.
        if not agree(new := replayed()[known], old[known]) and agree(new, replayed()[known]):
            at = np.nan_to_num(abs(new - old[known]), nan=np.inf).argmax()
            raise stored.refusal(
                f"holds the scores of another init or train: a trial that scored "
                f"{old[known][at]:.6g} now scores {new[at]:.6g}",
                "to carry its settings over, use another path, with the earlier result's x as x0",
            )


def _grown(old: np.ndarray, new: Any) -> np.ndarray:
    """The `new` array with the `old` in its corner, less any room for trials that never began."""
    both, corner = np.array(new), tuple(map(slice, map(min, old.shape, new.shape)))
    both[corner] = old[corner]
    return both


def _identity(job: Job, training: Training) -> Identity:
    train, is_host = training.train, training.train.host is not None
    settings = identity.starting_points(job.x0, job.space) | {
        "train": Text("on_host" if is_host else "a JAX function"),
        "direction": Text("minimize" if job.sign > 0 else "maximize"),
        "method": job.method,
        "space": job.space,
        "key": job.key,
        "number of x0": job.starts,
    }
    args = lambda: train.args.given() if is_host else train.args
    data = lambda: identity.data_digests("args", args(), is_for_jax=not is_host)
    functions = {"init": training.init, "train": train.fun}
    # Stored Python models take on today's classes, which may have been mended since.
    return Identity(settings, job.space, functions, data, with_classes=not is_host)
