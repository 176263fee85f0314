"""Measures of points that have several objectives.

`values` has a row for each point and a column for each objective. Lower values are better, unless
`maximize` says otherwise: it is one flag for all objectives, or one for each, as in `ep.pareto`.
All functions work under `jit`, `vmap` and `shard_map`. Outside those, float64 arrays of NumPy keep
their digits even while JAX works in float32.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.fronts.archive import signs_of
from evojax_pop.core.space import along
from evojax_pop.kernels import dominance, meshes
from evojax_pop.kernels import hypervolume as volumes
from evojax_pop.kernels.indexing import in_blocks
from evojax_pop.support import checks, jax_settings, precision
from evojax_pop.support.tracing import is_traced, is_transformed

__all__ = ["crowding", "hypervolume", "igd_plus", "ranks"]

F = TypeVar("F", bound=Callable[..., Any])


def _in_the_precision_of_values(function: F) -> F:
    @functools.wraps(function)
    def wrapped(values: Any, *args: Any, **options: Any) -> Any:
        is_wide = not is_transformed() and not isinstance(values, jax.Array)
        if not (is_wide and np.asarray(values).itemsize == 8 and precision.can_borrow()):
            return function(values, *args, **options)
        with precision.borrowed():
            return precision.for_user(function(values, *args, **options))

    return cast(F, jax_settings.with_usual_promotion(wrapped))


def _table(caller: str, name: str, values: Any, columns: int | None = None) -> Array:
    table = jnp.asarray(values)
    if table.ndim != 2 or table.shape[1] == 0 or columns not in (None, table.shape[1]):
        raise ValueError(
            f"{caller}: {name} must have the shape (points, {columns or 'objectives'}), got "
            f"{table.shape}. For several sets of points, use jax.vmap."
        )
    return table if table.dtype in (np.float32, np.float64) else table.astype(float)


def _minimized(caller: str, table: Array, maximize: bool | Sequence[bool]) -> Array:
    """The table, or a row of it, with the columns negated that are maximized."""
    signs = signs_of(caller, table.shape[-1], maximize)
    return table if min(signs) > 0 else table * along(np.array(signs, table.dtype), table)


def _without_nan(values: Array) -> tuple[Array, Array]:
    has_nan = jnp.isnan(values).any(axis=1)
    return jnp.where(has_nan[:, None], jnp.inf, values), has_nan


@jax.jit
def _ranks(values: Array) -> Array:
    values, has_nan = _without_nan(values)
    with meshes.varying(meshes.axes_of(values)):
        found = dominance.ranks(values)
    return jnp.where(has_nan, jnp.max(found, where=~has_nan, initial=-1) + 1, found)


@_in_the_precision_of_values
def ranks(values: ArrayLike, *, maximize: bool | Sequence[bool] = False) -> Array:
    """The number of each point's front: 0 if no point dominates it, 1 if only those do, and so on.

    Equal points share a rank, and those with a NaN come last. The memory is linear in the number
    of points. The time is n log n for two objectives, and quadratic for more.

    Example:
        >>> ep.indicators.ranks([[1, 4], [2, 2], [3, 3], [4, 4]]).tolist()
        [0, 0, 1, 2]
    """
    table = _minimized("ranks", _table("ranks", "values", values), maximize)
    return _ranks(table) if len(table) else jnp.zeros(0, jnp.int32)


@jax.jit
def _crowding(values: Array) -> Array:
    clean, has_nan = _without_nan(values)
    return jnp.where(has_nan, 0, dominance.crowding(clean, _ranks(values)))


@_in_the_precision_of_values
def crowding(values: ArrayLike, *, maximize: bool | Sequence[bool] = False) -> Array:
    """Each point's crowding distance within its own front, as in NSGA-II.

    It is the sum, over the objectives, of the gap between the point's two neighbors as a share of
    the front's range. The ends of a front get infinity, and points with a NaN get 0.

    Example:
        >>> ep.indicators.crowding([[0, 4], [1, 2], [2, 1], [4, 0]]).tolist()
        [inf, 1.25, 1.25, inf]
    """
    table = _minimized("crowding", _table("crowding", "values", values), maximize)
    return _crowding(table) if len(table) else jnp.zeros(0, table.dtype)


@functools.partial(jax.jit, static_argnums=2)
def _hypervolume(values: Array, reference: Array, samples: int) -> Array:
    is_inside = (values < reference[None]).all(axis=1, keepdims=True)
    gains = jnp.where(is_inside, reference[None] - values, 0)
    is_endless, gains = jnp.isinf(gains).any(), jnp.where(jnp.isinf(gains), 0, gains)
    volume = volumes.exact(gains) if values.shape[1] <= 3 else volumes.estimated(gains, samples)
    return jnp.where(is_endless, jnp.inf, volume)


@_in_the_precision_of_values
def hypervolume(
    values: ArrayLike,
    reference: ArrayLike,
    *,
    samples: int = 65_536,
    maximize: bool | Sequence[bool] = False,
) -> Array:
    """The volume that the points dominate, up to the point `reference`. Higher is better.

    Points that are dominated, have a NaN or are not better than `reference` in every objective add
    nothing, and a warning says if that is all of them. The volume is exact for up to three
    objectives. For more it is estimated along `samples` fixed rays.

    Example:
        >>> float(ep.indicators.hypervolume([[1, 3], [2, 1]], reference=[4, 4]))
        7.0
    """
    table = _table("hypervolume", "values", values)
    checks.count("hypervolume", "samples", samples)
    corner = jnp.asarray(reference, table.dtype)
    is_sound = is_traced(reference) or np.isfinite(np.asarray(reference, float)).all()
    if corner.shape not in ((), table.shape[1:]) or not is_sound:
        raise ValueError(
            f"hypervolume: reference must have a finite number for each of the {table.shape[1]} "
            f"objectives, got {reference!r}."
        )
    corner = jnp.broadcast_to(corner, table.shape[1:])
    table, corner = (_minimized("hypervolume", each, maximize) for each in (table, corner))
    if not len(table):
        return jnp.zeros((), table.dtype)
    if not is_traced(table, corner) and not (np.asarray(table) < np.asarray(corner)).all(1).any():
        warnings.warn(
            f"hypervolume: no point is better than the reference {reference!r} in every objective, "
            "so the volume is 0. The reference must be worse than the points. If an objective is "
            "maximized, pass maximize=.",
            UserWarning,
            stacklevel=4,
        )
    return _hypervolume(table, corner, samples)


@jax.jit
def _igd_plus(values: Array, targets: Array) -> Array:
    values = _without_nan(values)[0]
    miss = lambda target: jnp.square(jnp.maximum(values - target[None], 0)).sum(axis=1)
    nearest = lambda target: jnp.min(miss(target), initial=jnp.inf)
    return jnp.sqrt(in_blocks(nearest, targets, len(targets), max(values.size, 1))).mean()


@_in_the_precision_of_values
def igd_plus(
    values: ArrayLike, reference: ArrayLike, *, maximize: bool | Sequence[bool] = False
) -> Array:
    """How far the points fall short of the known front `reference`, on average. Lower is better.

    Each point of `reference` is measured to the nearest of `values`, counting only the objectives
    in which that one is worse (Ishibuchi and others, 2015). Scale the objectives alike first.

    Example:
        >>> float(ep.indicators.igd_plus([[1, 3], [3, 1]], reference=[[0, 3], [3, 1]]))
        0.5
    """
    table = _table("igd_plus", "values", values)
    targets = _table("igd_plus", "reference", reference, table.shape[1]).astype(table.dtype)
    if not len(targets):
        raise ValueError("igd_plus: reference must have at least one point.")
    return _igd_plus(*(_minimized("igd_plus", each, maximize) for each in (table, targets)))
