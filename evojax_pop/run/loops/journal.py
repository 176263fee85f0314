"""What the Python loop keeps of a run, and the result that it makes of that."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host.host_calls import HostCaller
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.run.data import Loader
from evojax_pop.run.loops import steps
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.noise import answers
from evojax_pop.run.noise.fresh_draws import RoundByRound, on_the_device
from evojax_pop.run.noise.retest import has_finalists
from evojax_pop.run.results.result import History, Result
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import freeze


def _concluded(plan: Plan, run: Run, needs_center: bool) -> tuple[Any, ...]:
    status, success, center = steps.conclude(plan, run)
    return status, success, center if needs_center else None


_conclude = Program(_concluded, "needs_center").short_lived
_finalists = Program(answers.finalists)


def _joined(*blocks: Any) -> Any:
    """Where the size of the batches has changed, the narrower ones are padded."""
    if precision.is_key(blocks[0]):
        return jnp.concatenate(blocks)
    if len(shapes := {block.shape[1:] for block in blocks}) > 1:
        widest, fill = np.max(list(shapes), axis=0), np.nan if blocks[0].dtype.kind == "f" else 0
        room = lambda block: [(0, 0), *((0, spare) for spare in widest - block.shape[1:])]
        blocks = tuple(np.pad(block, room(block), constant_values=fill) for block in blocks)
    return np.concatenate(blocks)


class Journal:
    """The run as far as it has got. One assignment updates it, so Ctrl-C cannot tear it."""

    def __init__(self, run: Run, history: History, errors: dict[int, str]) -> None:
        self._blocks, self._latest = [history], (run, 1)
        self.errors = errors  # by the number of the evaluation

    @property
    def run(self) -> Run:
        """After its last whole step."""
        return self._latest[0]

    def keep(self, run: Run, block: History) -> None:
        """Take the run after some more steps, and their entries."""
        self._blocks.append(block)
        self._latest = run, len(self._blocks)

    def replace_run(self, run: Run) -> None:
        """Take another run for the same steps."""
        self._latest = run, self._latest[1]

    def history(self) -> History:
        """That of all steps."""
        return jax.tree.map(_joined, *self._blocks[: self._latest[1]])

    def result(self, plan: Plan, ending: Status, *, is_lent: bool) -> Result:
        """That of the search, which has this `ending` unless it has one of its own."""
        run, history, outputs = self.run, self.history(), self.run.state.outputs
        run = run.replace(state=run.state.replace(outputs=None), latest=None)
        reached = 0 if ending == Status.ERROR else int(np.asarray(run.status))
        ended = run.replace(status=np.int32(reached or ending))
        needs_center = not is_lent or has_finalists(plan, run.state)
        bare = plan.for_any_limit().replace(functions={}, data=None)
        status, success, center = _conclude(bare, ended, needs_center=needs_center)
        state = for_user(run.state)
        batches = np.arange(1, len(history.best) + 1) * state.batches_per_generation
        nfev = state.evaluations_in(batches)
        state = state.replace(
            outputs=outputs and {k: freeze(value) for k, value in outputs.items()}
        )
        history = history.replace(nfev=nfev, is_noisy=plan.is_noisy)
        return Result.of(state, status, success, history, center)

    def answered(
        self, plan: Plan, result: Result, loader: Loader | None, caller: HostCaller
    ) -> Result:
        """The `result` of a noisy run with its answer, after any retest."""
        run, open_ended = self.run, plan.for_any_limit().replace(retest=plan.retest)
        bare = run.replace(state=run.state.replace(outputs=None), latest=None)
        genomes = _finalists(
            open_ended.replace(functions={}, data=None), bare, result.center_genome
        )
        draw = on_the_device(plan.for_any_limit(), run.state)
        if loader or plan.calls_host:
            draw = RoundByRound(plan.for_any_limit(), run.state, loader, self.errors, caller)
        batches = lambda: getattr(loader or plan.data, "count", None)
        found = answers.answered(open_ended, run, result, genomes, draw, batches)
        outputs = found.outputs and {name: freeze(each) for name, each in found.outputs.items()}
        return found.replace(outputs=outputs)


def for_user(state: State) -> State:
    """The state in JAX's arrays, or in NumPy's own while float64 is borrowed."""
    if precision.is_borrowed():
        return precision.for_user(state)
    is_in_jax = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
    return state if is_in_jax else jax.device_put(state)
