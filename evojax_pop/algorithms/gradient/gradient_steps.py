"""How strategies that estimate a gradient hand it to Optax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core import checks
from evojax_pop.core.space import Space
from evojax_pop.core.struct import Number
from evojax_pop.operators.local_search import check_optimizer

Scheduled = Number | Callable[[Array], Any]


def check_stepping(algorithm: Any) -> None:
    """Check the fields `learning_rate` and `optimizer`."""
    if not callable(algorithm.learning_rate):
        checks.positive(algorithm, "learning_rate", algorithm.learning_rate)
    if algorithm.optimizer is not None:
        check_optimizer(algorithm, algorithm.optimizer)


def first_optimizer_state(
    optimizer: optax.GradientTransformation, space: Space, mean: Array
) -> Any:
    """The optimizer's state. It works in units of the space's scale."""
    state = optimizer.init(mean / space.geometry.divisor)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def descend(
    optimizer: optax.GradientTransformation, space: Space, mean: Array, gradient: Array, state: Any
) -> tuple[Array, Any]:
    """The mean and the optimizer's state after one step."""
    move, updated = optimizer.update(gradient, state, mean / space.geometry.divisor)
    updated = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), updated, state)
    return mean + space.geometry.scale * jnp.asarray(move, space.dtype), updated
