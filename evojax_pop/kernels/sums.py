"""Sums over a population, in the form that a CPU does in one kernel."""

import jax
import jax.numpy as jnp
from jax import Array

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
