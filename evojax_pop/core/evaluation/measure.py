"""Measuring a state's candidates: the objective, the constraints, and the `Fitness` they make."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.constraint_values import KINDS, ConstraintValues, passing, read
from evojax_pop.core.evaluation.host import host_aux, host_calls
from evojax_pop.core.evaluation.host.host_calls import HostCaller, for_state, has_values
from evojax_pop.core.evaluation.low_rank import interpreter
from evojax_pop.core.evaluation.objective import Objective, scalar_values
from evojax_pop.core.evaluation.traced_calls import evaluate, of_aux
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import State
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support import jax_settings
from evojax_pop.support.tracing import is_traced

Functions = dict[str, Objective]  # the objective as "values", and the kinds of constraint


def in_order(functions: Functions) -> list[tuple[str, Objective]]:
    """The objective, the inequalities and the equalities; JAX sorts a dict the other way."""
    return sorted(functions.items(), reverse=True)


def in_calling_order(state: State, functions: Functions) -> list[tuple[str, Objective]]:
    """`in_order`, but with the objective last if the constraints go first."""
    is_last = lambda pair: pair[0] == "values" and getattr(state.constraints, "first", False)
    return sorted(in_order(functions), key=is_last)


def of_the_point(functions: Functions) -> Functions:
    """The functions, each of which can be called by itself: one of an aux calls the objective."""
    link = lambda function: (
        function.replace(source=functions["values"]) if function.reads_aux else function
    )
    return {name: link(function) for name, function in functions.items()}


def host_inputs(state: State, function: Objective) -> tuple[Any, ...]:
    """What a host function needs of the candidates."""
    if not (batch := state.search.batch).are_stored:
        interpreter.warn_if_all_are_formed(function.fun, state.search.candidates, None)
    genomes = batch.formed(state.space)
    return host_calls.host_inputs(function, state.space, genomes, state.keys()[1])


def for_the_host(state: State, functions: Functions, names: tuple[str, ...]) -> dict[str, Any]:
    """The inputs of the functions of these `names`, and the outputs of any that go before them."""
    found = {name: host_inputs(state, functions[name]) for name in names}
    if "values" in names and getattr(state.constraints, "first", False):
        found |= measure(state, {k: f for k, f in functions.items() if k not in names}, {})
    return found


def measure(
    state: State,
    functions: Functions,
    given: dict[str, Any],
    with_gradient: bool = False,
    active: Any = True,
) -> dict[str, Any]:
    """Complete `given`, the outputs known so far by name, by calling the other functions."""
    measured, dtype = dict(given), state.best.value.dtype
    caller = HostCaller(state, state.space)
    for name, function in in_calling_order(state, functions):
        if name in given:
            continue
        is_wanted = passing(state.constraints, measured, dtype, jnp) if name == "values" else None
        if function.host is None and function.reads_aux:
            found = of_aux(function, measured["aux"])
        elif function.host is None:
            needs_gradient = with_gradient and name == "values"
            found, gradients = _evaluated(state, function, needs_gradient, is_wanted)
            measured |= {"gradients": gradients} if needs_gradient else {}
        elif is_traced(inputs := host_inputs(state, function), function, active, is_wanted):
            if function.reads_aux:
                inputs, is_wanted = measured["aux"], has_values(measured["values"], jnp)
            found = _called_back(state, name, function, (inputs, is_wanted), active)
        else:
            measured[name] = caller.of_one(name, function, inputs, measured, state.batches)
            if function.has_aux:
                measured["aux"] = [caller.aux.get(row) for row in range(len(measured[name]))]
            continue
        if function.has_aux:
            found, measured["aux"] = found
        measured[name] = found
    return measured


def _evaluated(state: State, function: Objective, with_gradient: bool, is_wanted: Any) -> Any:
    """`evaluate`. No row can be left out of a batch, so an unwanted one gets a wanted point."""
    space, key = state.space, state.keys()[1]
    if is_wanted is None:
        return evaluate(function, space, state.search.candidates, key, with_gradient)
    genomes = state.search.batch.formed(space)
    stand_in = jnp.where(is_wanted.any(), genomes[jnp.argmax(is_wanted)], state.best_row)
    genomes = select(is_wanted, genomes, stand_in[None])
    found = if_any(is_wanted, lambda: evaluate(function, space, genomes, key, with_gradient))
    return select(is_wanted, found, jax.tree.map(jnp.zeros_like, found))


def if_any(flags: Array, compute: Callable[[], Any]) -> Any:
    """`compute()`, or zeros without calling it if no flag is set."""
    compute = jax.jit(compute)  # so that it is traced once
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))
    return rarely(flags.any(), lambda _: compute(), zeros)


def _shape(state: State, kind: str) -> tuple[int, int]:
    return len(state.search.candidates), max(state.widths[KINDS.index(kind)], 1)


def blank_constraint_values(state: State, kind: str) -> ConstraintValues:
    """A placeholder for one point's reading of a host constraint."""
    shape, dtype = (1, _shape(state, kind)[1]), state.best.value.dtype
    reading = read(kind, np.full(shape, jax_settings.missing()), 0, shape, dtype, np)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), reading)


def _called_back(state: State, name: str, function: Objective, rows: Any, active: Any) -> Any:
    """A host function's outputs in traced code, which must know their shape beforehand."""
    dtype = jnp.result_type(float)
    if name == "values":
        reduce: Any = lambda outputs, batches: for_state(name, outputs, dtype, batches)
        blank: Any
        columns = (function.width,) if function.width else ()
        blank = np.full((len(state.search.candidates), *columns), np.nan, dtype)
        setting = state.batches
        blank = (blank, host_aux.blank(function, len(blank))) if function.has_aux else blank
    else:
        assert state.constraints is not None
        shape, setting = _shape(state, name), jnp.asarray(state.constraints.tolerance)
        reduce = lambda outputs, tolerance: read(name, outputs, tolerance, shape, dtype, np)
        blank = reduce(np.full(shape, np.nan), 0)
    return host_calls.call_back(name, function, state.space, rows, active, (reduce, setting), blank)


def _reading(state: State, kind: str, measured: dict[str, Any]) -> ConstraintValues:
    if kind not in measured:
        raise ValueError(
            f"Constraints({kind}=True) leaves the evaluation to you: pass "
            f"tell(state, fitness, {kind}=values), or give Constraints a function."
        )
    if isinstance(measured[kind], ConstraintValues):
        return measured[kind]
    assert state.constraints is not None
    shape, dtype = _shape(state, kind), state.best.value.dtype
    return read(kind, measured[kind], state.constraints.tolerance, shape, dtype)


def fitness_of(state: State, values: Any, count: int) -> Fitness:
    """That of so many of the objective's values, without any constraints."""
    dtype = state.best.value.dtype
    if state.archive is None:
        return Fitness(state.sign * scalar_values(values, count).astype(dtype))
    goals = state.archive.goals
    table = goals.signed(several_objectives.as_table(values, count, len(goals.signs)).astype(dtype))
    first = jnp.where(jnp.isfinite(table).all(axis=1), table[:, 0], jax_settings.missing())
    return Fitness(first, objectives=table)


def _missing_like(values: Array) -> Array:
    return jnp.full_like(values, jax_settings.missing())


def to_fitness(state: State, measured: dict[str, Any]) -> tuple[Fitness, Array | None]:
    """The `Fitness` and gradients to minimize, from what `measure` returned."""
    count, dtype = len(state.search.candidates), state.best.value.dtype
    fitness = fitness_of(state, measured["values"], count)
    value = fitness.value
    gradients = measured.get("gradients")
    if gradients is not None:
        gradients = state.sign * gradients.astype(state.space.dtype)
    if state.constraints is None:
        return fitness, gradients
    readings = {kind: _reading(state, kind, measured) for kind in state.constraints.kinds}
    violation = sum((each.violation for each in readings.values()), jnp.zeros(count, dtype))
    columns, has_failed = {kind: each.columns for kind, each in readings.items()}, jnp.isnan(value)
    if state.constraints.first:
        columns["skipped"] = is_skipped = violation != 0
        fitness = select(is_skipped, jax.tree.map(_missing_like, fitness), fitness)
        has_failed &= ~is_skipped
    violation = jnp.where(has_failed | jnp.isnan(violation), jnp.inf, violation)
    if "equality" in readings:
        columns["tolerance"] = readings["equality"].tolerance
    unrelaxed = None if state.slack is None else violation
    return fitness.replace(violation=violation, unrelaxed=unrelaxed, **columns), gradients
