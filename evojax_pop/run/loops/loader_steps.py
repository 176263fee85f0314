"""Advancing a run of JAX functions on batches of data that Python reads."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.space import Space
from evojax_pop.kernels.buffers import Packing, is_small
from evojax_pop.run.data import Loader, bytes_in
from evojax_pop.run.driver import is_used_up, uninterrupted
from evojax_pop.run.loops import compiled_loop
from evojax_pop.run.loops.device_steps import CHUNK_SECONDS
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.results.result import History
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program

_MANY_WEIGHTS = 2**22
_MOST_AHEAD, _MOST_BYTES_AHEAD = 64, 2**26  # of the batches that Python reads between two waits


def _one_step(
    lent: tuple[Plan, Space | None], leaves: list[Any], batch: Any, structure: Any
) -> tuple[Any, ...]:
    """A step, unless the run has ended; whether it goes on; and its entry, in few arrays.

    The run goes in and out as its leaves, which spares Python building it for each step.
    """
    (plan, space), run = lent, jax.tree.unflatten(structure, leaves)
    run, entry = compiled_loop.run_in_space(plan.with_batch(batch), run, space, 1, capacity=1)
    packing = Packing.of(entry)
    marker = jax.tree.map(lambda _: None, run.state.best_genome)  # of any `meshes.Weights`
    return jax.tree.leaves(run), plan.goes_on(run), packing, packing.pack(entry), marker


_step = {flag: Program(_one_step, "structure", donates=flag) for flag in (False, True)}
_stacked = Program(
    lambda entries: jax.tree.map(lambda *leaves: jnp.stack(leaves), *entries)
).short_lived


class LoaderStepper:
    """Calls one program for each step, and looks only now and then whether the run has ended."""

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

    def _ahead(self, steps: int, batch: Any, seconds: float) -> int:
        """The steps until the next look, if those since the last one took `seconds`."""
        fitting = int(self.loader.ahead * min(CHUNK_SECONDS / (seconds + 1e-9), 2))
        most = min(_MOST_AHEAD, _MOST_BYTES_AHEAD // max(bytes_in(batch), 1), fitting)
        if self.plan.target is not None or self.plan.stop is not None:
            most = min(most, steps // 4)  # or it would read far past the end
        return max(most, 1)

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` steps of one stage; those that finish go to `keep`, come what may."""
        deadline, before = time.monotonic() + CHUNK_SECONDS, run.steps
        step = _step[self.donates].bound((self.plan.in_stage(self.plan.stage_of(run)), self.space))
        flags: list[jax.Array] = []
        entries, next_look, looked = [], 0, time.monotonic()
        leaves, structure = jax.tree.flatten(without_space(run, self.space))
        with uninterrupted(self.donates):
            try:
                for index in range(before, before + most):
                    if not self.loader.has(index):
                        break
                    batch = self.loader.at(index)
                    if self.is_large:  # each step under way holds its own temporary arrays
                        jax.block_until_ready(flags[-1:])
                    leaves, goes_on, packing, entry, _ = step(leaves, batch, structure=structure)
                    flags.append(goes_on)
                    entries.append(entry)
                    if index >= next_look:
                        # At the step before, so that the device has work in the meantime.
                        if len(flags) > 1 and not np.asarray(flags[-2]):
                            break
                        ahead = self._ahead(index, batch, time.monotonic() - looked)
                        self.loader.ahead = min(ahead, most)
                        looked = time.monotonic()
                        next_look = index + self.loader.ahead
                    is_late = time.monotonic() > deadline
                    if self.agree(is_late) if self.agree else is_late:
                        break
            finally:
                run = with_space(jax.tree.unflatten(structure, leaves), self.space)
                if entries and not is_used_up(run) and run.steps > before:
                    keep(run, _history(packing, entries[: run.steps - before]))


def _history(packing: Packing, entries: list[Any]) -> History:
    """The entries as one. Small ones are fetched many at a time."""
    size = _MOST_AHEAD if len(entries) > 2 and is_small(entries[:1] * _MOST_AHEAD) else 1
    rows: list[History] = []
    for start in range(0, len(entries), size):
        group = entries[start : start + size]
        if size > 1:
            stacks = to_host(_stacked(group + group[-1:] * (size - len(group))))
            group = [[part[index] for part in stacks] for index in range(len(group))]
        rows += map(packing.unpack_on_host, to_host(group))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
