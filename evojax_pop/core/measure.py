"""Measuring a state's candidates: the objective, the constraints, and the `Fitness` they make."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import host, returned
from evojax_pop.core.constraints import excess
from evojax_pop.core.objective import Objective, evaluate, scalar_values
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.state import State
from evojax_pop.core.struct import is_traced

Functions = dict[str, Objective]  # the objective as "values", and the kinds of constraint


def in_order(functions: Functions) -> list[tuple[str, Objective]]:
    """The objective, the inequalities and the equalities; JAX sorts a dict the other way."""
    return sorted(functions.items(), reverse=True)


def host_inputs(state: State, function: Objective) -> tuple[Any, ...]:
    """What a host function needs of the candidates."""
    return host.host_inputs(function, state.space, state.search.candidates, state.keys()[1])


def for_state(name: str, outputs: np.ndarray, dtype: Any, batches: Any) -> np.ndarray:
    """Outputs from Python in the precision of a state's values, after so many `batches`."""
    if outputs.dtype == dtype:
        return outputs
    if name == "values":
        return returned.narrowed(outputs, dtype, int(batches) == 0)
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
            reduce = functools.partial(_one_number_each, name, dtype)
            setting = state.batches, state.constraints and state.constraints.tolerance
            measured[name] = host.call_back(
                name, function, state.space, inputs, active, reduce, setting
            )
        else:
            outputs = host.call_host(name, function, state.space, inputs)
            measured[name] = for_state(name, outputs, dtype, state.batches)
    return measured


def _one_number_each(name: str, dtype: Any, outputs: np.ndarray, setting: Any) -> np.ndarray:
    """Reduce host outputs, whose shape tracing cannot know, to a number with the same meaning."""
    batches, tolerance = setting
    if name == "values":
        return for_state(name, outputs, dtype, batches)
    return excess(name, outputs, tolerance, np) + (tolerance if name == "equality" else 0)


def to_fitness(state: State, measured: dict[str, Any]) -> tuple[Fitness, Array | None]:
    """The `Fitness` and gradients to minimize, from what `measure` returned."""
    count, dtype = len(state.search.candidates), state.best.value.dtype
    value = state.sign * scalar_values(measured["values"], count).astype(dtype)
    gradients = measured.get("gradients")
    if gradients is not None:
        gradients = state.sign * gradients.astype(state.space.dtype)
    if state.constraints is None:
        return Fitness(value), gradients
    violation = jnp.zeros(count, dtype)
    for kind in state.constraints.kinds:
        if kind not in measured:
            raise ValueError(
                f"Constraints({kind}=True) leaves the evaluation to you: pass "
                f"tell(state, fitness, {kind}=values), or give Constraints a function."
            )
        violation += excess(kind, measured[kind], state.constraints.tolerance).astype(dtype)
    violation = jnp.where(jnp.isnan(value) | jnp.isnan(violation), jnp.inf, violation)
    return Fitness(value, violation, None if state.slack is None else violation), gradients
