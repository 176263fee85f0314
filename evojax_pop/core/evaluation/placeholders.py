"""Placeholders for what functions return beside the value, before any of them has been called."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.constraint_values import side_by_side
from evojax_pop.core.evaluation.measure import Functions, of_the_point
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.traced_calls import evaluate
from evojax_pop.core.space import Space
from evojax_pop.support import jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import Constant, freeze


def _shapes(function: Objective, space: Space, count: int) -> Constant:
    def outputs() -> Any:
        stacked = evaluate(function, space, space.sample(0, count), jax.random.key(0))[0]
        if not function.has_aux:
            side_by_side("a constraint", stacked, count, float)
        return stacked

    leaves, structure = jax.tree.flatten(jax.eval_shape(outputs))
    return Constant((structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)))


# As a program, it traces the function only once for all calls.
_shapes_program = Program(_shapes, "count")


def _blank(function: Objective, space: Space, count: int) -> Any:
    shapes = jax.tree.unflatten(*_shapes_program(function, freeze(space), count=count).value)
    if not function.has_aux:
        unknown = lambda leaf: jnp.full(
            leaf.shape[1:], jax_settings.missing(), jnp.result_type(float)
        )
        return jax.tree.map(unknown, shapes)
    if odd := [leaf.shape for leaf in jax.tree.leaves(shapes[1]) if leaf.shape[:1] != (count,)]:
        raise ValueError(
            f"Each array in the aux of a batched objective needs a row for each of the {count} "
            f"points, but one has shape {odd[0]}."
        )
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), shapes[1])


def _width(objective: Objective, space: Space, count: int) -> Constant:
    def table() -> Any:
        stacked = evaluate(objective, space, space.sample(0, count), jax.random.key(0))[0]
        return several_objectives.as_table(
            stacked[0] if objective.has_aux else stacked, count, several_objectives.UNKNOWN
        )

    return Constant(jax.eval_shape(table).shape[1])


_width_program = Program(_width, "count")


def count_objectives(objective: Objective, space: Space, count: int) -> int:
    """How many values a JAX function returns for each point of a batch of `count`."""
    return _width_program(objective.replace(width=None), freeze(space), count=count).value


def blank_outputs(functions: Functions, space: Space, count: int) -> dict[str, Any]:
    """One point's aux and constraints, as far as JAX can trace their functions."""
    blanks = {}
    for name, function in of_the_point(functions).items():
        if function.host is None and function.has_aux:
            blanks["aux"] = _blank(function, space, count)
        elif function.host is None and name != "values":
            # Its error comes when it is called, which it never is if `tell` is given its values.
            with contextlib.suppress(Exception):
                blanks[name] = _blank(function, space, count)
    return blanks
