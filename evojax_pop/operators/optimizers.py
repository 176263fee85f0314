"""The one place where Optax optimizers are called."""

import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.support import checks
from evojax_pop.support.precision import is_key


def check(owner: Any, optimizer: Any) -> None:
    """Require an Optax optimizer. Some, such as `MultiSteps`, are only like one."""
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        example = "optax.adam(0.01)"
        checks.instance(owner, "optimizer", optimizer, optax.GradientTransformation, example)


def _like(new: Any, old: Any) -> Array:
    return new if is_key(new) else jnp.asarray(new).astype(jnp.result_type(old))


def first_state(optimizer: Any, point: Array) -> Any:
    """The optimizer's state, in arrays whose types will not change."""
    return jax.tree.map(lambda leaf: _like(leaf, leaf), optimizer.init(point))


def update(
    optimizer: Any, gradient: Array, state: Any, point: Array, value: Array
) -> tuple[Array, Any]:
    """The move from `point`, whose objective has `value`, and the next state.

    A line search would evaluate points that nobody counts or keeps inside the space, so it is
    told that its first step is good.
    """
    huge = math.sqrt(jnp.finfo(point.dtype).max)
    value = jnp.clip(jnp.where(jnp.isnan(value), huge, value), -huge, huge).astype(point.dtype)
    extras = {"value": value, "grad": gradient, "value_fn": lambda x: 0 * x.sum() - 1e6 * huge}
    parameters = inspect.signature(optimizer.update).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        extras = {name: extra for name, extra in extras.items() if name in parameters}
    move, updated = optimizer.update(gradient, state, point, **extras)
    return _like(move, point), jax.tree.map(_like, updated, state)


def has_line_search(state: Any) -> bool:
    """Whether the optimizer with this state expects its steps to be tested."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    is_one = lambda node: isinstance(node, kinds)
    return any(map(is_one, jax.tree.leaves(state, is_leaf=is_one)))
