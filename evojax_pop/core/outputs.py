"""Placeholders for what functions return beside the value, before any of them has been called."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from evojax_pop.core.measure import Functions
from evojax_pop.core.objective import Objective, evaluate
from evojax_pop.core.programs import Program
from evojax_pop.core.readings import side_by_side
from evojax_pop.core.space import Space
from evojax_pop.core.struct import freeze


def _blank(function: Objective, space: Space, count: int) -> Any:
    def outputs() -> Any:
        stacked = evaluate(function, space, space.sample(0, count), jax.random.key(0))[0]
        side_by_side("a constraint", stacked, count, float)
        return stacked

    unknown = lambda leaf: jnp.full(leaf.shape[1:], jnp.nan, jnp.result_type(float))
    return jax.tree.map(unknown, jax.eval_shape(outputs))


# As a program, it traces the function only once for all calls.
_blank_program = Program(_blank, "count")


def blank_outputs(functions: Functions, space: Space, count: int) -> dict[str, Any]:
    """NaN in the structure of one point's output, for each constraint that JAX can trace."""
    blanks = {}
    for name, function in functions.items():
        if function.host is None:
            # Its error comes when it is called, which it never is if `tell` is given its values.
            with contextlib.suppress(Exception):
                blanks[name] = _blank_program(function, freeze(space), count=count)
    return blanks
