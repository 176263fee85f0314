"""`ask` and `tell`, for users who evaluate the points themselves."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.constraints import functions_of
from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.host import parsing
from evojax_pop.core.evaluation.host.host_calls import for_state
from evojax_pop.core.evaluation.measure import measure
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.state import (
    State,
    candidates_of,
    concrete_points,
    in_own_precision,
    objective_count,
    presented,
)
from evojax_pop.core.stepping import packed_state
from evojax_pop.core.stepping.steering import checked_owner
from evojax_pop.support import jax_settings
from evojax_pop.support.tracing import is_traced, is_transformed


def ask(state: State) -> Any:
    """See `Algorithm.ask`."""
    if (packed := packed_state.packed_in(state)) is None:
        return state.decode(candidates_of(state))
    return concrete_points(state.space, packed.candidates, 0)


@jax_settings.with_usual_promotion
def tell(algorithm: Hooks, state: State, told: dict[str, Any]) -> State:
    """See `Algorithm.tell`."""
    # The fields of a packed state cost time to read, so an earlier one shows their shapes.
    packed = packed_state.packed_in(state)
    like = state if packed is None else packed.teller.like
    if packed is None or packed.teller.algorithm is not algorithm:
        algorithm = checked_owner(algorithm, like)
    if packed is not None and packed.teller.algorithm is algorithm and state.constraints is None:
        values = _ordinary_values(like, told)
        if values is not None:
            return packed.teller.after(packed.buffers, packed.stage, {"values": values}, None)

    def absorbed(state: State) -> State:
        given = {
            "values" if name == "fitness" else name: _read(state, packed and like, name, values)
            for name, values in told.items()
            if values is not None or name == "fitness"
        }
        if functions := functions_of(state.constraints):
            if unread := [
                k for k, function in functions.items() if function.reads_aux and k not in given
            ]:
                raise ValueError(
                    f'tell gets no aux, so with Constraints(of="aux") it needs {unread[0]}=values.'
                )
            given = measure(state, functions, given)
        return packed_state.after(algorithm, state, given)

    return absorbed(state) if packed else in_own_precision(absorbed, state, algorithm, told)


def _ordinary_values(like: State, told: dict[str, Any]) -> np.ndarray | None:
    """The values, if nothing else was told and `_read` would have nothing to mend or to refuse."""
    values, *others = told.values()
    if any(other is not None for other in others):
        return None
    return parsing.ordinary(values, len(like.search.candidates), like.best.value.dtype)


def _read(state: State, earlier: State | None, name: str, values: Any) -> Any:
    """One argument of `tell` as an array with a row for each candidate."""
    like, kinds = earlier or state, state.constraints and state.constraints.kinds
    count = len(like.search.candidates)
    if name in ("inequality", "equality") and name not in (kinds or []):
        raise ValueError(
            f"tell: {name} was given, but the state has no such constraint. "
            f"Start with init(..., constraints=ep.Constraints({name}=True))."
        )
    if name == "gradients" and not (kept := state.space.kept_genes).all():
        values = jnp.asarray(values)
        values = values[:, kept] if values.shape == (count, len(kept)) else values
    width = objective_count(like) if name == "fitness" else None
    expected = {"fitness": (count,), "gradients": (count, state.space.size)}.get(name)
    expected = (count, width) if width else expected
    is_in_jax = isinstance(values, jax.Array) or (is_transformed() and is_traced(values))
    if not isinstance(values, jax.Array) and (is_in_jax or name == "gradients"):
        values = jnp.asarray(values)
    is_listed = isinstance(values, list | tuple)
    shape = (len(values),) if is_listed else np.shape(values)
    has_rows = is_listed and width  # which are checked one by one
    is_odd = expected and not has_rows and math.prod(shape) != math.prod(expected)
    if shape[:1] != (count,) or is_odd:
        raise ValueError(
            f"tell: {name} must hold one entry for each of the {count} candidates of ask"
            f"{f', shape {expected}' if expected else ''}; got shape {shape}."
        )
    if is_in_jax or name == "gradients":
        return values
    kind, source = "values" if name == "fitness" else name, f"tell: the source of {name}"
    point = lambda index: presented(state, candidates_of(state)[index])
    parser: Any = several_objectives.RowParser(width) if width else parsing
    outputs = parser.of_a_batch(kind, list(values) if has_rows else values, count, source, point)
    batches = 1 if earlier or is_traced(state.batches) else state.batches
    return for_state(kind, outputs, like.best.value.dtype, batches)
