"""What plain Python hands over as values, read as numbers."""

import decimal
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

BOOLEANS = "Return numbers that measure the miss: for a <= b or a == b, return a - b."
SEVERAL_OBJECTIVES = "For several objectives, use ep.pareto."
NO_HOST_GRADIENT = (
    "JAX cannot differentiate a solve of an on_host function. Write the function with jax.numpy, "
    "or pass the values in args, through jax.lax.stop_gradient."
)
_LEAST_LEVELS = 1000  # that a first batch's values should span: three digits
_FLOATS = {float, np.float32, np.float64}
_SAFE = 1e38  # below the greatest float32


class _NoNumberError(Exception):
    pass


def _real(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _flattened(output: object, is_constraint: bool) -> list[float]:
    """The numbers in one point's output. Only a constraint may have several, and no booleans."""
    if isinstance(output, bool | np.bool_) and is_constraint:
        raise TypeError
    if isinstance(output, numbers.Real | decimal.Decimal | np.bool_):
        return [_real(output)]
    if output is None or isinstance(output, str | bytes | numbers.Complex):
        raise _NoNumberError
    if isinstance(output, Mapping | list | tuple):
        if not is_constraint and (isinstance(output, Mapping) or len(output) != 1):
            raise _NoNumberError
        items = output.values() if isinstance(output, Mapping) else output
        return [number for item in items for number in _flattened(item, is_constraint)]
    try:
        array = np.asanyarray(output)
        if array.dtype.kind == "O" and array.ndim == 0:
            return [_real(array.item())]
    except (TypeError, ValueError, RuntimeError) as error:
        raise _NoNumberError from error
    if array.dtype.kind in "ObUScMm":
        return _flattened(array.ravel().tolist(), is_constraint)
    return np.ma.filled(array.astype(float), np.nan).ravel().tolist()


def of_one_point(name: str, output: Any, source: str, point: Callable[[], Any]) -> Any:
    """The objective's value if `name` is "values", and else the list of a constraint's values."""
    is_constraint = name != "values"
    if not is_constraint and isinstance(output, float | np.floating):
        return float(output)
    if isinstance(output, jax.core.Tracer):
        raise TypeError(f"{source} depends on a traced value. {NO_HOST_GRADIENT}")
    try:
        found = _flattened(output, is_constraint)
    except _NoNumberError:
        found = None
    except TypeError:
        raise TypeError(
            f"Constraints: {name} returned booleans, {output!r} at x = {point()!r}. {BOOLEANS}"
        ) from None
    if found is None:
        advice = "Return only the value to minimize, and NaN where there is none; or pass has_aux."
        advice += f" {SEVERAL_OBJECTIVES}" * isinstance(output, list | tuple | Mapping)
        raise TypeError(
            f"{source} must return real numbers, got {output!r} at x = {point()!r}. "
            + ("Return NaN where there is none." if is_constraint else advice)
        )
    if not is_constraint and len(found) != 1:
        raise ValueError(
            f"{source} must return one number per point, got {output!r} at x = {point()!r}. Reduce "
            "a vector to a scalar, for example with np.sum; a function of a batch needs "
            f"ep.batched. {SEVERAL_OBJECTIVES}"
        )
    return found if is_constraint else found[0]


def of_a_batch(
    name: str, outputs: Any, count: int, source: str, point: Callable[[int], Any]
) -> Any:
    """`of_one_point` for each of `count` outputs; None if there are more or fewer."""
    if isinstance(outputs, list | tuple):
        if name == "values" and len(outputs) == count and set(map(type, outputs)) <= _FLOATS:
            return np.array(outputs, float)
    else:
        outputs = np.atleast_1d(np.asanyarray(outputs))
        is_plain = outputs.dtype.kind in "fiu" and type(outputs) is np.ndarray
        if is_plain and len(outputs) == count and (name != "values" or outputs.size == count):
            return outputs.astype(float).reshape((count,) if name == "values" else (count, -1))
        if outputs.dtype.kind == "O" and outputs.shape == (1,) != (count,):
            of_one_point(name, outputs[0], source, lambda: "the whole batch")
    if len(outputs) != count:
        return None
    read = lambda index: of_one_point(name, outputs[index], source, lambda: point(index))
    return stacked(name, [read(index) for index in range(count)])


def ordinary(outputs: Any, count: int, dtype: DTypeLike) -> np.ndarray | None:
    """`outputs` in `dtype` if they are `count` floats that it can hold; a short cut."""
    if type(outputs) is list and set(map(type, outputs)) <= _FLOATS:
        outputs = np.array(outputs)
    if type(outputs) is not np.ndarray or outputs.shape != (count,) or outputs.dtype.kind != "f":
        return None
    return outputs.astype(dtype) if math.hypot(*outputs.tolist()) < _SAFE else None


def stacked(name: str, rows: Sequence[Any]) -> np.ndarray:
    """The values of all points in one array. Constraints that some points lack count as met."""
    if name == "values":
        return np.array(rows, float)
    width = max(map(len, rows))
    return np.array([[*row, *[0.0] * (width - len(row))] for row in rows]).reshape(len(rows), width)


def narrowed(values: np.ndarray, dtype: DTypeLike, is_first: Any) -> np.ndarray:
    """The objective's values in `dtype`, with a warning if the digits that are lost matter.

    Near any optimum the values differ only in their last digits, and losing those does no harm.
    So the judge is the first batch, whose points lie far apart.
    """
    if values.dtype == dtype:
        return values
    if values.ndim == 2:
        return np.stack([narrowed(column, dtype, is_first) for column in values.T], axis=1)
    if not is_first and np.abs(values).max() < _SAFE:
        return values.astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(dtype))
    finite = np.sort(values[np.isfinite(values)])
    if len(finite) and (np.isinf(narrow[np.isfinite(values)]).all() or is_first):
        precision, size = np.finfo(narrow.dtype), abs(finite[0])
        spread = finite[max(3 * len(finite) // 4, 1) % len(finite)] - finite[0]
        level = max(size * float(precision.eps), float(precision.tiny))
        if size > float(precision.max) or 8 * np.spacing(size) < spread < _LEAST_LEVELS * level:
            warnings.warn(
                f"Objective values near {finite[0]:.6g} that differ by about {spread:.2g} overflow "
                f"or lose their differences in {narrow.dtype}. Shift or rescale them, or call "
                'jax.config.update("jax_enable_x64", True) at start-up.',
                RuntimeWarning,
                stacklevel=2,
            )
    return narrow
