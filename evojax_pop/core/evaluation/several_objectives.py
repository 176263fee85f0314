"""The values of an objective that has several, read as a table with a row for each point."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host import parsing

UNKNOWN = 0  # the number of objectives, until the function has been called
_ONLY_ONE = "For one objective, use ep.minimize."
_WHAT_TO_RETURN = (
    "Return a tuple or a vector with a number for each objective, or pass has_aux=True with a pair "
    "(values, aux)."
)


def _require_width(source: str, found: int, expected: int) -> None:
    if found < 2:
        raise ValueError(f"{source} must return several values, but gave {found}. {_ONLY_ONE}")
    if expected not in (UNKNOWN, found):
        raise ValueError(
            f"{source} gave {found} values for a point, but the run has {expected} objectives. If "
            f"it always gives {found}, pass objectives={found}."
        )


def as_table(output: Any, count: int, width: int) -> Any:
    """The table for the stacked outputs of a JAX function, or for a table."""
    is_array = lambda node: hasattr(node, "shape")
    parts = list(output) if isinstance(output, tuple | list) else [output]
    if not all(map(is_array, parts)):
        kinds = jax.tree.map(lambda leaf: "array", output)
        raise TypeError(f"The objective gave {kinds!r}. {_WHAT_TO_RETURN}")
    for part in parts:
        is_column = part.size == count
        if part.shape[:1] != (count,) or not (is_column or (part is output and part.ndim == 2)):
            raise ValueError(
                f"The objective gave shape {part.shape} for {count} points. {_WHAT_TO_RETURN} A "
                "batched function returns a row for each point, or a tuple of columns."
            )
        if part.dtype.kind == "c":
            raise TypeError(f"The objective must return real numbers, got {part.dtype}.")
    _require_width("The objective", sum(part.size for part in parts) // count, width)
    return jnp.concatenate([part.reshape(count, -1).astype(float) for part in parts], axis=1)


class RowParser(NamedTuple):
    """What `parsing` does for one objective. A lone NaN or infinity marks a failed point."""

    width: int

    def of_one_point(self, name: str, output: Any, source: str, point: Callable[[], Any]) -> Any:
        """The list of one point's values."""
        is_listed = isinstance(output, tuple | list)
        if isinstance(output, Mapping) or (
            is_listed and any(np.size(a) != 1 for a in _flat(output))
        ):
            raise TypeError(f"{source} gave {output!r} at x = {point()!r}. {_WHAT_TO_RETURN}")
        items = output if is_listed else np.ravel(output) if np.ndim(output) else [output]
        row = [parsing.of_one_point("values", item, source, point) for item in items]
        if len(row) != 1 or math.isfinite(row[0]):
            _require_width(source, len(row), self.width)
        return row

    def of_a_batch(
        self, name: str, outputs: Any, count: int, source: str, point: Callable[[int], Any]
    ) -> Any:
        """The table for `count` rows, or for a tuple of columns; None for another count."""
        if isinstance(outputs, tuple):
            if any(np.shape(column)[:1] != (count,) for column in outputs):
                return None
            outputs = list(zip(*outputs, strict=True))
        if isinstance(outputs, jax.Array):
            outputs = np.asarray(outputs)
        if (
            np.ndim(outputs[:0] if isinstance(outputs, list) else outputs) == 0
            or len(outputs) != count
        ):
            return None
        if type(outputs) is np.ndarray and outputs.ndim == 2 and outputs.dtype.kind in "fiu":
            _require_width(source, outputs.shape[1], self.width)
            return outputs.astype(float)
        rows = outputs if isinstance(outputs, list) else np.asanyarray(outputs)
        read = lambda index: self.of_one_point(name, rows[index], source, lambda: point(index))
        return self.stacked(name, [read(index) for index in range(count)])

    def stacked(self, name: str, rows: Sequence[Any]) -> np.ndarray:
        """The rows in one table."""
        widths = {len(row) for row in rows} - {1}
        if len(widths) > 1:
            raise ValueError(
                f"The objective gave {min(widths)} values for one point, {max(widths)} for another."
            )
        width = self.width or max(widths, default=1)
        return np.array([np.broadcast_to(row, width) for row in rows], float)


def _flat(output: Sequence[Any]) -> list[Any]:
    return [[0, 0] if isinstance(item, Mapping | tuple | list) else item for item in output]
