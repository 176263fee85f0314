"""A tuning run outside `jit`: from one pause of a trial to the next, or round by round."""

import itertools
from collections.abc import Hashable, Iterator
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
_REPLAYED = 8  # rounds of a host function, which may each take hours


class Agenda(NamedTuple):
    """What Python needs to know of the trial table; see `Trials` and `Job.length`."""

    lanes: Lanes
    length: Any
    is_due: Any
    spent: Any
    has_budget: Any
    ending: Any


def _with_agenda(job: Job, trials: Trials) -> tuple[Trials, Agenda]:
    work = trials.lanes, job.length(trials), trials.is_due, trials.spent
    return trials, Agenda(*work, job.has_budget(trials), job.method.ending(job, trials))


def _started(job: Job) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.started())


def _assigned(job: Job, trials: Trials) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.assigned(trials))


def _recorded(job: Job, trials: Trials, outcome: Outcome) -> tuple[Trials, Agenda]:
    return _with_agenda(job, job.recorded(trials, outcome))


_start, _resumed = Program(_started, brief=True), Program(_with_agenda, brief=True)
_conclude = Program(TuneResult.of, brief=True)
# These overwrite the table, since a copy in each round would make a long run quadratic.
_assign = Program(_assigned, donates=True).intricate
_record = Program(_recorded, brief=True, donates=True)


class Tuning(Work[TuneResult]):
    """The trial table and the models, which agree unless a call of the user's was cut short."""

    unit = "round"

    def __init__(self, job: Job, training: Training, is_watched: bool, is_saved: bool) -> None:
        self.job, self.plan, self.is_sound, self.is_idle = job, job.plan, True, False
        self._keep(*_start(job))
        _assign.trace_ahead(job, self.trials)
        _conclude.trace_ahead(job, self.trials, np.int32(Status.RUNNING))
        self._assign, self._record = _assign.bound(job), _record.bound(job)
        self._has_models = False  # for the first trials
        kind: Any = GroupedModels if job.space.combinations > 1 else StackedModels
        kind = HostModels if training.train.host else kind
        # Lanes that train apart cannot all pause where one fails. A timeout is for one round.
        is_apart = kind is not StackedModels and self.plan.lanes > 1
        is_timed = training.train.host and training.train.host.timeout
        self.most_rounds = 1 if is_watched or is_apart or is_timed else job.rounds
        self.models = kind(training, self.agenda.lanes, self.plan.slots)
        self.identity = _identity(job, training) if is_saved else None

    def _keep(self, trials: Trials, agenda: Agenda) -> None:
        self.trials, self.agenda = trials, jax.tree.map(np.array, agenda)

    def ending(self) -> Status | None:
        return Status(self.agenda.ending) if self.is_idle or not self.agenda.has_budget else None

    def advance(self) -> None:
        if self.agenda.is_due or not self._has_models:
            with uninterrupted(True):
                self.is_sound, self._has_models = False, True
                if self.agenda.is_due:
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
        result, slot, genome = _conclude(self.job, trials, np.int32(status))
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
        saved = jax.tree.map(_grown, saved, self.trials)
        if self.identity.changed_function(stored.notes):
            self._require_same_scores(stored, saved)
        self._keep(*_resumed(self.job, saved))
        self.models.restore(stored, self.trials)
        self._has_models = True
        self.models.errors = [tuple(pair) for pair in stored.notes["errors"]]

    def _require_same_scores(self, stored: Contents, saved: Trials) -> None:
        """Train the leader again, outside the budget, as `train` may have changed."""
        leader, lanes = _conclude(self.job, saved, np.int32(Status.RUNNING))[0], self.agenda.lanes
        trials, genomes = np.asarray(leader.ancestry.trials), np.asarray(leader.ancestry.genomes)
        old = np.asarray(leader.curves)[trials, np.arange(len(trials))]
        old = old[: np.isfinite(old).cumprod().sum()]
        old = old[:_REPLAYED] if isinstance(self.models, HostModels) else old

        def replayed() -> Iterator[float]:
            for done in range(len(old)):
                own = lanes._replace(
                    trials=np.full_like(lanes.trials, trials[done]),
                    genomes=np.broadcast_to(genomes[done], lanes.genomes.shape),
                    reached=np.full_like(lanes.reached, done),
                    is_busy=lanes.slots == 0,
                )
                if not done:
                    self.models.prepare(own)
                yield float(self.models.train(own, 1).scores[0, 0])

        agree = lambda a, b: np.isclose(a, b, _ROUNDING, 0, equal_nan=True)
        changes = ((at, new) for at, new in enumerate(replayed()) if not agree(new, old[at]))
        for at, new in itertools.islice(changes, 1):
            # A training that cannot be repeated proves nothing by its other scores.
            if agree(new, next(itertools.islice(replayed(), at, None))):
                raise stored.refusal(
                    f"holds the scores of another init or train: a trial that scored "
                    f"{old[at]:.6g} now scores {new:.6g}",
                    "to carry its settings over, use another path, with the earlier result's x as "
                    "x0",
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
