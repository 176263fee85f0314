"""Points and trials in plain Python values."""

import math
from typing import Any

import jax
import numpy as np

from evojax_pop.core.state import State, for_python
from evojax_pop.spaces.plain_integer import PlainInteger
from evojax_pop.support.precision import is_key

_OWN_COLUMNS = ("fun", "violation", "error")


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | PlainInteger) and not is_key(leaf)


def as_python(point: Any) -> Any:
    """The point with numbers and lists for its arrays. An option that holds none stays itself."""
    if type(point) is dict:  # by hand, because JAX would sort the keys
        return {name: as_python(part) for name, part in point.items()}
    return jax.tree.map(lambda leaf: leaf.tolist() if _is_array(leaf) else leaf, point)


def _columns(state: State, point: Any, taken: list[str]) -> dict[str, Any]:
    parts = state.space.named_parts(point) or {"x": (state.space, point)}
    name = lambda own: f"x.{own}" if own in (*_OWN_COLUMNS, *taken) else own
    return {name(own): as_python(part) for own, (_, part) in parts.items()}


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
        own = dict(zip(names, np.ravel(values[index]).tolist(), strict=True))
        row = _columns(state, point, names) | own
        if trials["violation"] is not None:
            row["violation"] = float(trials["violation"][index])
        no_value = "The objective returned NaN." if any(map(math.isnan, own.values())) else None
        table.append(row | {"error": errors.get(index, no_value)})
    return table
