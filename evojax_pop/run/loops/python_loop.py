"""The Python loop of a run outside `jit`, which compiles nothing that depends on the limits."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.host.host_batch import HostCaller
from evojax_pop.core.evaluation.host.host_calls import Called
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.start import Start
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.kernels.packing import is_small
from evojax_pop.run.checkpoint.resume import Saver
from evojax_pop.run.data import Loader
from evojax_pop.run.loops import donation, steps
from evojax_pop.run.loops.device_steps import DeviceStepper
from evojax_pop.run.loops.host_steps import HostStepper
from evojax_pop.run.loops.interrupts import keeping_the_result, uninterrupted
from evojax_pop.run.loops.journal import Journal, for_user
from evojax_pop.run.loops.loader_steps import LoaderStepper
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.loops.watching import asks_to_stop
from evojax_pop.run.noise.budget import usual_retest
from evojax_pop.run.noise.detection import RepeatCheck
from evojax_pop.run.request import Request
from evojax_pop.run.results.pareto_result import ParetoResult
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.sharding import to_host
from evojax_pop.run.stopping.limits import MOST_BATCHES, is_far
from evojax_pop.support import precision
from evojax_pop.support.programs import Program

_SHORT_RUN = 200  # evaluations, whose retest even a run that ends sooner gets


def _begun(plan: Plan, start: Start, may_lend: bool) -> tuple[Run, History]:
    """The space of a large model is left out, so that it can be lent and need not be copied."""
    run = steps.begin(plan, start)
    lends = may_lend and isinstance(run.state.search.candidates, Perturbations)
    empty = steps.empty_history(plan, run)
    return without_space(run, start.space if lends else None), empty


_begin = Program(_begun, "may_lend").short_lived


@contextlib.contextmanager
def _progress_bar(is_shown: bool, plan: Plan, journal: Journal) -> Iterator[Callable[[], None]]:
    if not is_shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm  # slow to import, and most runs show no bar

    limit, state = plan.limit, journal.run.state
    total = limit if limit < MOST_BATCHES // state.batches_per_generation else None
    with tqdm(total=total, initial=int(state.generation), unit="step") as bar:

        def show() -> None:
            state = journal.run.shown
            text = " ".join(f"{value:.6g}" for value in np.ravel(state.estimate))
            bar.set_postfix_str(f"{'mean' if plan.is_noisy else 'best'}={text}", refresh=False)
            bar.update(int(state.generation) - bar.n)

        yield show


def _taken_over(earlier: Journal, run: Run) -> Journal:
    """The journal of a run that took its objective for exact, and goes on as the new `run`."""
    state, history = earlier.run.state, earlier.history()
    if state.algorithm_name != run.state.algorithm_name:
        state = state.replace(search=run.state.search, algorithm_name=run.state.algorithm_name)
    return Journal(run.replace(state=state), history.replace(best=history.mean), earlier.errors)


class Driver:
    """Takes a run to its end. After Ctrl-C, a watched or saved run returns what it has."""

    def __init__(
        self,
        request: Request,
        plan: Plan,
        start: Start,
        saver: Saver | None,
        loader: Loader | None,
        calls: tuple[Ledger, Callable[..., Called]],
        earlier: Journal | None,
    ) -> None:
        """`earlier` holds the steps before the run noticed that its objective is noisy."""
        self.request, self.plan, self.start = request, plan, start
        self.saver, self.loader, self.ledger = saver, loader, calls[0]
        open_ended, hosts = plan.for_any_limit(), request.hosts
        may_lend = not (plan.calls_host or plan.devices or is_small(start.space))
        bare = open_ended.replace(functions={}, data=None)  # so that any functions share a program
        run, empty = _begin(bare, start.detached(), may_lend=may_lend)
        self.space = space = jax.device_put(start.space) if run.state.space is None else None
        run = with_space(run, space)
        empty = to_host(empty if plan.keeps_trials else empty.replace(trials=None))
        if earlier is not None:
            self.journal = _taken_over(earlier, run)
        else:
            self.journal = Journal(*(saver.resume(run, empty) if saver else (run, empty, {})))
        self.caller = HostCaller(run.state, start.space, *calls)
        self.check = RepeatCheck(plan, start, self.journal.run) if plan.checks_for_noise else None
        self.pending: Run | None = None  # the run with the candidates of the step under way
        # A callback may keep its state, and a small copy costs less than guarding against Ctrl-C.
        donates = request.callback is None and not is_small(run)
        self.is_watched = bool(request.watchers or plan.calls_host or is_far(plan, start))
        self.stepper: HostStepper | DeviceStepper | LoaderStepper
        if plan.calls_host:
            parts = self.caller, run, empty, self.journal.errors
            self.stepper = HostStepper(open_ended, *parts, donates, loader)
        elif loader:  # hosts must pause at the same steps, though their clocks differ
            agree = hosts.agreed if hosts.are_several else None
            self.stepper = LoaderStepper(open_ended, empty, loader, agree, donates, space)
        else:
            agree = hosts.agreed if self.is_watched else None
            self.stepper = DeviceStepper(open_ended, empty, agree, donates, space)

    def finish(self) -> Result | None:
        """The result; or None if the objective has proved to be noisy, which needs another plan."""
        with keeping_the_result(self._so_far):
            ending = self._search()
            return None if ending is None else self._result(ending)

    def _search(self) -> Status | None:
        are_several = self.request.hosts.are_several
        try:
            ending = self._take_steps()
        except KeyboardInterrupt:
            if not (self.request.progress or self.saver):
                raise
            ending = Status.INTERRUPTED
        finally:
            # After a failure the other hosts may be gone, and a save would wait for them forever.
            if not are_several and not donation.is_used_up(self.journal.run):
                with uninterrupted(bool(self.saver)):
                    self._save()
        if ending != Status.INTERRUPTED:
            self._save()
        return ending

    def _save(self) -> None:
        if self.saver:
            self.saver.save(self.journal.run, self.journal.history(), self.journal.errors)

    def _take_steps(self) -> Status | None:
        journal, callback, hosts = self.journal, self.request.callback, self.request.hosts
        with _progress_bar(self.request.progress and hosts.is_first, self.plan, journal) as show:
            while (left := self.plan.limit - journal.run.steps) > 0:
                if np.asarray(journal.run.status) and not (
                    self.check and self.check.doubts_the_target(journal.run)
                ):
                    break
                if self.loader and not self.loader.has(journal.run.steps):
                    return Status.OUT_OF_DATA
                if self._has_found_noise_in(1 if callback else left):
                    return None
                show()
                if self.saver and hosts.agreed(self.saver.is_due()):
                    self._save()
                if callback and asks_to_stop(callback, self._watched()):
                    return Status.CALLBACK
        return self.plan.limit_reason

    def _has_found_noise_in(self, most: int) -> bool:
        """Take at most so many steps."""
        journal, check = self.journal, self.check
        wait = most if check is None else check.steps_before_the_next(journal.run)
        if check and not wait:
            self.pending = check.repeating(journal.run)
        self.stepper.advance(self.pending or journal.run, min(most, wait or 1), journal.keep)
        self.pending = None
        if self.plan.calls_host:
            self.ledger.forget(int(journal.run.state.batches))
        return bool(check and not wait and check.has_found_noise(journal.run, journal.history()))

    def _watched(self) -> State:
        """The state for the callback."""
        run = self.journal.run
        state = for_user(run.state.replace(outputs=None))
        assert run.latest is not None
        estimate, (values, aux, _) = precision.for_user((run.estimate, run.latest))
        of_host = self.stepper.latest_aux if isinstance(self.stepper, HostStepper) else ()
        state = state.replace(constraints=self.start.constraints)
        return state.observing(estimate, values, list(of_host) or aux)

    def _result(self, ending: Status) -> Result:
        plan, journal = self.plan, self.journal
        result = journal.result(plan, ending, is_lent=self.space is not None)
        if ending in (Status.INTERRUPTED, Status.ERROR):
            plan = plan.replace(retest=0, glance=0)
        elif plan.calls_host and self.request.retest is None:  # a run may have ended early
            usual = usual_retest(max(int(result.nfev), _SHORT_RUN), self.request.goals)
            is_early = journal.run.steps < plan.limit
            plan = plan.replace(retest=min(plan.retest, usual)) if is_early else plan
        if plan.seeks_an_answer and journal.run.steps:
            try:
                result = journal.answered(plan, result, self.loader, self.caller)
            finally:
                if plan.calls_host and (plan.retest or plan.glance):  # to keep its draws
                    with uninterrupted(bool(self.saver)):
                        self._save()
        if not self.is_watched and journal.run.steps == plan.limit:  # as `jit` would return it
            history = jax.device_put(result.history.replace(nfev=None))  # which int32 may not hold
            result = result.replace(history=history.replace(nfev=result.history.nfev))
        result = steps.attached(result, self.start)
        if errors := sorted(pair for pair in journal.errors.items() if pair[0] < result.nfev):
            result = result.replace(errors=tuple(errors))
        return result

    def _so_far(self) -> Any:
        """The result for an exception, with the trials that the broken step had finished."""
        journal, unfinished = self.journal, []
        if donation.is_used_up(journal.run) or self.request.hosts.are_several:
            return None
        if self.ledger.has_values(int(journal.run.state.batches)):
            with self.caller.calling_nothing() as unfinished:
                self.stepper.advance(self.pending or journal.run, 1, journal.keep)
        if not journal.run.steps:
            return None
        result = self._result(Status.ERROR).replace(unfinished=tuple(unfinished))
        return precision.for_user(result if self.request.goals is None else ParetoResult.of(result))
