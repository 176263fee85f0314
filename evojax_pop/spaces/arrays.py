"""What spaces of one array share: reading bounds, and checking and flattening points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import checks
from evojax_pop.core.struct import is_traced

Shape = tuple[int, ...]


def as_array(label: str, value: Any) -> Any:
    """A NumPy array where the numbers are known, else a traced one."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "OUSc":
        raise TypeError(f"{label} must be a real number or an array of them, got {value!r}.")
    return array


def float_dtype(*values: Any) -> np.dtype:
    """float32 if every float array among `values` is that narrow, else JAX's default float."""
    sizes = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(values)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else jnp.result_type(float)


def common_shape(owner: str, lower: Any, upper: Any, shape: Any) -> Shape:
    """The shape of a space with these bounds."""
    if shape is not None:
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        for length in shape:
            checks.count(owner, "each entry of shape", length)
    try:
        common = np.broadcast_shapes(lower.shape, upper.shape, shape or ())
    except ValueError:
        common = None
    if common is None or shape not in (None, common) or 0 in common:
        raise ValueError(
            f"{owner}: lower has shape {lower.shape}, upper has shape {upper.shape} and shape is "
            f"{shape}. Give scalars, or bounds that broadcast to one non-empty shape."
        )
    return tuple(int(length) for length in common)


def check_order(owner: str, lower: Any, upper: Any) -> None:
    """Refuse known bounds that are not finite or not in order."""
    for name, bound in (("lower", lower), ("upper", upper)):
        if not is_traced(bound) and not np.isfinite(bound).all():
            raise ValueError(
                f"{owner}: {name} must be finite in {bound.dtype}, got {bound}. "
                "For a search without bounds, use ep.Unbounded(x0, scale)."
            )
    if not is_traced(lower, upper) and np.any(lower > upper):
        raise ValueError(f"{owner}: lower must not exceed upper, got {lower} and {upper}.")


def batch_shape(name: str, points: Any, shape: Shape) -> Shape:
    """`()` for one point of `shape`, `(count,)` for a batch; anything else is refused."""
    extra = points.ndim - len(shape)
    if extra not in (0, 1) or points.shape[extra:] != shape or points.shape[:extra] == (0,):
        raise ValueError(
            f"{name} must have the space's shape {shape}, or be a batch of such points along a "
            f"leading axis; got shape {points.shape}."
        )
    return tuple(points.shape[:extra])


def check_inside(name: str, points: Any, lower: Any, upper: Any) -> None:
    """Refuse known points outside known bounds."""
    if not is_traced(points, lower, upper):
        points, lower, upper = np.broadcast_arrays(points, lower, upper)
        outside = ~((points >= lower) & (points <= upper))
        if outside.any():
            raise ValueError(
                f"{name} must lie inside the space, but holds {points[outside][0]} where the "
                f"bounds are [{lower[outside][0]}, {upper[outside][0]}]. Move it, or widen them."
            )


def flatten_points(points: Any, shape: Shape) -> Any:
    """Merge the trailing axes of `shape` into one."""
    return points.reshape(*points.shape[: points.ndim - len(shape)], -1)


def per_coordinate(bound: Any, shape: Shape) -> jax.Array:
    """One entry for each coordinate of the genome."""
    return jnp.broadcast_to(bound, shape).reshape(-1)
