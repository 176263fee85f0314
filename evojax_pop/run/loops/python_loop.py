"""The Python loop of a run outside `jit`, which compiles nothing that depends on the limits."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host.host_batch import HostCaller
from evojax_pop.core.evaluation.host.host_calls import Called
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.start import Start
from evojax_pop.core.state import State, count_evaluations
from evojax_pop.core.status import Status
from evojax_pop.kernels.packing import is_small
from evojax_pop.run.checkpoint.resume import Saver
from evojax_pop.run.data import Loader
from evojax_pop.run.loops import donation, steps
from evojax_pop.run.loops.device_steps import DeviceStepper
from evojax_pop.run.loops.host_steps import HostStepper
from evojax_pop.run.loops.interrupts import uninterrupted
from evojax_pop.run.loops.loader_steps import LoaderStepper
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.loops.watching import asks_to_stop
from evojax_pop.run.noise import answers
from evojax_pop.run.noise.fresh_draws import RoundByRound, on_the_device
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.sharding import to_host
from evojax_pop.run.stopping.limits import MOST_BATCHES, is_far
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import freeze


def _begun(plan: Plan, start: Start, may_lend: bool) -> tuple[Run, History]:
    """The space of a large model is left out, so that it can be lent and need not be copied."""
    run = steps.begin(plan, start)
    lends = may_lend and isinstance(run.state.search.candidates, Perturbations)
    empty = steps.empty_history(plan, run.state)
    return without_space(run, start.space if lends else None), empty


def _concluded(plan: Plan, run: Run, needs_center: bool) -> tuple[Any, ...]:
    status, success, center = steps.conclude(plan, run)
    return status, success, center if needs_center else None


_begin = Program(_begun, "may_lend").short_lived
_conclude = Program(_concluded, "needs_center").short_lived
_finalists = Program(answers.finalists)
_SHOWN_STEPS = 10


class _Journal:
    """The run as far as it has got. One assignment updates it, so Ctrl-C cannot tear it."""

    def __init__(self, run: Run, history: History) -> None:
        self._blocks, self._latest = [history], (run, 1)

    @property
    def run(self) -> Run:
        return self._latest[0]

    def keep(self, run: Run, block: History) -> None:
        self._blocks.append(block)
        self._latest = run, len(self._blocks)

    def recent_mean(self) -> Any:
        """The mean value of the last few steps."""
        blocks = self._blocks[: self._latest[1]][-_SHOWN_STEPS:]
        means = np.concatenate([block.mean[-_SHOWN_STEPS:] for block in blocks])[-_SHOWN_STEPS:]
        return np.ma.masked_invalid(means).mean(axis=0, keepdims=True).filled(np.nan)

    def history(self) -> History:
        joined = lambda *parts: (jnp if precision.is_key(parts[0]) else np).concatenate(parts)
        return jax.tree.map(joined, *self._blocks[: self._latest[1]])


@contextlib.contextmanager
def _progress_bar(is_shown: bool, plan: Plan, journal: _Journal) -> Iterator[Callable[[], None]]:
    if not is_shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm  # slow to import, and most runs show no bar

    limit, state = plan.limit, journal.run.state
    total = limit if limit < MOST_BATCHES // state.batches_per_generation else None
    with tqdm(total=total, initial=int(state.generation), unit="step") as bar:

        def show() -> None:
            state = journal.run.state
            name, values = (
                ("mean", journal.recent_mean()) if plan.is_noisy else ("best", state.best_fun)
            )
            text = " ".join(f"{value:.6g}" for value in np.ravel(values))
            bar.set_postfix_str(f"{name}={text}", refresh=False)
            bar.update(int(state.generation) - bar.n)

        yield show


def drive(
    request: Request,
    plan: Plan,
    start: Start,
    saver: Saver | None,
    loader: Loader | None,
    ledger: Ledger,
    call: Callable[..., Called],
) -> Result:
    """Run to the end. After Ctrl-C, a watched or saved run returns what it has."""
    progress, callback, hosts = request.progress, request.callback, request.hosts
    open_ended = plan.for_any_limit()
    # These programs must not depend on which functions the run calls.
    without_functions = open_ended.replace(functions={}, data=None)
    may_lend = not (plan.calls_host or plan.devices or is_small(start.space))
    run, empty = _begin(without_functions, start.detached(), may_lend=may_lend)
    space = jax.device_put(start.space) if run.state.space is None else None
    run = with_space(run, space)
    empty = to_host(empty if plan.keeps_trials else empty.replace(trials=None))
    journal = _Journal(*(saver.resume(run, empty) if saver else (run, empty)))
    errors = saver.errors if saver else {}
    caller = HostCaller(run.state, start.space, ledger, call)
    # Hosts must pause at the same generations, though their clocks differ.
    agree = hosts.agreed
    stepper: HostStepper | DeviceStepper | LoaderStepper
    # A callback may keep its state, and a small copy costs less than guarding against Ctrl-C.
    donates = callback is None and not is_small(run)
    is_watched = bool(progress or callback or saver or plan.calls_host or is_far(plan, start))
    if plan.calls_host:
        stepper = HostStepper(open_ended, caller, run, empty, errors, donates, loader)
    elif loader:
        stepper = LoaderStepper(
            open_ended, empty, loader, agree if hosts.are_several else None, donates, space
        )
    else:
        stepper = DeviceStepper(open_ended, empty, agree if is_watched else None, donates, space)
    del run  # which may be large

    ending = plan.limit_reason
    try:
        with _progress_bar(progress and hosts.is_first, plan, journal) as show:
            while (left := plan.limit - journal.run.steps) > 0:
                if np.asarray(journal.run.status):
                    break
                if loader and not loader.has(journal.run.steps):
                    ending = Status.OUT_OF_DATA
                    break
                stepper.advance(journal.run, 1 if callback else left, journal.keep)
                if plan.calls_host:
                    ledger.forget(int(journal.run.state.batches))
                show()
                if saver and agree(saver.is_due()):
                    saver.save(journal.run, journal.history())
                if callback and _asks_to_stop(callback, journal.run.state, start):
                    ending = Status.CALLBACK
                    break
    except KeyboardInterrupt:
        if not (progress or saver):
            raise
        ending = Status.INTERRUPTED
    finally:
        # After a failure the other hosts may be gone, and a save would wait for them forever.
        if saver and not hosts.are_several and not donation.is_used_up(journal.run):
            with uninterrupted(True):
                saver.save(journal.run, journal.history())
    if saver and ending != Status.INTERRUPTED:
        saver.save(journal.run, journal.history())
    result = _result(without_functions, journal, ending, is_lent=space is not None)
    if plan.seeks_an_answer and (
        ending != Status.INTERRUPTED or (plan.takes_data and journal.run.steps)
    ):
        own = open_ended.replace(retest=0, glance=0) if ending == Status.INTERRUPTED else open_ended
        try:
            result = _answered(own, journal.run, result, loader, errors, caller)
        finally:
            if saver and len(ledger) and not hosts.are_several:
                with uninterrupted(True):
                    saver.save(journal.run, journal.history())
    if not is_watched and journal.run.steps == plan.limit:  # as `jit` would return it
        history = jax.device_put(result.history.replace(nfev=None))  # which int32 may not hold
        result = result.replace(history=history.replace(nfev=result.history.nfev))
    if not errors:
        return result
    return result.replace(errors=tuple(sorted(e for e in errors.items() if e[0] < result.nfev)))


def _answered(
    plan: Plan,
    run: Run,
    result: Result,
    loader: Loader | None,
    errors: dict[int, str],
    caller: HostCaller,
) -> Result:
    bare = run.replace(state=run.state.replace(outputs=None))
    genomes = _finalists(plan.replace(functions={}, data=None), bare, result.center_genome)
    draw = on_the_device(plan, run.state)
    if loader or plan.calls_host:
        draw = RoundByRound(plan, run.state, loader, errors, caller)
    source = loader or plan.data
    is_out = bool(plan.retest and loader and not loader.has(run.steps))
    found = answers.answered(
        plan, run, result, genomes, draw, lambda: source.count if source else None, is_out
    )
    return found.replace(outputs=found.outputs and {k: freeze(v) for k, v in found.outputs.items()})


def _for_user(state: State) -> State:
    """The state in JAX's arrays, or in NumPy's own while float64 is borrowed."""
    if precision.is_borrowed():
        return precision.for_user(state)
    is_in_jax = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
    return state if is_in_jax else jax.device_put(state)


def _asks_to_stop(callback: Callable[[State], Any], state: State, start: Start) -> bool:
    state = _for_user(state.replace(outputs=None))
    where = lambda: f"at step {int(state.generation)}"
    return asks_to_stop(callback, state.replace(constraints=start.constraints), where)


def _result(plan: Plan, journal: _Journal, ending: Status, *, is_lent: bool) -> Result:
    run, history, outputs = journal.run, journal.history(), journal.run.state.outputs
    run = run.replace(state=run.state.replace(outputs=None))
    ended = run.replace(status=np.int32(int(np.asarray(run.status)) or ending))
    needs_center = bool(plan.retest or plan.glance) or not is_lent
    status, success, center = _conclude(plan, ended, needs_center=needs_center)
    state = _for_user(run.state)
    batches = np.arange(1, len(history.best) + 1) * state.batches_per_generation
    nfev = count_evaluations(batches, len(state.search.candidates))
    state = state.replace(outputs=outputs and {name: freeze(own) for name, own in outputs.items()})
    return Result.of(
        state, status, success, history.replace(nfev=nfev, is_noisy=plan.is_noisy), center
    )
