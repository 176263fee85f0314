"""Evaluating given points again, after the search: in one program, or round by round in Python."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.evaluation import measure
from evojax_pop.core.evaluation.host.host_calls import HostCaller
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import Search, State
from evojax_pop.kernels import loops, random
from evojax_pop.run.data import Loader
from evojax_pop.run.loops.plan import Plan
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct

_STREAM = -2  # of the state's key, which a further step would not use


class Drawn(Struct):
    """The `Fitness` of each round and row, the last round's other outputs, and the rounds."""

    fitness: Any
    outputs: dict[str, Any]
    rounds: Any


NOTHING = Drawn(None, {}, 0)


# Takes the genomes, the number of rounds, the rounds that came before, and whether the rows of a
# round must have keys of their own.
Draw = Callable[[Array, int, int, bool], Drawn]


def _holding(state: State, genomes: Array, index: Any) -> State:
    key = random.key_words(random.fold(random.fold(state.key, _STREAM), index))
    return state.replace(search=Search(None, genomes), key=key)


def _with_own_keys(plan: Plan) -> Plan:
    fresh = {name: f.replace(noise=f.noise and "fresh") for name, f in plan.functions.items()}
    return plan.replace(functions=fresh)


def _one_round(plan: Plan, state: State, given: dict[str, Any], like: Any) -> tuple[Fitness, Any]:
    functions = {name: each.replace(devices=plan.devices) for name, each in plan.functions.items()}
    measured = measure.measure(state, functions, given)
    found = measure.to_fitness(state, measured)[0]
    alike = lambda new, old: lax.convert_element_type(new, old.dtype)
    outputs = {name: jax.tree.map(alike, measured[name], example) for name, example in like.items()}
    judged = found if plan.averages_constraints else found.plain()
    return judged.replace(unrelaxed=None), outputs


def _one_points_outputs(state: State) -> dict[str, Any]:
    if state.archive is None:
        return dict(state.outputs or {})
    aux = state.archive.kept.aux
    return {} if aux is None else {"aux": jax.tree.map(lambda leaf: leaf[0], aux)}


def in_a_scan(
    plan: Plan, state: State, genomes: Array, before: Any, rounds: int, has_own_keys: bool
) -> Drawn:
    """A `Draw` for traced code."""
    plan, like = _with_own_keys(plan) if has_own_keys else plan, _one_points_outputs(state)

    def one_round(_: Any, index: Array) -> tuple[Any, Fitness]:
        at_step = plan.at_step(state.generation + index)
        return _one_round(at_step, _holding(state, genomes, index), {}, like)[::-1]

    blank = jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], len(genomes), 0), like)
    outputs, fitness = loops.scan(one_round, blank, before + jnp.arange(rounds, dtype=jnp.int32))
    return Drawn(fitness, outputs, rounds)


_scan_program = Program(in_a_scan, "rounds", "has_own_keys")


def on_the_device(plan: Plan, state: State) -> Draw:
    """A `Draw` of JAX functions, for Python to call."""
    return lambda genomes, rounds, before, has_own_keys: _scan_program(
        plan, state, genomes, np.int32(before), rounds=rounds, has_own_keys=has_own_keys
    )


def _host_inputs(plan: Plan, state: State, genomes: Array, index: Array, names: Any) -> Any:
    return measure.for_the_host(_holding(state, genomes, index), plan.functions, names)


def _told_round(plan: Plan, state: State, genomes: Array, index: Array, given: Any) -> Any:
    return _one_round(plan, _holding(state, genomes, index), given, _one_points_outputs(state))


_ask, _tell = Program(_host_inputs, "names"), Program(_told_round)


class RoundByRound:
    """A `Draw` for host functions or a loader."""

    def __init__(
        self,
        plan: Plan,
        state: State,
        loader: Loader | None,
        errors: dict[int, str],
        caller: HostCaller,
    ) -> None:
        self.plan, self.loader, self.errors, self.caller = plan, loader, errors, caller
        self.steps, self.evaluations = int(state.generation), int(state.nfev)
        pairs = measure.in_calling_order(state, plan.functions)
        self.hosts = tuple(name for name, each in pairs if each.host)
        of_host = [*self.hosts, "aux_by_origin", *(["aux"] if "values" in self.hosts else [])]
        outputs = {
            name: kept for name, kept in (state.outputs or {}).items() if name not in of_host
        }
        self.state = state.replace(outputs=outputs or None, search=Search(None, state.best_genome))

    def __call__(self, genomes: Array, rounds: int, before: int, has_own_keys: bool) -> Drawn:
        plan = _with_own_keys(self.plan) if has_own_keys else self.plan
        found = []
        for index in range(before, before + rounds):
            own = (
                plan.with_batch(self.loader.at_or_again(self.steps + index))
                if self.loader
                else plan
            )
            fitness, outputs = self._round(own, genomes, index)
            found.append(fitness)
        return Drawn(jax.tree.map(lambda *rows: np.stack(rows), *found), outputs, len(found))

    def _round(self, plan: Plan, genomes: Array, index: int) -> tuple[Fitness, Any]:
        functions = {name: plan.functions[name] for name in self.hosts}
        bare = {name: function.without_function() for name, function in functions.items()}
        bare_plan, given, of_hosts = plan.replace(functions=plan.functions | bare), {}, {}
        if functions:
            inputs = _ask(bare_plan, self.state, genomes, index, names=self.hosts)
            given = self.caller.outputs(
                functions, inputs, int(self.state.batches), f"draw {index} "
            )
            self.errors |= {
                self.evaluations + row: text for row, text in self.caller.errors.items()
            }
            of_hosts = {name: given[name] for name in functions if name != "values"}
        if "values" in functions and functions["values"].has_aux:
            of_hosts["aux"] = Rows([self.caller.aux.get(row) for row in range(len(genomes))])
        self.evaluations += len(genomes)
        fitness, outputs = _tell(bare_plan, self.state, genomes, index, given)
        return fitness, outputs | of_hosts


class Rows:
    """Python values, one for each row, as one leaf of a pytree."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __getitem__(self, index: Any) -> Any:
        return self.items[int(index)]
