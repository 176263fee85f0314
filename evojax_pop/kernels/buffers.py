"""Arithmetic that changes no value, but steers what XLA keeps in memory."""

import jax.numpy as jnp
from jax import Array


def computed_once(values: Array) -> Array:
    """`values`, kept in memory rather than computed again for each row of a population.

    XLA repeats cheap arithmetic inside its consumers and ignores barriers on a CPU. It does not
    repeat a quotient, and cannot see that this one changes nothing.
    """
    return values / jnp.where(jnp.isnan(values), 2, 1).astype(values.dtype)


def written_after(new: Array, reading: Array) -> Array:
    """The rows `new`, which hold no NaN, made to wait for a `reading` of the rows they replace.

    XLA then knows that the old rows were read first, and overwrites them instead of copying.
    """
    return jnp.where(jnp.isnan(new), reading[None], new)
