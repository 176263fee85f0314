"""Sums, products and factorizations, in forms that XLA fuses."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from evojax_pop.kernels import loops
from evojax_pop.kernels.indexing import in_blocks

_LONGEST = 32  # XLA sums a longer axis in stages, and stores all terms first


def _in_groups(rows: Array) -> Array:
    """`rows` with its first axis split in two short ones if it can be, or else after one of 1."""
    count = len(rows)
    sizes = (size for size in range(_LONGEST, 1, -1) if count % size == 0)
    size = next(sizes, count) if count > _LONGEST else count
    return rows.reshape(-1, size if count <= _LONGEST * size else count, *rows.shape[1:])


def total(rows: Array) -> Array:
    """`rows.sum(axis=0)` in the dtype of `rows`."""
    return _in_groups(rows).sum(axis=(0, 1), dtype=rows.dtype)


def mean_where(values: Array, counts: Array) -> Array:
    """The mean of the `values` that count; NaN if none does."""
    return total(jnp.where(counts, values, 0)) / total(counts.astype(values.dtype))


def finite_mean(values: Array) -> Array:
    """The mean of the finite values on the first axis; NaN if there are none."""
    return mean_where(values, jnp.isfinite(values))


def mean_deviation(values: Array, counts: Array) -> Array:
    """The mean distance of the `values` that count from their mean."""
    return mean_where(jnp.abs(values - mean_where(values, counts)[None]), counts)


def finite_spread(values: Array) -> Array:
    """The `mean_deviation` of the finite entries on the first axis; 0 if there are none."""
    return jnp.nan_to_num(mean_deviation(values, jnp.isfinite(values)))


def by_group(values: Array, groups: Array, count: int) -> Array:
    """The sum of the `values` in each of `count` groups.

    A GPU would add scattered values in any order, and so round otherwise in each run.
    """
    scattered = lambda: jax.ops.segment_sum(values, groups, count)
    of_one = lambda group: jnp.where(groups == group, values, 0).sum()
    masked = lambda: in_blocks(of_one, jnp.arange(count, dtype=groups.dtype), count, len(values))
    return loops.platform_dependent(cpu=scattered, default=masked)


# Up to these sizes, a CPU is faster without its libraries; see also `loops.ARE_FUSED`.
_MOST_TERMS, _SMALL_PRODUCT, _SMALL_SUM = 16, 8192, 4095
_MOST_FACTORED, _MOST_ELIMINATED = 16, 48  # unknowns


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`; GPUs and TPUs would otherwise use fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def small_matmul(a: Array, b: Array) -> Array:
    """`matmul` of two matrices. A CPU takes small ones faster as a sum of outer products."""
    if len(b) > _MOST_TERMS or a.size * b.shape[1] > _SMALL_PRODUCT or not loops.ARE_FUSED:
        return matmul(a, b)
    terms = lambda: jnp.asarray(sum(a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))
    return loops.platform_dependent(cpu=terms, default=lambda: matmul(a, b))


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` as a slice, which needs no kernel of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))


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

    def summed() -> tuple[Array, Array]:
        outers = (second[:, None] * rows)[:, :, None] * rows[:, None, :]
        return total(first[:, None] * rows), total(outers)

    if rows.size * rows.shape[1] <= _SMALL_SUM and loops.ARE_FUSED:
        return loops.platform_dependent(cpu=summed, default=apart)
    return apart() if rows.shape[1] > 32 else loops.platform_dependent(cpu=stacked, default=apart)


def running_count(flags: Array) -> Array:
    """The cumulative sum of booleans along the last axis."""
    if (size := flags.shape[-1]) > 256:
        return jnp.cumsum(flags, axis=-1, dtype=jnp.int32)
    # For short vectors, a product with a triangle of ones is several times faster.
    triangle = jnp.triu(jnp.ones((size, size), jnp.float32))
    return matmul(flags.astype(jnp.float32), triangle).astype(jnp.int32)


def running_min(values: Array) -> Array:
    """`lax.cummin` on the first axis, for which a CPU would compile a kernel for each stage."""
    if not loops.ARE_FUSED:
        return lax.cummin(values)
    lower = lambda least, row: (jnp.minimum(least, row),) * 2
    in_turn = lambda: loops.scan(lower, values[0], values)[1]
    return loops.platform_dependent(cpu=in_turn, default=lambda: lax.cummin(values))


def upper_cholesky(matrix: Array) -> Array:
    """The upper triangular U with `U.T @ U == matrix`; NaN if there is none."""
    # Both transpositions are free, and spare the copies to and from LAPACK's column order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def cholesky_and_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """`U = upper_cholesky(matrix)` and the y with `U.T @ y == vector`; else the identity and 0."""
    if len(vector) > _MOST_FACTORED or not loops.ARE_FUSED:
        return _bordered_cholesky(matrix, vector)
    return loops.platform_dependent(matrix, vector, cpu=_by_elimination, default=_bordered_cholesky)


def _by_elimination(matrix: Array, vector: Array) -> tuple[Array, Array]:
    size = len(vector)

    def eliminate(index: Array, system: Array) -> Array:
        pivot_row, column = (_line(system, index, axis) for axis in (0, 1))
        below = jnp.where(jnp.arange(size)[:, None] > index, column, 0)
        return system - below * (pivot_row / _line(pivot_row, index, 1))

    # Two pivots in each turn spare the copy of the system. A step on the last one changes nothing.
    system = jnp.column_stack([matrix, vector])
    system = loops.fori_loop(0, size - size % 2, eliminate, system, unroll=2)
    pivots = diagonal(system)
    root = jnp.triu(system / jnp.sqrt(pivots)[:, None])
    root = jnp.where((pivots > 0).all(), root, jnp.eye(size, size + 1, dtype=vector.dtype))
    return root[:, :size], root[:, size]


def _bordered_cholesky(matrix: Array, vector: Array) -> tuple[Array, Array]:
    size = len(vector)
    # With the vector as an extra column, one call of the factorization also solves for y.
    row, column = jnp.indices((size + 1, size + 1), sparse=True)
    edge = jnp.pad(vector, (0, 1), constant_values=1e30)
    border = jnp.where(row == size, edge[None, :], edge[:, None])
    is_inner = (row < size) & (column < size)
    root = upper_cholesky(jnp.where(is_inner, jnp.pad(matrix, (0, 1)), border))
    root = jnp.where(jnp.isnan(root[size, size]), jnp.eye(size + 1, dtype=vector.dtype), root)
    return root[:size, :size], root[:size, size]


def solve_positive(matrix: Array, vector: Array) -> Array:
    """The x with `matrix @ x == vector` for a positive definite matrix; else NaN."""
    factored = lambda: cho_solve((upper_cholesky(matrix), False), vector)
    if len(vector) > _MOST_ELIMINATED:
        return factored()

    def eliminate(index: Array, system: Array) -> Array:
        pivot_row, column = (_line(system, index, axis) for axis in (0, 1))
        pivot = _line(pivot_row, index, 1)
        pivot_row /= jnp.where(pivot > 0, pivot, jnp.nan)
        is_own = jnp.arange(len(vector))[:, None] == index
        return jnp.where(is_own, pivot_row, system - column * pivot_row)

    # Gauss-Jordan elimination spares a CPU the loading of LAPACK, which takes a third of a second.
    system = jnp.column_stack([matrix, vector])
    eliminated = lambda: loops.fori_loop(0, len(vector), eliminate, system)[:, -1]
    return loops.platform_dependent(cpu=eliminated, default=factored)


def _line(matrix: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(matrix, index, 1, axis, allow_negative_indices=False)


def solve_unit_lower(matrix: Array, right: Array) -> Array:
    """The X with `L @ X == right`, where L has ones on the diagonal and `matrix` below it."""
    # The transposed system is in LAPACK's column order already, which spares the copies.
    return lax.linalg.triangular_solve(matrix.T, right.T, unit_diagonal=True).T
