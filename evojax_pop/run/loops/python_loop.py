"""A run of `minimize` or `pareto` outside `jit`, which compiles nothing for its limits."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache
from evojax_pop.core.evaluation.host.host_calls import Called, HostCaller
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.start import Start
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.kernels.buffers import is_small
from evojax_pop.run import handover
from evojax_pop.run.data import Loader
from evojax_pop.run.driver import Snapshot, Work, is_used_up
from evojax_pop.run.loops import steps
from evojax_pop.run.loops.device_steps import DeviceStepper
from evojax_pop.run.loops.host_steps import HostStepper
from evojax_pop.run.loops.journal import Journal, for_user
from evojax_pop.run.loops.loader_steps import LoaderStepper
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.noise.detection import RepeatCheck
from evojax_pop.run.planning import Prepared
from evojax_pop.run.request import Request, usual_retest
from evojax_pop.run.results.pareto_result import ParetoResult
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.resuming import RunRecord, digests_of_args
from evojax_pop.run.stale_values import require_same_values
from evojax_pop.run.stopping.limits import MOST_BATCHES, is_far
from evojax_pop.storage.files import Contents
from evojax_pop.support import precision
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program

_SHORT_RUN = 200  # evaluations, whose retest even a run that ends sooner gets
_LONG_DESCENT = 200  # gradients; a run that must take more is likely to outlast its first stage


def _begun(plan: Plan, start: Start, origin: Origin | None, may_lend: bool) -> tuple[Run, History]:
    """The space of a large model is left out, so that it can be lent and need not be copied."""
    run = steps.begin(plan, start, origin)
    lends = may_lend and not run.state.search.batch.are_stored
    empty = steps.empty_history(plan, run)
    return without_space(run, start.space if lends else None), empty


def _is_placed(start: Start) -> bool:
    return any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(start))


_begin = Program(_begun, "may_lend").short_lived


class Optimization(Work[Result | None]):
    """It ends with the status `RUNNING` if it is to go on under another plan."""

    unit = "step"

    def __init__(
        self,
        request: Request,
        prepared: Prepared,
        loader: Loader | None,
        calls: tuple[EvaluationCache, Callable[..., Called]],
        earlier: "Contents | Optimization | None",
    ) -> None:
        """It goes on from what is `earlier`: a checkpoint, or the same run under another plan."""
        self.request, self.plan, self.start = request, prepared.plan, prepared.start
        self.loader, self.cache, self.has_found_noise = loader, calls[0], False
        plan, start, hosts = self.plan, self.start, request.hosts
        self.record = None
        if request.checkpoint:
            self.record = RunRecord(request, prepared, loader and loader.first_batch)
        origin, open_ended = None, plan.for_any_limit()
        if isinstance(earlier, Optimization) and earlier.start.recipe != start.recipe:
            origin = handover.origin_for(plan, earlier.journal, earlier.plan)
        may_lend = not (plan.calls_host or plan.devices or is_small(start.space))
        bare = open_ended.replace(functions={}, data=None)  # so that any functions share a program
        self.is_watched = bool(request.watchers or plan.calls_host or is_far(plan, start))
        # Shapes alone do not tell on which devices the arrays will lie.
        is_plain = not (earlier or loader or plan.calls_host or plan.devices or _is_placed(start))
        meanwhile = self._prepare_the_loop if is_plain else None
        run, empty = _begin(bare, start.detached(), origin, may_lend=may_lend, meanwhile=meanwhile)
        self.space = space = jax.device_put(start.space) if run.state.space is None else None
        run = with_space(run, space)
        empty = to_host(empty if plan.keeps_trials else empty.replace(trials=None))
        self.journal: Journal = Journal(run, empty, {})
        if isinstance(earlier, Optimization):
            self.journal = handover.taken_over(plan, earlier.journal, earlier.plan, run)
        elif earlier is not None:
            self._resume(earlier, run, empty)
        run, state = self.journal.run, self.journal.run.state
        # A step whose trials have begun is finished first.
        is_begun = self.cache.has_values(int(state.batches)) and run.steps < plan.limit
        self._handover_at = None if prepared.successor is None else run.steps + is_begun
        self.caller = HostCaller(state, start.space, *calls)
        self.caller.offset = int(state.nfev) - int(state.batches) * len(state.search.candidates)
        self.check = RepeatCheck(plan, start, run) if plan.checks_for_noise else None
        self.pending: Run | None = None  # the run with the candidates of the step under way
        donates = self._may_donate(run)
        self.stepper: HostStepper | DeviceStepper | LoaderStepper
        if plan.calls_host:
            parts = self.caller, run, empty, self.journal.errors
            self.stepper = HostStepper(open_ended, *parts, donates, loader)
        elif loader:  # hosts must pause at the same steps, though their clocks differ
            agree = hosts.agreed if hosts.are_several else None
            self.stepper = LoaderStepper(open_ended, empty, loader, agree, donates, space)
        else:
            self.stepper = self._device_stepper(run, empty, space)

    def _may_donate(self, run: Run) -> bool:
        """A callback may keep its state, and a small copy costs less than a guard for Ctrl-C."""
        return self.request.callback is None and not is_small(run)

    def _device_stepper(self, run: Run, empty: History, space: Space | None) -> DeviceStepper:
        plan, agree = self.plan, self.request.hosts.agreed if self.is_watched else None
        gradients = plan.limit * len(run.state.search.candidates) / (self.start.space.size + 1)
        goes_far = gradients >= _LONG_DESCENT and plan.stop is None and plan.target is None
        donates = self._may_donate(run)
        return DeviceStepper(plan.for_any_limit(), empty, agree, donates, space, goes_far)

    def _prepare_the_loop(self, shapes: Any) -> None:
        unplaced = lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
        run, empty = jax.tree.map(unplaced, shapes)
        space = self.start.space if run.state.space is None else None
        self._device_stepper(with_space(run, space), empty, space).prepare(run)

    def _resume(self, stored: Contents, run: Run, empty: History) -> None:
        assert self.record is not None
        self.journal, plan = self.record.resumed(stored, run, empty), self.plan
        changed = self.record.identity.changed_function(stored.notes)
        # Where the file does not tell, only a JAX function without noise is tried, which is cheap.
        is_due = bool(changed) or (changed is None and not (plan.calls_host or plan.is_noisy))
        if any(self.request.hosts.gathered(is_due)):
            require_same_values(stored, plan, self.journal, self.loader, self.cache)

    def ending(self) -> Status | None:
        run = self.journal.run
        if self.has_found_noise or run.steps == self._handover_at:
            return Status.RUNNING
        if run.steps >= self.plan.limit:
            return self.plan.limit_reason
        if np.asarray(run.status) and not (self.check and self.check.doubts_the_target(run)):
            return self.plan.limit_reason  # but the run has a reason of its own
        return Status.OUT_OF_DATA if self.loader and not self.loader.has(run.steps) else None

    def advance(self) -> None:
        journal, check = self.journal, self.check
        is_short = self.request.callback or self._handover_at is not None
        most = 1 if is_short else self.plan.limit - journal.run.steps
        wait = most if check is None else check.steps_before_the_next(journal.run)
        if check and not wait:
            self.pending = check.repeating(journal.run)
        self.stepper.advance(self.pending or journal.run, min(most, wait or 1), journal.keep)
        self.pending = None
        if self.plan.calls_host:
            self.cache.forget(int(journal.run.state.batches))
        if check and not wait:
            self.has_found_noise = check.has_found_noise(journal.run, journal.history())

    def progress(self) -> tuple[float, float | None, str]:
        run, limit = self.journal.run, self.plan.limit
        is_endless = limit >= MOST_BATCHES // run.state.batches_per_generation
        text = " ".join(f"{value:.6g}" for value in np.ravel(run.shown.estimate))
        label = "mean" if self.plan.is_noisy else "best"
        return run.steps, None if is_endless else limit, f"{label}={text}"

    def mark(self) -> Hashable | None:
        if is_used_up(run := self.journal.run):
            return None
        self.cache.forget(int(run.state.batches))
        args = digests_of_args(self.plan.functions) if self.plan.calls_host else {}
        return run.steps, len(self.cache), *args.values()

    def snapshot(self) -> Snapshot:
        assert self.record is not None
        return self.record.snapshot(self.journal, self.cache)

    def shown(self) -> State:
        run = self.journal.run
        state = for_user(run.state.replace(outputs=None))
        assert run.latest is not None
        estimate, (values, aux, _) = precision.for_user((run.estimate, run.latest))
        of_host = self.stepper.latest_aux if isinstance(self.stepper, HostStepper) else ()
        state = state.replace(constraints=self.start.constraints)
        return state.observing(estimate, values, list(of_host) or aux)

    def result(self, ending: Status) -> Result | None:
        """None if the run needs another plan."""
        return None if ending == Status.RUNNING else self._result(ending)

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
            result = journal.answered(plan, result, self.loader, self.caller)
        if not self.is_watched and journal.run.steps == plan.limit:  # as `jit` would return it
            history = jax.device_put(result.history.replace(nfev=None))  # which int32 may not hold
            result = result.replace(history=history.replace(nfev=result.history.nfev))
        result = steps.attached(result, self.start)
        if errors := sorted(pair for pair in journal.errors.items() if pair[0] < result.nfev):
            result = result.replace(errors=tuple(errors))
        return result

    def so_far(self) -> Any:
        """With the trials that the broken step had finished."""
        journal, unfinished = self.journal, []
        if is_used_up(journal.run) or self.request.hosts.are_several:
            return None
        if self.cache.has_values(int(journal.run.state.batches)):
            with self.caller.calling_nothing() as unfinished:
                self.stepper.advance(self.pending or journal.run, 1, journal.keep)
        if not journal.run.steps:
            return None
        result = self._result(Status.ERROR).replace(unfinished=tuple(unfinished))
        return precision.for_user(result if self.request.goals is None else ParetoResult.of(result))
