"""Linear algebra at full precision on every backend."""

import jax.numpy as jnp
from jax import Array, lax


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices; GPUs and TPUs would otherwise use fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def cholesky(matrix: Array) -> Array:
    """The lower factor, read from the lower triangle; NaN if there is none."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    return matmul(weights, rows)
