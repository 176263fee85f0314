"""JAX's derivatives of the objective and the constraints at one point, where they have any."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.constraint_values import passing, side_by_side
from evojax_pop.core.evaluation.measure import Functions, if_any, in_order, of_the_point
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.state import State
from evojax_pop.kernels.branching import rarely
from evojax_pop.support.structs import Struct
from evojax_pop.support.tracing import is_traced


class Slopes(Struct):
    """The gradients at the first candidate: the objective's, then each constraint's; or inf."""

    rows: Array


def _jacobian(state: State, name: str, function: Objective, width: int) -> Callable[..., Any]:
    """A function of a genome that gives `width` rows; inf if JAX cannot differentiate."""
    dtype, size = state.best.value.dtype, state.space.size

    def outputs(genome: Array) -> Array:
        stacked = at_one_point(function, state.space, genome, len(state.search.candidates))
        first = jax.tree.map(lambda leaf: leaf[:1], stacked[0] if function.has_aux else stacked)
        row = side_by_side(name, first, 1, dtype)[0]
        return jnp.pad(row, (0, width - len(row)))

    modes = (jax.jacrev, jax.jacfwd) if width <= size else (jax.jacfwd, jax.jacrev)
    for mode in modes:
        jacobian = jax.jit(lambda genome, mode=mode: mode(outputs)(genome).astype(dtype))
        try:
            traced = jacobian.trace(state.best_row)
        except Exception:  # any operation may lack a rule, and each says so in its own way
            continue
        if not traced.jaxpr.effects:  # such as a print, which the user would see once too often
            return jacobian if is_traced(state) else lambda x, mode=mode: mode(outputs)(x)
    return lambda genome: jnp.full((width, size), jnp.inf, dtype)


def slopes(
    algorithm: Hooks, state: State, functions: Functions, measured: dict[str, Any]
) -> dict[str, Slopes]:
    """An entry for what was `measured`. It is computed only while the algorithm needs it."""
    is_wanted = algorithm.needs_jacobian(state.search)
    kinds = ["values", *(state.constraints.kinds if state.constraints else [])]
    is_traceable = lambda function: function.host is None and not function.is_noisy
    if is_wanted is None or not all(k in functions and is_traceable(functions[k]) for k in kinds):
        return {}
    widths = dict(zip(("values", "inequality", "equality"), (1, *state.widths), strict=True))

    def computed(unknown: Array) -> Array:
        genome, pairs = state.search.candidates[0], in_order(of_the_point(functions))
        gradient, *others = (_jacobian(state, k, f, widths[k]) for k, f in pairs)
        passes = passing(state.constraints, measured, unknown.dtype, jnp)
        slope = gradient(genome) if passes is None else if_any(passes[0], lambda: gradient(genome))
        rows = [state.sign * slope, *(jacobian(genome) for jacobian in others)]
        return jnp.concatenate(rows).astype(unknown.dtype)

    unknown = jnp.full((sum(widths.values()), state.space.size), jnp.inf, state.best.value.dtype)
    if is_traced(is_wanted):
        return {"slopes": Slopes(rarely(is_wanted, computed, unknown))}
    return {"slopes": Slopes(computed(unknown) if is_wanted else unknown)}
