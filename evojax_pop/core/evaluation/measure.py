"""Measuring a state's candidates: the objective, the constraints, and the `Fitness` they make."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.constraint_values import KINDS, ConstraintValues, read
from evojax_pop.core.evaluation.host import host_aux, host_calls, parsing
from evojax_pop.core.evaluation.low_rank import members
from evojax_pop.core.evaluation.objective import Objective, scalar_values
from evojax_pop.core.evaluation.traced_calls import evaluate
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.perturbations import Perturbations, formed
from evojax_pop.core.state import State
from evojax_pop.support import jax_settings
from evojax_pop.support.tracing import is_traced

Functions = dict[str, Objective]  # the objective as "values", and the kinds of constraint


def in_order(functions: Functions) -> list[tuple[str, Objective]]:
    """The objective, the inequalities and the equalities; JAX sorts a dict the other way."""
    return sorted(functions.items(), reverse=True)


def host_inputs(state: State, function: Objective) -> tuple[Any, ...]:
    """What a host function needs of the candidates."""
    if isinstance(candidates := state.search.candidates, Perturbations):
        members.warn_if_all_are_formed(function.fun, candidates, None)
    genomes = formed(state.space, candidates)
    return host_calls.host_inputs(function, state.space, genomes, state.keys()[1])


def for_state(name: str, outputs: np.ndarray, dtype: Any, batches: Any) -> np.ndarray:
    """Outputs from Python in the precision of a state's values, after so many `batches`."""
    if outputs.dtype == dtype:
        return outputs
    if name == "values":
        return parsing.narrowed(outputs, dtype, int(batches) == 0)
    with np.errstate(over="ignore"):
        return outputs.astype(dtype)


def measure(
    state: State,
    functions: Functions,
    given: dict[str, Any],
    with_gradient: bool = False,
    active: Any = True,
) -> dict[str, Any]:
    """Complete `given`, the outputs known so far by name, by calling the other functions."""
    measured, dtype = dict(given), state.best.value.dtype
    for name, function in in_order(functions):
        if name in given:
            continue
        needs_gradient = with_gradient and name == "values"
        if function.host is None:
            measured[name], gradients = evaluate(
                function, state.space, state.search.candidates, state.keys()[1], needs_gradient
            )
            if needs_gradient:
                measured["gradients"] = gradients
            continue
        inputs = host_inputs(state, function)
        if is_traced(inputs, function, active):
            measured[name] = _called_back(state, name, function, inputs, active)
        else:
            outputs = host_calls.call_host(name, function, state.space, inputs)
            measured[name] = for_state(name, outputs, dtype, state.batches)
    if "values" not in given and functions["values"].has_aux:
        measured["values"], measured["aux"] = measured["values"]
    return measured


def _shape(state: State, kind: str) -> tuple[int, int]:
    return len(state.search.candidates), max(state.widths[KINDS.index(kind)], 1)


def blank_constraint_values(state: State, kind: str) -> ConstraintValues:
    """A placeholder for one point's reading of a host constraint."""
    shape, dtype = (1, _shape(state, kind)[1]), state.best.value.dtype
    reading = read(kind, np.full(shape, jax_settings.missing()), 0, shape, dtype, np)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), reading)


def _called_back(state: State, name: str, function: Objective, inputs: Any, active: Any) -> Any:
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
    return host_calls.call_back(
        name, function, state.space, inputs, active, (reduce, setting), blank
    )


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


def _without_constraints(state: State, values: Any, count: int) -> Fitness:
    dtype = state.best.value.dtype
    if state.archive is None:
        return Fitness(state.sign * scalar_values(values, count).astype(dtype))
    goals = state.archive.goals
    table = goals.signed(several_objectives.as_table(values, count, len(goals.signs)).astype(dtype))
    first = jnp.where(jnp.isfinite(table).all(axis=1), table[:, 0], jax_settings.missing())
    return Fitness(first, objectives=table)


def to_fitness(state: State, measured: dict[str, Any]) -> tuple[Fitness, Array | None]:
    """The `Fitness` and gradients to minimize, from what `measure` returned."""
    count, dtype = len(state.search.candidates), state.best.value.dtype
    fitness = _without_constraints(state, measured["values"], count)
    value = fitness.value
    gradients = measured.get("gradients")
    if gradients is not None:
        gradients = state.sign * gradients.astype(state.space.dtype)
    if state.constraints is None:
        return fitness, gradients
    readings = {kind: _reading(state, kind, measured) for kind in state.constraints.kinds}
    violation = sum((each.violation for each in readings.values()), jnp.zeros(count, dtype))
    violation = jnp.where(jnp.isnan(value) | jnp.isnan(violation), jnp.inf, violation)
    own = {kind: each.columns for kind, each in readings.items()}
    if "equality" in readings:
        own["tolerance"] = readings["equality"].tolerance
    unrelaxed = None if state.slack is None else violation
    return fitness.replace(violation=violation, unrelaxed=unrelaxed, **own), gradients
