"""Linear algebra at full precision on every backend."""

import jax.numpy as jnp
from jax import Array, lax


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`; GPUs and TPUs would otherwise use fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T`, without a transpose for XLA to copy."""
    return jnp.inner(a, b, precision=lax.Precision.HIGHEST)


def weighted_moments(first: Array, second: Array, rows: Array) -> tuple[Array, Array]:
    """The sums of `first[i] * rows[i]` and of `second[i] * outer(rows[i], rows[i])`."""

    def apart() -> tuple[Array, Array]:
        return matmul(first, rows), matmul((second[:, None] * rows).T, rows)

    def stacked() -> tuple[Array, Array]:
        # Writing the transpose out avoids a CPU kernel that is slow for small matrices.
        both = matmul(jnp.concatenate([first[None], (second[:, None] * rows).T]), rows)
        return both[0], both[1:]

    return apart() if rows.shape[1] > 32 else lax.platform_dependent(cpu=stacked, default=apart)


def running_count(flags: Array) -> Array:
    """The cumulative sum of booleans along the last axis."""
    if (size := flags.shape[-1]) > 256:
        return jnp.cumsum(flags, axis=-1, dtype=jnp.int32)
    # For short vectors, a product with a triangle of ones is several times faster.
    triangle = jnp.triu(jnp.ones((size, size), jnp.float32))
    return matmul(flags.astype(jnp.float32), triangle).astype(jnp.int32)


def upper_cholesky(matrix: Array) -> Array:
    """The upper triangular U with `U.T @ U == matrix`; NaN if there is none."""
    # Both transpositions are free, and spare the copies to and from LAPACK's column order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def cholesky_and_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """`U = upper_cholesky(matrix)` and the y with `U.T @ y == vector`; else the identity and 0."""
    size = len(vector)
    # With the vector as an extra column, one call of the factorization also solves for y.
    row, column = jnp.indices((size + 1, size + 1), sparse=True)
    edge = jnp.pad(vector, (0, 1), constant_values=1e30)
    border = jnp.where(row == size, edge[None, :], edge[:, None])
    is_inner = (row < size) & (column < size)
    root = upper_cholesky(jnp.where(is_inner, jnp.pad(matrix, (0, 1)), border))
    root = jnp.where(jnp.isnan(root[size, size]), jnp.eye(size + 1, dtype=vector.dtype), root)
    return root[:size, :size], root[:size, size]


def solve_unit_lower(matrix: Array, right: Array) -> Array:
    """The X with `L @ X == right`, where L has ones on the diagonal and `matrix` below it."""
    # The transposed system is in LAPACK's column order already, which spares the copies.
    return lax.linalg.triangular_solve(matrix.T, right.T, unit_diagonal=True).T
