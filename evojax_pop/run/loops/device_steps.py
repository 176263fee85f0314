"""Advancing a run of JAX functions from Python, in compiled chunks."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.core.fronts import front
from evojax_pop.core.space import Space
from evojax_pop.run.driver import uninterrupted
from evojax_pop.run.loops import compiled_loop
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.results.result import History
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program

CHUNK_SECONDS = 0.4  # short enough for Ctrl-C and the progress bar, long enough to cost nothing
_MOST_STEPS, _MOST_HISTORY_BYTES = 16_384, 2**20

_run_while = {
    flag: Program(compiled_loop.run_in_space, "capacity", "trial_capacity", donates=flag)
    for flag in (False, True)
}


class DeviceStepper:
    """Runs steps on the device. A stage's program serves every length, so pauses change no bit."""

    def __init__(
        self,
        plan: Plan,
        empty: History,
        agree: Callable[[Any], Any] | None,
        donates: bool,
        space: Space | None,
        needs_second_stage: bool,
    ) -> None:
        """With `agree`, which gives all hosts one value, the chunks go by the clock."""
        self.needs_second_stage = needs_second_stage
        self.plan, self.agree, self.donates, self.space = plan, agree, donates, space
        self.keeps_trials = empty.trials is not None
        counted = empty.replace(trials=None) if plan.few_trials else empty
        entry_bytes = sum(
            math.prod(rows.shape[1:]) * rows.dtype.itemsize for rows in jax.tree.leaves(counted)
        )
        self.capacity = min(max(_MOST_HISTORY_BYTES // entry_bytes, 1), _MOST_STEPS)
        self.capacity = self._rounded(self.capacity, self.capacity)
        self.length = self._rounded(1, self.capacity) if agree else self.capacity

    def _rounded(self, steps: int, most: int) -> int:
        return min(max(steps // self.plan.check_every, 1) * self.plan.check_every, most)

    def prepare(self, run: Run) -> None:
        """Have the programs made that a new `run` will need, of which only the shapes are known."""
        first = self.plan.in_stage(0 if self.plan.algorithm.stage_count > 1 else None)
        self._program(first).compile_ahead(first, run, self.space, np.int32(0), **self._room)
        self._prepare_the_rest(first, run)

    def _prepare_the_rest(self, plan: Plan, run: Run) -> None:
        if plan.stage == 0 and self.needs_second_stage:
            second = self.plan.in_stage(1)
            self._program(second).compile_ahead(second, run, self.space, np.int32(0), **self._room)
        if run.state.archive is not None and not plan.seeks_an_answer:
            front.select.intricate.compile_ahead(run.state.archive, lanes=0)

    def _program(self, plan: Plan) -> Program:
        return plan.compiled(_run_while[self.donates])

    @property
    def _room(self) -> dict[str, Any]:
        return {"capacity": self.capacity, "trial_capacity": self.plan.few_trials}

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` steps of one stage and pass the outcome to `keep`."""
        started, before = time.monotonic(), run.steps
        plan, count = self.plan.in_stage(self.plan.stage_of(run)), min(self.length, most)
        given = without_space(run, self.space), self.space, np.int32(count)
        meanwhile = lambda _: self._prepare_the_rest(plan, given[0])
        with uninterrupted(self.donates):
            run, history = self._program(plan)(plan, *given, meanwhile=meanwhile, **self._room)
            run = with_space(run, self.space)
            done = run.steps - before
            history = to_host(history if self.keeps_trials else history.replace(trials=None))
            keep(run, jax.tree.map(lambda rows: rows[:done].copy(), history))
        if self.agree:
            fitting = int(done * CHUNK_SECONDS / (time.monotonic() - started + 1e-9))
            self.length = int(self.agree(self._rounded(min(fitting, 16 * count), self.capacity)))
