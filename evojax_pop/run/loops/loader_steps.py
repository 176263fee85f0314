"""Advancing a run of JAX functions on batches of data that Python reads."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.core.space import Space
from evojax_pop.kernels.packing import Packing
from evojax_pop.run.data import Loader
from evojax_pop.run.loops import compiled_loop, donation
from evojax_pop.run.loops.device_steps import STRETCH_SECONDS
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.results.result import History
from evojax_pop.run.sharding import to_host
from evojax_pop.support.programs import Program

_MANY_WEIGHTS = 2**22
_AHEAD = 1  # steps that the device may still be taking while Python reads the next batch


def _one_step(
    lent: tuple[Plan, Space | None], leaves: list[Any], batch: Any, structure: Any
) -> tuple[Any, ...]:
    """A step, unless the run has ended; whether it goes on; and its entry, in few arrays.

    The run goes in and out as its leaves, which spares Python building it for each step.
    """
    (plan, space), run = lent, jax.tree.unflatten(structure, leaves)
    run, entry = compiled_loop.run_in_space(plan.with_batch(batch), run, space, 1, capacity=1)
    packing = Packing.of(entry)
    return jax.tree.leaves(run), plan.goes_on(run), packing, packing.pack(entry)


_step = {flag: Program(_one_step, "structure", donates=flag) for flag in (False, True)}


class LoaderStepper:
    """Calls one program for each step, and learns a step late whether the run has ended."""

    def __init__(
        self,
        plan: Plan,
        empty: History,
        loader: Loader,
        agree: Callable[[Any], Any] | None,
        donates: bool,
        space: Space | None,
    ) -> None:
        """With `agree`, several hosts share the run and must pause at the same steps."""
        keeps_trials = empty.trials is not None
        self.plan = plan.with_batch(None).replace(keeps_trials=keeps_trials)
        self.loader, self.agree, self.donates, self.space = loader, agree, donates, space
        self.is_large = space is not None and space.size > _MANY_WEIGHTS

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` steps of one stage; those that finish go to `keep`, come what may."""
        deadline, before = time.monotonic() + STRETCH_SECONDS, run.steps
        step = _step[self.donates].bound((self.plan.in_stage(self.plan.stage_of(run)), self.space))
        flags: list[jax.Array] = []
        entries = []
        leaves, structure = jax.tree.flatten(without_space(run, self.space))
        with donation.uninterrupted(self.donates):
            try:
                for index in range(before, before + most):
                    if not self.loader.has(index):
                        break
                    batch = self.loader.at(index)
                    if self.is_large:  # each step under way holds its own temporary arrays
                        jax.block_until_ready(flags[-1:])
                    leaves, goes_on, packing, entry = step(leaves, batch, structure=structure)
                    flags.append(goes_on)
                    entries.append(entry)
                    if len(flags) > _AHEAD and not np.asarray(flags[-1 - _AHEAD]):
                        break
                    is_late = time.monotonic() > deadline
                    if self.agree(is_late) if self.agree else is_late:
                        break
            finally:
                run = with_space(jax.tree.unflatten(structure, leaves), self.space)
                if entries and not donation.is_used_up(run):
                    rows = [
                        packing.unpack_on_host(own)
                        for own in to_host(entries[: run.steps - before])
                    ]
                    keep(run, jax.tree.map(lambda *parts: np.concatenate(parts), *rows))
