"""The Python loop of a run that is watched, is saved, calls the host or has a far limit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojax_pop.core import precision
from evojax_pop.core.programs import Program
from evojax_pop.core.start import Start
from evojax_pop.core.state import State, count_evaluations
from evojax_pop.core.status import Status
from evojax_pop.core.struct import freeze
from evojax_pop.run import donation, loop
from evojax_pop.run.checkpoint.resume import Saver
from evojax_pop.run.limits import MOST_BATCHES
from evojax_pop.run.loop import Plan, Run
from evojax_pop.run.result import History, Result
from evojax_pop.run.steppers import CompiledStepper, HostStepper, empty_history

_begin, _conclude = Program(loop.begin), Program(loop.conclude)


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

    def history(self) -> History:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._blocks[: self._latest[1]])


@contextlib.contextmanager
def _progress_bar(is_shown: bool, limit: int, state: State) -> Iterator[Callable[[State], None]]:
    if not is_shown or jax.process_index() != 0:
        yield lambda state: None
        return
    from tqdm.auto import tqdm  # slow to import, and most runs show no bar

    total = limit if limit < MOST_BATCHES // state.batches_per_generation else None
    with tqdm(total=total, initial=int(state.generation), unit="step") as bar:

        def show(state: State) -> None:
            bar.set_postfix_str(f"best={float(state.best_fun):.6g}", refresh=False)
            bar.update(int(state.generation) - bar.n)

        yield show


def drive(
    plan: Plan,
    start: Start,
    progress: bool,
    callback: Callable[[State], Any] | None,
    saver: Saver | None,
) -> Result:
    """Run to the end. After Ctrl-C, a watched or saved run returns what it has."""
    # The compiled parts of a host run must not depend on which host function it is.
    without_functions = plan.replace(functions={})
    run = _begin(without_functions, start.detached())
    empty = empty_history(without_functions, run)
    journal = _Journal(*(saver.resume(run, empty) if saver else (run, empty)))
    errors = saver.errors if saver else {}
    # Hosts must pause at the same generations, though their clocks differ.
    spans_hosts = plan.devices is not None and plan.devices.mesh.is_multi_process
    agree = multihost_utils.broadcast_one_to_all if spans_hosts else lambda value: value
    stepper: HostStepper | CompiledStepper
    donates = callback is None and donation.is_worth_it(run)  # a callback may keep its state
    if plan.calls_host:
        stepper = HostStepper(plan, start.space, run, empty, errors, donates)
    else:
        stepper = CompiledStepper(plan, empty, agree, donates)

    ending = Status.RUNNING
    try:
        with _progress_bar(progress, plan.limit, journal.run.state) as show:
            while (left := plan.limit - int(journal.run.state.generation)) > 0:
                if int(journal.run.status):
                    break
                stepper.advance(journal.run, 1 if callback else left, journal.keep)
                show(journal.run.state)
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
        if saver and not spans_hosts and not donation.is_used_up(journal.run):
            saver.save(journal.run, journal.history())
    if saver and ending != Status.INTERRUPTED:
        saver.save(journal.run, journal.history())
    result = _result(without_functions, journal, ending)
    return result.replace(errors=tuple(sorted(e for e in errors.items() if e[0] < result.nfev)))


def _asks_to_stop(callback: Callable[[State], Any], state: State, start: Start) -> bool:
    state = precision.for_user(state.replace(constraints=start.constraints, outputs=None))
    try:
        with precision.users_own():
            return bool(callback(state))
    except StopIteration:
        return True


def _result(plan: Plan, journal: _Journal, ending: Status) -> Result:
    run, history, outputs = journal.run, journal.history(), journal.run.state.outputs
    run = run.replace(state=run.state.replace(outputs=None))
    status, success, center = _conclude(
        plan, run.replace(status=np.int32(int(run.status) or ending))
    )
    state = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), run.state)
    batches = np.arange(1, len(history.best) + 1) * state.batches_per_generation
    nfev = count_evaluations(batches, len(state.search.candidates))
    state = state.replace(outputs=outputs and {name: freeze(own) for name, own in outputs.items()})
    return Result.of(state, status, success, history.replace(nfev=nfev), center)
