"""What a precision does to bounds: how they are rounded, and when too few digits are left."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.support.tracing import is_traced

_LEAST_VALUES = 10_000  # in a variable's range: four digits


def largest(dtype: Any) -> float:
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
