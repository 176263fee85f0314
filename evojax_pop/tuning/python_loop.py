"""A tuning run outside `jit`: one stage after another, and round by round if it is watched."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from evojax_pop.core.status import Status
from evojax_pop.run.loops.interrupts import keeping_the_result, uninterrupted
from evojax_pop.run.loops.watching import asks_to_stop
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.tuning.checkpoint import Progress, Saver
from evojax_pop.tuning.methods.method import Job
from evojax_pop.tuning.models.grouped import GroupedModels
from evojax_pop.tuning.models.on_host import HostModels
from evojax_pop.tuning.models.stacked import StackedModels
from evojax_pop.tuning.models.training import Training
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.trials import Stage, Trials


def _after(job: Job, trials: Trials, stage: Stage, scores: Any, calls: Any) -> Trials:
    return trials.after(stage, job.sign * scores, calls)


_start, _assign, _record, _conclude = (
    Program(own, brief=True) for own in (Job.started, Job.assigned, _after, TuneResult.of)
)


def _numbers(stage: Stage) -> Stage:
    return Stage(*np.array(stage, np.int32))


class _Run:
    """The books and the models, which agree unless a call of the user's functions was cut short."""

    def __init__(self, job: Job, training: Training) -> None:
        self.job, self.stages, self.is_sound = job, job.plan.stages, True
        self.progress = Progress(_start(job), 0, 0)
        self.begun: Any = None  # the books and the stage of the latest call
        kind: Any = GroupedModels if job.space.combinations > 1 else StackedModels
        self.models = (HostModels if training.train.host else kind)(training, self.progress.trials)

    @property
    def is_over(self) -> bool:
        return self.progress.stage == len(self.stages)

    def advance(self, most: int) -> None:
        """Train the present stage for at most so many rounds."""
        trials, index, done = self.progress
        stage = self.stages[index]
        if index and not done:
            trials = _assign(self.job, trials, np.int32(index), _numbers(stage))
        part = Stage(stage.width, stage.first + done, min(most, stage.length - done))
        with uninterrupted(self.models.is_overwritten):
            self.is_sound = False
            self.begun = trials, part
            if not done:
                self.models.prepare(trials, stage)
            trials = _record(self.job, trials, _numbers(part), *self.models.train(trials, part))
            is_whole = done + part.length == stage.length
            self.progress = Progress(
                trials, index + is_whole, (done + part.length) * (not is_whole)
            )
            self.is_sound = True

    def so_far(self) -> TuneResult | None:
        """The result for an exception, with the rounds that the broken stage had finished."""
        if not self.is_sound and isinstance(self.models, HostModels):
            trials, stage = self.begun
            self.progress = Progress(self.models.salvaged(trials, stage, self.job.sign), 1, 0)
        elif not self.is_sound:  # the arrays of the models are used up
            return self.result(Status.ERROR, with_model=False) if self.progress.stage else None
        return self.result(Status.ERROR) if self.progress.trials.calls.any() else None

    def result(self, status: Status, *, with_model: bool = True) -> TuneResult:
        result, slot, genome = _conclude(self.job, self.progress.trials, np.int32(status))
        has_model = with_model and self.progress[1:] != (0, 0)
        held = self.models.model(int(slot), genome) if has_model else None
        result = precision.for_user(result.replace(space=self.job.space))
        return result.replace(held=held, errors=tuple(self.models.errors))


@contextlib.contextmanager
def _progress_bar(is_shown: bool, run: _Run) -> Iterator[Callable[[], None]]:
    if not is_shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm  # slow to import, and most runs show no bar

    def spent() -> int:
        _, index, done = run.progress
        whole = sum(stage.width * stage.length for stage in run.stages[:index])
        return whole + (done and done * run.stages[index].width)

    with tqdm(total=run.job.plan.calls, initial=spent(), unit="round") as bar:

        def show() -> None:
            best = float(run.result(Status.RUNNING, with_model=False).fun)
            bar.set_postfix_str(f"best={best:.6g}", refresh=False)
            bar.update(spent() - bar.n)

        yield show


def drive(
    job: Job,
    training: Training,
    progress: bool,
    callback: Callable[[TuneResult], Any] | None,
    saver: Saver | None,
) -> TuneResult:
    """Run to the end. After Ctrl-C, a watched or saved run returns what it has."""
    run = _Run(job, training)
    if saver:
        run.progress = saver.resume(run.progress, run.models)
    with keeping_the_result(run.so_far):
        return run.result(_trained(run, progress, callback, saver))


def _trained(run: _Run, progress: bool, callback: Any, saver: Saver | None) -> Status:
    ending = Status.MAX_EVALS
    try:
        with _progress_bar(progress, run) as show:
            while not run.is_over:
                run.advance(1 if progress or callback or saver else run.job.rounds)
                show()
                if saver and saver.is_due():
                    saver.save(run.progress, run.models)
                if callback and asks_to_stop(callback, run.result(Status.RUNNING)):
                    ending = Status.CALLBACK
                    break
    except KeyboardInterrupt:
        if not (progress or saver):
            raise
        ending = Status.INTERRUPTED
    finally:
        is_within = getattr(run.models, "is_resumable", False)
        if saver and (run.is_sound or is_within) and (run.is_over or not saver.hosts.are_several):
            with uninterrupted(not saver.hosts.are_several):
                saver.save(run.progress, run.models, is_within_a_round=is_within)
    return ending
