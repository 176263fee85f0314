"""The bounds of a space: reading them, and rounding them inward."""

import math
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from evojax_pop.support import checks
from evojax_pop.support.tracing import is_traced

_LEAST_VALUES = 10_000  # in a variable's range: four digits


def largest(dtype: DTypeLike) -> float:
    """The greatest magnitude of a point. Sums of a few such stay finite."""
    return float(np.finfo(dtype).max) / 16


def _up(bound: Any, dtype: np.dtype) -> Any:
    """The least usable number that is not below `bound`. XLA takes subnormal numbers for zero."""
    if is_traced(bound):
        return bound.astype(dtype)
    tiny = np.finfo(dtype).tiny
    bound = np.where(np.isinf(bound), bound, np.maximum(bound, -largest(dtype)))
    near = bound.astype(dtype)
    near = np.where(near < bound, np.nextafter(near, dtype.type(np.inf)), near)
    return np.where(np.abs(near) < tiny, tiny * (near > 0), near).astype(dtype)


def inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Bounds in `dtype` that lie within those given; the nearest number where none does."""
    with np.errstate(over="ignore", under="ignore"):
        low, high = _up(lower, dtype), 0 - _up(0 - upper, dtype)
        if not is_traced(low, high) and np.any(is_empty := low > high):
            nearest = np.clip(lower, -largest(dtype), largest(dtype)).astype(dtype)
            low, high = np.where(is_empty, nearest, low), np.where(is_empty, nearest, high)
    return low, high if is_traced(high) else np.asarray(high)


def spacing(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The gap between neighboring numbers of `dtype` near `values`, roughly."""
    return np.maximum(np.abs(values) * float(np.finfo(dtype).eps) * 0.75, np.finfo(dtype).tiny)


def _variable(name: str, mask: np.ndarray) -> tuple[str, tuple[int, ...]]:
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    others = f" (and {mask.sum() - 1} more)" if mask.sum() > 1 else ""
    return f"{name}{list(index) if index else ''}{others}", index


def _remedy(dtype: np.dtype) -> str:
    remedy = "Shift or rescale the variable"
    if dtype == np.float32:
        remedy += (
            ', or call jax.config.update("jax_enable_x64", True) at start-up and give no float32 '
            "arrays as bounds"
        )
    return remedy + "."


def _refuse_if(is_lost: Any, name: str, lower: Any, upper: Any, dtype: np.dtype) -> None:
    """Raise an error that names the first variable whose range holds no usable number."""
    if np.any(is_lost):
        label, at = _variable(name, is_lost)
        raise ValueError(
            f"{dtype} has no usable number between {lower[at]} and {upper[at]}, the bounds of "
            f"{label}. {_remedy(dtype)}"
        )


def warn_if_coarse(values: Any, name: str, lower: Any, upper: Any, dtype: np.dtype) -> None:
    """Warn, naming the first variable whose range holds too few `values`."""
    if np.any(is_coarse := values < _LEAST_VALUES):
        label, at = _variable(name, is_coarse)
        warnings.warn(
            f"{dtype} cannot resolve {label} between {lower[at]} and {upper[at]}, so the answer "
            f"may be far from the optimum. {_remedy(dtype)}",
            RuntimeWarning,
            stacklevel=2,
        )


def check_range(name: str, ends: list[np.ndarray], is_log: Any, dtype: np.dtype) -> None:
    """Judge ranges by their `ends`: lower and upper as they were written, and then as rounded."""
    lower, upper, low, high = ends
    with np.errstate(all="ignore"):
        low, high, is_pinned = low.astype(float), high.astype(float), lower == upper
        slack = np.where(is_pinned, 1e-6 * np.abs(lower), 0)
        is_outside = (low < lower - slack) | (high > upper + slack)
        is_too_large = np.maximum(low, -high) > largest(dtype) / 2
        _refuse_if(is_outside | is_too_large, name, lower, upper, dtype)
        values = (high - low) / spacing(np.maximum(-low, high), dtype)
        first, last = np.log(low), np.log(high)
        log_values = (last - first) / spacing(np.maximum(np.maximum(-first, last), 1), dtype)
        # A log scale also misses the decades that the precision does not reach.
        written = np.log(np.where(np.isinf(upper), high, upper)) - np.log(lower)
        log_values = np.where(last - first < 0.999 * written, 0, log_values)
        values = np.where(is_pinned, np.inf, np.where(is_log, log_values, values))
    warn_if_coarse(values, name, lower, upper, dtype)


@jax.custom_jvp
def kept_inside(x: Any, lower: Any, upper: Any) -> Any:
    """`x`, which only rounding can have put outside the bounds; so its slope stays that of `x`."""
    return jnp.clip(x, lower, upper)


kept_inside.defjvp(lambda primals, tangents: (kept_inside(*primals), tangents[0]))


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
