"""A tuning run outside `jit`: from one pause of a trial to the next, or round by round."""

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
from evojax_pop.tuning.trials import Job, Lanes, Outcome, Trials

_ROUNDING = 1e-4
_REPLAYED = 8  # rounds


class Agenda(NamedTuple):
    """What Python needs to know of the trial table; see `Trials` and `Job.length`."""

    lanes: Lanes
    length: Any
    is_due: Any
    spent: Any


def _with_agenda(job: Job, trials: Trials) -> tuple[Trials, Agenda]:
    return trials, Agenda(trials.lanes, job.length(trials), trials.is_due, trials.spent)


def _started(job: Job) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.started())


def _assigned(job: Job, trials: Trials) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.assigned(trials))


def _recorded(job: Job, trials: Trials, outcome: Outcome) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.recorded(trials, outcome))


def _concluded(job: Job, trials: Trials, status: Any) -> Any:
    return *TuneResult.of(job, trials, status), job.method.ending(job, trials)


_start, _resumed, _conclude = (Program(f, brief=True) for f in (_started, _with_agenda, _concluded))
# These overwrite the table, since a copy in each round would make a long run quadratic.
_assign = Program(_assigned, donates=True).short_lived
_record = Program(_recorded, brief=True, donates=True)


class Tuning(Work[TuneResult]):
    """The trial table and the models, which agree unless a call of the user's was cut short."""

    unit = "round"

    def __init__(self, job: Job, training: Training, is_watched: bool, is_saved: bool) -> None:
        self.job, self.plan, self.is_sound, self.is_idle = job, job.plan, True, False
        self._keep(*_start(job))
        self._assign, self._record = _assign.bound(job), _record.bound(job)
        self.most_rounds = 1 if is_watched else job.rounds
        kind: Any = GroupedModels if job.space.combinations > 1 else StackedModels
        kind = HostModels if training.train.host else kind
        self.models = kind(training, self.agenda.lanes, self.plan.slots)
        self.identity = _identity(job, training) if is_saved else None

    def _keep(self, trials: Trials, agenda: Agenda) -> None:
        self.trials, self.agenda = trials, jax.tree.map(np.array, agenda)

    def ending(self) -> Status | None:
        if self.is_idle or self.agenda.spent + self.plan.lanes > self.plan.calls:
            return Status(_conclude(self.job, self.trials, np.int32(0))[-1])
        return None

    def advance(self) -> None:
        if self.agenda.is_due:
            with uninterrupted(True):
                self.is_sound = False
                self._keep(*self._assign(self.trials))
                self.models.prepare(self.agenda.lanes)
                self.is_sound, self.is_idle = True, not self.agenda.length
        if self.is_idle:
            return
        with uninterrupted(self.models.is_overwritten):
            self.is_sound = False
            length = min(self.most_rounds, int(self.agenda.length))
            outcome = self.models.train(self.agenda.lanes, length)
            with uninterrupted(True):
                self._keep(*self._record(self.trials, outcome))
                self.is_sound = True

    def progress(self) -> tuple[float, float | None, str]:
        best = float(self._result(self.trials, Status.RUNNING, with_model=False).fun)
        return int(self.agenda.spent), self.plan.calls, f"{best=:.6g}"

    def result(self, ending: Status) -> TuneResult:
        return self._result(self.trials, ending, with_model=bool(self.agenda.spent))

    def shown(self) -> TuneResult:
        return self.result(Status.RUNNING)

    def so_far(self) -> TuneResult | None:
        """With the calls that the broken round had finished."""
        if not self.is_sound and isinstance(self.models, HostModels):
            self._keep(*self._record(self.trials, self.models.ended(self.agenda.lanes)))
            self.is_sound = True
        has_any = np.any(self.trials.calls)
        return self._result(self.trials, Status.ERROR, self.is_sound) if has_any else None

    def _result(self, trials: Trials, status: Status, with_model: bool) -> TuneResult:
        result, slot, genome, _ = _conclude(self.job, trials, np.int32(status))
        held = self.models.model(int(slot), genome) if with_model else None
        result = result.of_the_first(int(np.max(np.asarray(trials.holders))) + 1)
        result = precision.for_user(result.replace(space=self.job.space))
        return result.replace(held=held, errors=tuple(self.models.errors))

    def mark(self) -> Hashable | None:
        if isinstance(self.models, HostModels) and self.models.is_resumable:
            return int(self.agenda.spent), len(self.models.finished)
        return int(self.agenda.spent) if self.is_sound else None

    def snapshot(self) -> Snapshot:
        assert self.identity is not None
        notes = self.identity.notes(data_may_change=isinstance(self.models, HostModels))
        notes |= {"rounds": self.job.rounds, "budget": self.job.budget}
        trees = {"trials": self.trials, "models": self.models.stored()}
        return trees, notes | {"errors": self.models.errors}

    def resume(self, stored: Contents) -> None:
        """Go on from a checkpoint, whose run may have had fewer trials, lanes or rounds."""
        assert self.identity is not None
        self.identity.require_same(stored, stored.notes)
        saved = stored.restore("trials", self.trials, free_axes=2)
        if self.identity.changed_function(stored.notes):
            self._require_same_scores(stored, saved)
        self._keep(*_resumed(self.job, jax.tree.map(_grown, saved, self.trials)))
        self.models.restore(stored, self.trials)
        self.models.errors = [tuple(pair) for pair in stored.notes["errors"]]

    def _require_same_scores(self, stored: Contents, saved: Trials) -> None:
        """Train a trial's first rounds again, outside the budget, as `train` may have changed."""
        if not len(rows := np.flatnonzero(np.isfinite(saved.curves[:, 0]))):
            return
        trial, lanes = rows[0], self.agenda.lanes
        length = min(int(saved.reached[trial]), self.plan.chunk, _REPLAYED)
        genome = self.job.method.first_genomes(saved)[trial]
        lanes = lanes._replace(
            trials=np.full_like(lanes.trials, trial),
            genomes=np.broadcast_to(genome, lanes.genomes.shape),
            reached=0 * lanes.reached,
            is_busy=lanes.slots == 0,
        )

        def replayed() -> np.ndarray:
            self.models.prepare(lanes)
            at = lambda done: lanes._replace(reached=lanes.reached + done)
            return np.array([self.models.train(at(done), 1).scores[0, 0] for done in range(length)])

        agree = lambda a, b: np.allclose(a, b, _ROUNDING, 0, equal_nan=True)
        length = int(np.isfinite(saved.curves[trial, :length]).cumprod().sum())
        old = self.job.sign * saved.curves[trial, :length]
        # A training that cannot be repeated proves nothing by its other scores.
        if not agree(new := replayed(), old) and agree(new, replayed()):
            at = np.nan_to_num(abs(new - old), nan=np.inf).argmax()
            raise stored.refusal(
                f"holds the scores of another init or train: a trial that scored "
                f"{old[at]:.6g} now scores {new[at]:.6g}",
                "to carry its settings over, use another path, with the earlier result's x as x0",
            )


def _grown(old: np.ndarray, new: Any) -> np.ndarray:
    """The `new` array with the `old` in its corner."""
    both = np.array(new)
    both[tuple(map(slice, old.shape))] = old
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
