"""Advancing a run that calls host functions: one compiled call between their batches."""

import collections
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import generation
from evojax_pop.core.evaluation import measure, several_objectives
from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache
from evojax_pop.core.evaluation.host.host_calls import Called, HostCaller, call_host
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.buffers import Packing, packed_step
from evojax_pop.run.data import Loader
from evojax_pop.run.driver import Restarting, uninterrupted
from evojax_pop.run.loops import steps
from evojax_pop.run.loops.device_steps import CHUNK_SECONDS
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.results.result import History
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, static

_SLOW_BATCH = 0.25  # seconds, beside which it pays to compile what a run could do without


class _HostPlan(Struct):
    """A plan without the host functions of these `names`, so that new ones need no new program."""

    plan: Plan
    names: tuple[str, ...] = static()
    packing: Packing = static()  # of the run
    only_gathers: bool = static(False)


def _inputs(host_plan: _HostPlan, run: Run) -> dict[str, Any]:
    return measure.for_the_host(run.state, host_plan.plan.functions, host_plan.names)


def _first_inputs(host_plan: _HostPlan, buffers: list[Any]) -> dict[str, Any]:
    return _inputs(host_plan, host_plan.packing.unpack(buffers))


def _packed(tree: Any) -> tuple[Packing, list[Any]]:
    packing = Packing.of(tree)
    return packing, packing.pack(tree)


def _told(host_plan: _HostPlan, buffers: list[Any], given: dict[str, Any]) -> tuple[Any, ...]:
    """The run after a batch, what Python needs for the next one, and the entry in the history."""
    true = host_plan.packing.unpack(buffers).state.batches >= 0
    step = lambda run: _absorbed(host_plan, run, given)
    buffers, other, (signals, entry) = packed_step(step, host_plan.packing, buffers, true)
    inputs = _inputs(host_plan, (other or host_plan.packing).unpack(buffers))
    return buffers, other, _packed((signals, inputs)), entry


def _absorbed(host_plan: _HostPlan, run: Run, given: dict[str, Any]) -> tuple[Run, Any]:
    plan = host_plan.plan
    if "batch" in (given := dict(given)):  # of data, for a JAX objective with host constraints
        plan = plan.with_batch(given.pop("batch"))
    measured = measure.measure(run.state, plan.functions, given, plan.algorithm.needs_gradient)
    state, fitness = generation.absorb(
        plan.algorithm, run.learner(plan.algorithm), measured, only_gathers=host_plan.only_gathers
    )
    evaluated = generation.Evaluated(run.state.search.candidates, fitness, measured.get("aux"))
    observed, entry = steps.observe(plan, run, state, evaluated)
    index, is_record = run.state.record_in(fitness)
    if state.batches_per_generation > 1:
        is_whole = state.batches % state.batches_per_generation == 0
        observed = select(
            is_whole,
            observed,
            run.replace(state=state.replace(prices=None), latest=observed.latest),
        )
    signals = jnp.stack([~plan.goes_on(observed), jnp.where(is_record, index, -1)]).astype(
        jnp.int32
    )
    leaves = [jax.tree.leaves(part) for part in (entry.replace(trials=None), entry.trials)]
    return observed, (signals, _packed(leaves))


_ask = Program(_first_inputs)
_tell = {flag: Program(_told, donates=flag) for flag in (False, True)}


def _with_outputs(run: Run, outputs: dict[str, Any]) -> Run:
    return run.replace(state=run.state.replace(outputs=outputs or None))


class HostStepper:
    """Calls `on_host` functions straight from Python, so their exceptions are their own."""

    def __init__(
        self,
        plan: Plan,
        caller: HostCaller,
        run: Run,
        empty: History,
        errors: dict[int, str],
        donates: bool,
        loader: Loader | None,
    ) -> None:
        self.caller, self.loader = caller, loader
        self.errors = errors  # by the number of the evaluation
        pairs = measure.in_calling_order(run.state, plan.functions)
        self.functions = {name: function for name, function in pairs if function.host}
        self.kept_names = [name for name in self.functions if name != "values"]
        if plan.functions["values"].has_aux and "values" in self.functions:
            self.kept_names += ["aux" if run.state.archive is None else "aux_by_origin"]
        bare = {name: function.without_function() for name, function in self.functions.items()}
        self.plan = plan.replace(functions=plan.functions | bare)
        self.entries = jax.tree.structure(empty)
        self.packing = Packing.of(self._apart(run)[0])
        self.rounds = run.state.batches_per_generation
        count = self.rounds * len(run.state.search.candidates)
        self.latest_aux: collections.deque[Any] = collections.deque(maxlen=count)  # of each point
        # A failure in a step of several batches takes the run back to that step's start.
        self.donates = donates and self.rounds == 1
        self._tellers: dict[int | None, Callable[..., Any]] = {}
        self._has_ended = threading.Event()  # the first batch
        self._latest: tuple[Run | None, list[Any], Any] = None, [], None

    def _apart(self, run: Run) -> tuple[Run, dict[str, Any]]:
        """The run for the program, and the best point's host outputs, whose shapes may vary."""
        outputs = dict(run.state.outputs or {})
        of_host = {name: outputs.pop(name) for name in self.kept_names if name in outputs}
        return _with_outputs(run, outputs), of_host

    def _host_plan(self, stage: int | None) -> _HostPlan:
        return _HostPlan(self.plan.in_stage(stage), tuple(self.functions), self.packing)

    def _program(self, host_plan: _HostPlan) -> Program:
        program, plan = _tell[self.donates], host_plan.plan
        has_a_model = plan.algorithm.keeps_trials and self._is_all_on_host
        return program.intricate if has_a_model else plan.compiled(program)

    @property
    def _is_all_on_host(self) -> bool:
        """Otherwise the programs hold code of the user's."""
        return len(self.functions) == len(self.plan.functions)

    def _prepare(self, host_plan: _HostPlan, *args: Any, **options: Any) -> None:
        """Have a program made while trials run."""
        if self._is_all_on_host:
            self._program(host_plan).trace_ahead(host_plan, *args, **options)

    def _gatherer(self, stage: int | None, buffers: list[Any]) -> _HostPlan | None:
        """For a step that only gathers, a plan with the same result that compiles far sooner."""
        search = self.packing.unpack_on_host(buffers).state.search
        host_plan = self._host_plan(stage).replace(only_gathers=True)
        return host_plan if host_plan.plan.algorithm.is_gathering(search) else None

    def _during_the_first_batch(self, stage: int | None, buffers: list[Any], values: Any) -> None:
        given, has_ended = {"values": values}, self._has_ended
        if gatherer := self._gatherer(stage, buffers):
            self._prepare(gatherer, buffers, given, when=lambda: not has_ended.wait(_SLOW_BATCH))
        else:
            self._prepare(self._host_plan(stage), buffers, given)

    def _told(self, stage: int | None, is_slow: bool, *args: Any) -> Any:
        """`_told` by the program of this stage. After a slow batch, others are made meanwhile."""
        if stage in self._tellers:
            if stage == 0 and is_slow:
                for later in range(1, self.plan.algorithm.stage_count):
                    self._prepare(self._host_plan(later), *args)
            return self._tellers[stage](*args)
        host_plan = self._host_plan(stage)
        program = self._program(host_plan)
        may_gather = is_slow and self._is_all_on_host and not program.is_ready(host_plan)
        if may_gather and (gatherer := self._gatherer(stage, args[0])):
            buffers, *news = self._program(gatherer)(gatherer, *args)
            self._prepare(host_plan, buffers, *args[1:])
            return buffers, *news
        self._tellers[stage] = program.bound(host_plan)
        return self._tellers[stage](*args)

    def _taken_up(self, run: Run) -> tuple[list[Any], Any]:
        """The run's buffers, and what the host functions need of its candidates."""
        if self._latest[0] is run:
            return self._latest[1:]
        if not self.packing.suits(bare := self._apart(run)[0]):  # a point has been injected
            self.packing, self._tellers = Packing.of(bare), {}
        buffers = self.packing.pack(bare, np)
        return buffers, _ask(self._host_plan(None), buffers)

    def advance(self, run: Run, most: int, keep: Callable[[Run, History], None]) -> None:
        """Run at most `most` steps of one stage; those that finish go to `keep`, come what may."""
        deadline, stage = time.monotonic() + CHUNK_SECONDS, self.plan.stage_of(run)
        (buffers, inputs), kept = self._taken_up(run), self._apart(run)[1]
        finished, batches = (self.packing, buffers, inputs, 0, kept), run.steps * self.rounds
        entries: list[Any] = []  # one for each batch, packed
        by_origin = list(kept.get("aux_by_origin", []))
        # Other outputs have shapes that only the first trial shows.
        has_only_values = list(self.functions) == ["values"] and run.state.archive is None
        if has_only_values and not self._has_ended.is_set():
            values = np.zeros(len(run.state.search.candidates), run.state.best.value.dtype)
            self._during_the_first_batch(stage, buffers, values)
        try:
            while self.loader is None or self.loader.has(batches // self.rounds):
                started = time.monotonic()
                given, aux = self._outputs(inputs, batches)
                self._has_ended.set()
                is_slow = time.monotonic() - started > _SLOW_BATCH
                with uninterrupted(self.donates):
                    told = self._told(stage, is_slow, buffers, given)
                    buffers, other, (news_packing, news), entry = told
                    if other is not None:  # the algorithm has changed its memory's form
                        self.packing, self._tellers = other, {}
                    signals, inputs = news_packing.unpack_on_host(news)
                    must_pause, record = signals.tolist()
                    if record >= 0:
                        best = {name: given[name][record] for name in self.functions}
                        best["aux"] = aux.get(record)
                        kept = kept | {name: best[name] for name in self.kept_names if name in best}
                    if "aux_by_origin" in self.kept_names:
                        by_origin += [((batches, row), value) for row, value in aux.items()]
                    entries.append(entry)
                    batches += 1
                    if batches % self.rounds:
                        continue
                    finished = self.packing, buffers, inputs, len(entries), kept
                if must_pause or len(entries) == most * self.rounds or time.monotonic() > deadline:
                    return
        finally:
            self._has_ended.set()
            packing, buffers, inputs, count, kept = finished
            if count:
                run = packing.unpack_on_host(buffers)
                if "aux_by_origin" in self.kept_names:
                    kept = kept | {"aux_by_origin": _still_archived(by_origin, run)}
                run = _with_outputs(run, (run.state.outputs or {}) | kept)
                self._latest = run, buffers, inputs
                keep(run, self._history(entries[:count]))

    def _history(self, entries: list[Any]) -> History:
        """A step has the entry of its last batch, and the trials of all its batches."""
        columns = zip(*(parts for _, parts in entries), strict=True)
        fields, trials = entries[0][0].unpack(list(map(_stacked, columns)))
        count = len(entries) // self.rounds
        fields = [rows[self.rounds - 1 :: self.rounds] for rows in fields]
        trials = [
            rows.reshape(count, self.rounds * rows.shape[1], *rows.shape[2:]) for rows in trials
        ]
        return jax.tree.unflatten(self.entries, fields + trials)  # the trials are its last leaves

    def _outputs(self, inputs: dict[str, Any], batches: int) -> tuple[Any, Any]:
        """What each function returned, and the aux of each point whose trial did not fail."""
        given: dict[str, Any] = {}
        functions = dict(self.functions)
        if self.loader is not None:
            batch = self.loader.at(batches // self.rounds)
            if "values" in functions:
                functions["values"] = functions["values"].with_batch(batch)
            else:
                given["batch"] = batch
        given |= self.caller.outputs(functions, inputs, batches)
        for row, text in self.caller.errors.items():
            first = self.caller.offset + batches * len(given[next(iter(functions))])
            self.errors[first + row] = text
        if "values" in functions and functions["values"].has_aux:
            self.latest_aux.extend(map(self.caller.aux.get, range(len(given["values"]))))
        return given, self.caller.aux


def _still_archived(by_origin: list[Any], run: Run) -> list[Any]:
    assert run.state.archive is not None
    parts = filter(None, (run.state.archive.kept, run.state.archive.recent))
    origins = {tuple(row) for part in parts for row in np.asarray(part.origins).tolist()}
    return [pair for pair in by_origin if pair[0] in origins]


def _stacked(rows: tuple[Any, ...]) -> Any:
    return jnp.stack(rows) if precision.is_key(rows[0]) else np.array(list(map(np.asarray, rows)))


class WrongCount(Restarting):
    """The run began with the wrong number of objectives, and must begin again."""


class ObjectiveCounter:
    """Calls host functions until the first trial that does not fail has shown its number of values.

    Until then the run assumes two, and the `cache` keeps all calls for a second beginning.
    """

    def __init__(self, cache: EvaluationCache) -> None:
        self.count: int | None = None
        self._cache = cache
        cache.goes_by_points = cache.keeps_all = True

    def __call__(self, name: str, function: Objective, *others: Any) -> Called:
        """See `call_host`."""
        if self.count or name != "values":
            return call_host(name, function, *others)
        found = call_host(name, function.replace(width=several_objectives.UNKNOWN), *others)
        if found.outputs.shape[1] > 1:
            self.count = found.outputs.shape[1]
            self._cache.keeps_all = False
            if self.count != function.width:
                raise WrongCount
        return found._replace(outputs=found.outputs * np.ones(function.width or 1))
