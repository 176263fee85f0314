"""What spaces of one array share: reading bounds, and checking and flattening points."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.support import checks
from evojax_pop.support.tracing import is_traced

Shape = tuple[int, ...]


def as_array(label: str, value: Any) -> Any:
    """A NumPy array where the numbers are known, else a traced one."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(float)  # such as 10**20
    if array.dtype.kind in "OUSc":
        raise TypeError(f"{label} must be a real number or an array of them, got {value!r}.")
    return array


def are_narrow(*values: Any) -> bool:
    """Whether there are float arrays among `values`, and none is wider than float32."""
    sizes = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(values)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return bool(sizes) and max(sizes) <= 4


def float_dtype(*values: Any) -> np.dtype:
    """float32 if the `values` are that narrow, else JAX's default float."""
    return np.dtype(np.float32) if are_narrow(*values) else jnp.result_type(float)


def common_shape(owner: str, lower: Any, upper: Any, shape: Any) -> Shape:
    """The shape of a space with these bounds."""
    if shape is not None:
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        for length in shape:
            checks.count(owner, "each entry of shape", length)
        checks.count(owner, "the size of shape", math.prod(shape), most=checks.MOST_VARIABLES)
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


def check_order(owner: str, lower: Any, upper: Any, *, may_be_open: bool = False) -> None:
    """Refuse known bounds that are not in order, or not finite unless that `may_be_open` an end."""
    for name, bound, no_bound in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if is_traced(bound) or np.all(np.isfinite(bound) | (may_be_open & (bound == no_bound))):
            continue
        allowed = f"finite or {no_bound}" if may_be_open else "finite"
        raise ValueError(f"{owner}: {name} must be {allowed}, got {bound}.")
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
        outside = ~((points >= lower) & (points <= upper) & np.isfinite(points))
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
