"""Measuring a state's candidates: the objective, the constraints, and the `Fitness` they make."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import host
from evojax_pop.core.constraints import excess
from evojax_pop.core.objective import Objective, as_objective, evaluate, scalar_values
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.state import State
from evojax_pop.core.struct import is_traced


def functions_to_call(state: State, objective: Objective | None) -> dict[str, Objective]:
    """The objective, as "values", and each kind of constraint that has a function."""
    functions = {} if objective is None else {"values": objective}
    if state.constraints is not None:
        for kind in state.constraints.kinds:
            function = getattr(state.constraints, kind)
            if function is not True:
                functions[kind] = as_objective(function).replace(
                    args=state.constraints.args, devices=objective and objective.devices
                )
    return functions


def host_inputs(state: State, function: Objective) -> tuple[Any, ...]:
    """What a host function needs of the candidates."""
    return host.host_inputs(function, state.space, state.search.candidates, state.keys()[1])


def measure(
    state: State,
    objective: Objective | None,
    given: dict[str, Any],
    with_gradient: bool = False,
    active: Any = True,
) -> dict[str, Any]:
    """Complete `given`, the outputs known so far by name, by calling the other functions."""
    measured = dict(given)
    candidates = state.search.candidates
    for name, function in functions_to_call(state, objective).items():
        if name in given:
            continue
        needs_gradient = with_gradient and name == "values"
        if function.host is None:
            measured[name], gradients = evaluate(
                function, state.space, candidates, state.keys()[1], needs_gradient
            )
            if needs_gradient:
                measured["gradients"] = gradients
            continue
        inputs = host_inputs(state, function)
        if is_traced(inputs, function):
            reduce = functools.partial(_one_number_each, name, len(candidates))
            tolerance = state.constraints and state.constraints.tolerance
            measured[name] = host.call_back(
                function, state.space, inputs, active, reduce, tolerance
            )
        else:
            measured[name] = host.call_host(function, state.space, inputs)
    return measured


def _one_number_each(name: str, count: int, outputs: np.ndarray, tolerance: Any) -> np.ndarray:
    """Reduce host outputs, whose shape tracing cannot know, to a number with the same meaning."""
    if name == "values":
        return scalar_values(outputs, count)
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
