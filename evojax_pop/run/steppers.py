"""Two ways to advance a run from Python: in compiled stretches, or calling host functions."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.core import generation, host, measure
from evojax_pop.run import loop
from evojax_pop.run.loop import Plan, Run
from evojax_pop.run.result import History
from evojax_pop.run.sharding import to_host

STRETCH_SECONDS = 0.4  # short enough for Ctrl-C and the progress bar, long enough to cost nothing
_MAX_STRETCH, _MAX_HISTORY_BYTES = 65_536, 2**24

_run_while = jax.jit(loop.run_while, static_argnames="capacity")


def empty_history(plan: Plan, run: Run) -> History:
    """A history of no generations."""
    points = run.state.search.candidates
    blank = run.state.best.replace(unrelaxed=run.state.slack).unevaluated(len(points))
    entry = jax.eval_shape(loop.entry, plan, run.state, points, blank)
    return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), entry)


class CompiledStepper:
    """Runs generations on the device. One program serves every length, so pauses change no bit."""

    def __init__(self, plan: Plan, empty: History, agree: Callable[[Any], Any]) -> None:
        entry_bytes = sum(math.prod(a.shape[1:]) * a.itemsize for a in jax.tree.leaves(empty))
        self.plan, self.agree, self.length = plan, agree, 1
        self.capacity = min(max(_MAX_HISTORY_BYTES // entry_bytes, 1), _MAX_STRETCH)

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` generations and pass the outcome to `keep`."""
        started, before = time.monotonic(), int(run.state.generation)
        count = min(self.length, most)
        run, history = _run_while(self.plan, run, np.int32(count), capacity=self.capacity)
        done = int(run.state.generation) - before
        keep(run, jax.tree.map(lambda rows: rows[:done].copy(), to_host(history)))
        fitting = int(count * STRETCH_SECONDS / (time.monotonic() - started + 1e-9))
        self.length = int(self.agree(min(max(fitting, 1), 16 * count, self.capacity)))


@functools.lru_cache(maxsize=32)
def _host_programs(structure: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
    """Programs over flat lists of leaves, which Python passes several times faster than trees."""

    def ask(plan: Plan, run: Run) -> dict[str, Any]:
        functions = measure.functions_to_call(run.state, plan.objective)
        return {name: measure.host_inputs(run.state, functions[name]) for name in names}

    def tell(fixed: list[Any], moving: list[Any], given: dict[str, Any]) -> tuple[Any, ...]:
        plan, run = jax.tree.unflatten(structure, [*fixed, *moving])
        measured = measure.measure(run.state, plan.objective, given, plan.algorithm.needs_gradient)
        state, fitness = generation.absorb(plan.algorithm, run.state, measured)
        observed, entry = loop.observe(plan, run, state, run.state.search.candidates, fitness)
        is_whole = state.batches % state.batches_per_generation == 0
        run = run.replace(state=state)
        run = jax.tree.map(lambda a, b: jax.numpy.where(is_whole, a, b), observed, run)
        return jax.tree.leaves(run), jax.tree.leaves(entry), run.status, ask(plan, run)

    return jax.jit(ask), jax.jit(tell)


class HostStepper:
    """Calls `on_host` functions straight from Python, so their exceptions are their own."""

    def __init__(self, plan: Plan, run: Run, empty: History) -> None:
        functions = measure.functions_to_call(run.state, plan.objective)
        self.functions = {name: f for name, f in functions.items() if f.host is not None}
        if "values" in self.functions:  # a new host function needs no new program
            plan = plan.replace(objective=plan.objective.without_function())
        self.plan, self.fixed = plan, jax.device_put(jax.tree.leaves(plan))
        self.ask, self.tell = _host_programs(jax.tree.structure((plan, run)), tuple(self.functions))
        self.space, self.entries = to_host(run.state.space), jax.tree.structure(empty)

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` generations and pass those that finished to `keep`, come what may."""
        deadline, rounds = time.monotonic() + STRETCH_SECONDS, run.state.batches_per_generation
        moving, structure = jax.tree.flatten(run)
        inputs, finished = self.ask(self.plan, run), (moving, 0)
        entries: list[Any] = []
        try:
            while True:
                for _ in range(rounds):
                    given = {
                        name: host.call_host(function, self.space, inputs[name])
                        for name, function in self.functions.items()
                    }
                    moving, entry, status, inputs = self.tell(self.fixed, moving, given)
                entries.append(entry)
                finished = moving, len(entries)
                if len(entries) == most or int(status) or time.monotonic() > deadline:
                    break
        finally:
            if finished[1]:
                columns = zip(*entries[: finished[1]], strict=True)
                stacked = (np.stack([np.asarray(row) for row in column]) for column in columns)
                keep(
                    jax.tree.unflatten(structure, finished[0]),
                    jax.tree.unflatten(self.entries, stacked),
                )
