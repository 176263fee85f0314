"""Two ways to advance a run from Python: in compiled stretches, or calling host functions."""

import collections
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import generation, host, measure
from evojax_pop.core.programs import Program
from evojax_pop.core.space import Space
from evojax_pop.core.struct import Struct, static
from evojax_pop.kernels.branching import select
from evojax_pop.run import donation, loop
from evojax_pop.run.loop import Plan, Run
from evojax_pop.run.result import History
from evojax_pop.run.sharding import to_host

STRETCH_SECONDS = 0.4  # short enough for Ctrl-C and the progress bar, long enough to cost nothing
_MAX_STRETCH, _MAX_HISTORY_BYTES = 65_536, 2**24

_run_while = {flag: Program(loop.run_while, "capacity", donates=flag) for flag in (False, True)}


def empty_history(plan: Plan, run: Run) -> History:
    """A history of no generations."""
    points = jnp.tile(run.state.search.candidates, (run.state.batches_per_generation, 1))
    blank = run.state.blank(len(points))
    entry = jax.eval_shape(functools.partial(loop.entry, plan), run.state, points, blank)
    return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), entry)


class CompiledStepper:
    """Runs generations on the device. One program serves every length, so pauses change no bit."""

    def __init__(
        self, plan: Plan, empty: History, agree: Callable[[Any], Any], donates: bool
    ) -> None:
        entry_bytes = sum(math.prod(a.shape[1:]) * a.itemsize for a in jax.tree.leaves(empty))
        self.plan, self.agree, self.length, self.donates = plan, agree, 1, donates
        self.capacity = min(max(_MAX_HISTORY_BYTES // entry_bytes, 1), _MAX_STRETCH)

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` generations and pass the outcome to `keep`."""
        started, before = time.monotonic(), int(run.state.generation)
        count = min(self.length, most)
        with donation.uninterrupted(self.donates):
            run_while = _run_while[self.donates]
            run, history = run_while(self.plan, run, np.int32(count), capacity=self.capacity)
            done = int(run.state.generation) - before
            keep(run, jax.tree.map(lambda rows: rows[:done].copy(), to_host(history)))
        fitting = int(count * STRETCH_SECONDS / (time.monotonic() - started + 1e-9))
        self.length = int(self.agree(min(max(fitting, 1), 16 * count, self.capacity)))


class _HostPlan(Struct):
    """A plan without the host functions of these `names`, so that new ones need no new program."""

    plan: Plan
    names: tuple[str, ...] = static()
    structure: Any = static()  # of the run, whose leaves Python passes faster than the tree


def _inputs(own: _HostPlan, run: Run) -> dict[str, Any]:
    return {name: measure.host_inputs(run.state, own.plan.functions[name]) for name in own.names}


def _told(own: _HostPlan, leaves: list[Any], given: dict[str, Any]) -> tuple[Any, ...]:
    plan, run = own.plan, jax.tree.unflatten(own.structure, leaves)
    measured = measure.measure(run.state, plan.functions, given, plan.algorithm.needs_gradient)
    state, fitness = generation.absorb(plan.algorithm, run.state, measured)
    observed, entry = loop.observe(plan, run, state, run.state.search.candidates, fitness)
    is_whole = state.batches % state.batches_per_generation == 0
    index, is_record = run.state.record_in(fitness)
    run = select(is_whole, observed, run.replace(state=state))
    return (
        jax.tree.leaves(run),
        *map(jax.tree.leaves, (entry.replace(trials=None), entry.trials)),
        jnp.stack([run.status, jnp.where(is_record, index, -1).astype(run.status.dtype)]),
        _inputs(own, run),
    )


_ask, _tell = Program(_inputs), {flag: Program(_told, donates=flag) for flag in (False, True)}


def _with_outputs(run: Run, outputs: dict[str, Any]) -> Run:
    return run.replace(state=run.state.replace(outputs=outputs or None))


class HostStepper:
    """Calls `on_host` functions straight from Python, so their exceptions are their own."""

    def __init__(
        self,
        plan: Plan,
        space: Space,
        run: Run,
        empty: History,
        errors: dict[int, str],
        donates: bool,
    ) -> None:
        self.errors = errors  # by the number of the evaluation
        self.functions = {name: f for name, f in measure.in_order(plan.functions) if f.host}
        self.kept_names = [name for name in self.functions if name != "values"]
        self.kept_names += ["aux"] * (
            plan.functions["values"].has_aux and "values" in self.functions
        )
        bare = {name: function.without_function() for name, function in self.functions.items()}
        plan = plan.replace(functions=plan.functions | bare)
        self.plan = _HostPlan(plan, tuple(bare), jax.tree.structure(self._apart(run)[0]))
        self.fixed, structure = jax.tree.flatten(jax.device_put(self.plan))
        # A failure in a step of several batches takes the run back to that step's start.
        self.donates = donates and run.state.batches_per_generation == 1
        self.tell = _tell[self.donates].of(structure)
        self.space, self.entries = space, jax.tree.structure(empty)

    def _apart(self, run: Run) -> tuple[Run, dict[str, Any]]:
        """The run for the program, and the best point's host outputs, whose shapes may vary."""
        outputs = dict(run.state.outputs or {})
        own = {name: outputs.pop(name) for name in self.kept_names if name in outputs}
        return _with_outputs(run, outputs), own

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` generations and pass those that finished to `keep`, come what may."""
        deadline, rounds = time.monotonic() + STRETCH_SECONDS, run.state.batches_per_generation
        run, kept = self._apart(run)
        moving, structure = jax.tree.flatten(run)
        inputs, finished = _ask(self.plan, run), (moving, 0, kept)
        dtype, batches = run.state.best.value.dtype, int(run.state.batches)
        entries: list[Any] = []
        trials: list[Any] = []
        status, is_late = 0, lambda: time.monotonic() > deadline
        try:
            while not entries or trials or not (len(entries) == most or status or is_late()):
                given, aux = self._outputs(inputs, dtype, batches)
                with donation.uninterrupted(self.donates):
                    moving, entry, batch, news, inputs = self.tell(self.fixed, moving, given)
                    status, record = np.asarray(news)
                    if record >= 0:
                        rows = given | {"aux": aux}
                        kept = {name: rows[name][record] for name in self.kept_names}
                    trials.append(batch)
                    batches += 1
                    if len(trials) == rounds:  # they are the last leaves of a history
                        entries.append([*entry, *map(np.concatenate, zip(*trials, strict=True))])
                        finished, trials = (moving, len(entries), kept), []
        finally:
            if finished[1]:
                columns = zip(*entries[: finished[1]], strict=True)
                stacked = (np.stack([np.asarray(row) for row in column]) for column in columns)
                run = jax.tree.unflatten(structure, finished[0])
                keep(
                    _with_outputs(run, (run.state.outputs or {}) | finished[2]),
                    jax.tree.unflatten(self.entries, stacked),
                )

    def _outputs(self, inputs: dict[str, Any], dtype: Any, batches: int) -> tuple[Any, Any]:
        """What each function returned, and each point's aux, which is None if its trial failed."""
        given: dict[str, Any] = {}
        aux: dict[int, Any] = collections.defaultdict(lambda: None)
        for name, function in self.functions.items():
            caught: dict[int, str] = {}
            outputs = host.call_host(name, function, self.space, inputs[name], caught, aux)
            for index, text in caught.items():
                self.errors.setdefault(batches * len(outputs) + index, text)
            given[name] = measure.for_state(name, outputs, dtype, batches)
        return given, aux
