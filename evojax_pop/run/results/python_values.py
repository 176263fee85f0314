"""Points and trials in plain Python values."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from evojax_pop.core.space import Space
from evojax_pop.core.state import State, for_python
from evojax_pop.spaces.choice import Choice
from evojax_pop.spaces.integer import PlainInteger
from evojax_pop.spaces.product import Product
from evojax_pop.spaces.unpinned import Fixed
from evojax_pop.support.precision import is_key
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import thaw

_OWN_COLUMNS = ("fun", "violation", "error")
_SKIPPED = "Skipped: the point fails the constraints, so the objective was not called."
_NO_NUMBER = "The objective or a constraint returned NaN."


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | PlainInteger) and not is_key(leaf)


def _plain(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray) and leaf.dtype == object and leaf.ndim:
        return list(map(as_python, leaf))
    return leaf.tolist() if _is_array(leaf) else leaf


def as_python(point: Any) -> Any:
    """The point with numbers and lists for its arrays. An option that holds none stays itself."""
    if type(point) is dict:  # by hand, because JAX would sort the keys
        return {name: as_python(part) for name, part in point.items()}
    return jax.tree.map(_plain, point)


def require_one_run(result: Any, method: str) -> None:
    """Refuse a traced result, or stacked ones."""
    if is_traced(result) or np.ndim(result.status):
        raise ValueError(
            f"{method} needs the result of one run, outside jit. To take run i from the result "
            "of a vmap, use jax.tree.map(lambda leaf: leaf[i], result)."
        )


def each_of(space: Space, points: Any, count: int) -> list[Any]:
    """Stacked points, decoded and frozen, one by one as Python should see them."""
    return space.present_each(thaw(jax.tree.map(np.asarray, points)), count)


def in_columns(space: Space, points: Any, count: int) -> Any:
    """Stacked points, decoded and frozen, as Python should see them: even a constant has rows."""

    def column(part: Space, rows: Any) -> Any:
        if not isinstance(part, Fixed | Choice):
            return part.present(rows)
        items = part.present_each(rows, count)
        are_numbers = len(set(map(type, items))) == 1 and isinstance(
            items[0], numbers.Number | np.ndarray | jax.Array
        )
        return np.array(items) if are_numbers else np.fromiter(items, object, count)

    if type(space) is not Product:
        return column(space, thaw(points))
    return space._structure.unflatten(column(*pair) for pair in space._paired(thaw(points)))


def columns(space: Space, point: Any, taken: list[str]) -> dict[str, Any]:
    """The parts of a point by their names in a table, which has columns that are `taken`."""
    parts = space.named_parts(point) or {"x": (space, point)}
    name = lambda label: f"x.{label}" if label in (*_OWN_COLUMNS, *taken) else label
    return {name(label): as_python(part) for label, (_, part) in parts.items()}


def points(state: State, genomes: Any) -> list[Any]:
    """The point for each of `genomes`, as Python code should see it."""
    state = for_python(state)
    leaves, structure = jax.tree.flatten(state.decode(genomes))
    leaves = [np.asarray(leaf) if _is_array(leaf) else leaf for leaf in leaves]
    row = lambda index: [leaf[index] if _is_array(leaf) else leaf for leaf in leaves]
    return [state.space.present(jax.tree.unflatten(structure, row(i))) for i in range(len(genomes))]


def rows(state: State, trials: dict[str, Any], errors: dict[int, str]) -> list[dict[str, Any]]:
    """See `Result.trials`."""
    table, values = [], trials["values"]
    names = ["fun"] if values.ndim == 1 else [f"fun_{j}" for j in range(values.shape[1])]
    for index, point in enumerate(points(state, trials["genomes"])):
        named = dict(zip(names, np.ravel(values[index]).tolist(), strict=True))
        row = columns(state.space, point, names) | named
        no_value = "The objective returned NaN." if any(map(math.isnan, named.values())) else None
        if trials["violation"] is not None:
            row["violation"] = violation = float(trials["violation"][index])
            if no_value and getattr(state.constraints, "first", False):
                no_value = _SKIPPED if violation < math.inf else _NO_NUMBER
        table.append(row | {"error": errors.get(index, no_value)})
    return table
