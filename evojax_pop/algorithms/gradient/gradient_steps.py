"""How strategies that estimate a gradient hand it to Optax."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.operators import optimizers
from evojax_pop.support import checks
from evojax_pop.support.structs import Number

Scheduled = Number | Callable[[Array], Any]


def check_stepping(algorithm: Any) -> None:
    """Check the fields `learning_rate` and `optimizer`."""
    if not callable(algorithm.learning_rate):
        checks.positive(algorithm, "learning_rate", algorithm.learning_rate)
    if algorithm.optimizer is not None:
        optimizers.check(algorithm, algorithm.optimizer)


def _optimizer(algorithm: Any, space: Space) -> tuple[optax.GradientTransformation, Space | None]:
    """Our own treats all numbers alike, so only a user's needs the structure of a point."""
    return algorithm._optimizer, None if algorithm.optimizer is None else space


def first_optimizer_state(algorithm: Any, space: Space, mean: Array) -> Any:
    """The optimizer's state. It works in units of the space's scale."""
    return optimizers.first_state(*_optimizer(algorithm, space), mean / space.geometry.divisor)


def descend(
    algorithm: Any,
    space: Space,
    memory: Any,
    gradient: Array,
    fitness: Fitness,
) -> tuple[Array, Any]:
    """The mean and the optimizer's state after one step, at the batch's mean value."""
    counts = jnp.isfinite(fitness.value)
    if memory.overshoots is not None:  # samples from beyond the bounds carry a penalty
        is_plain = counts & (memory.overshoots == 0)
        counts = jnp.where(is_plain.any(), is_plain, counts)
    point, value = memory.mean / space.geometry.divisor, fitness.value.mean(where=counts)
    move, state = optimizers.update(
        *_optimizer(algorithm, space), gradient, memory.optimizer_state, point, value
    )
    return memory.mean + space.geometry.scale * jnp.where(jnp.isfinite(move), move, 0), state
