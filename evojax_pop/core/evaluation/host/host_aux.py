"""The aux of a host function: any Python value, in any nest of dicts, lists and tuples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.objective import Objective


def _mapped(change: Callable[[Any], Any], node: Any, is_leaf: Any = lambda node: False) -> Any:
    """Unlike `jax.tree.map`, it keeps the order of a dict's keys and leaves other classes whole."""
    if is_leaf(node) or not (type(node) in (dict, list) or isinstance(node, tuple)):
        return change(node)
    if isinstance(node, dict):
        return {name: _mapped(change, item, is_leaf) for name, item in node.items()}
    items = [_mapped(change, item, is_leaf) for item in node]
    return node._make(items) if hasattr(node, "_make") else type(node)(items)


def snapshot(aux: Any) -> Any:
    """With copies of the containers and arrays, which the function may use again."""
    return _mapped(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, aux)


def rows(aux: Any, count: int) -> list[Any]:
    """Each point's part of a batch's aux."""
    is_column = lambda node: isinstance(node, list) and len(node) == count

    def entry(column: Any, index: int) -> Any:
        if column is not None and not (is_column(column) or np.shape(column)[:1] == (count,)):
            raise ValueError(
                "The aux of a batched objective must hold arrays or lists with an entry for each "
                f"of the {count} points, but holds {column!r}."
            )
        return None if column is None else snapshot(column[index])

    return [_mapped(functools.partial(entry, index=i), aux, is_column) for i in range(count)]


def blank(objective: Objective, *leading: int) -> Any:
    """Zeros like the aux, for traced code."""
    if objective.aux_like is None:
        raise TypeError(
            "Inside jit, vmap or scan, has_aux=True must know the shapes of an on_host function's "
            "aux before the first call. Give an example: ep.on_host(f, aux_like=...)."
        )
    structure, shapes = objective.aux_like
    zeros = lambda each: np.zeros(leading + each.shape, jax.dtypes.canonicalize_dtype(each.dtype))
    return jax.tree.unflatten(structure, map(zeros, shapes))


def stacked(found: dict[int, Any], whole: Any) -> Any:
    """A copy of the blank rows `whole`, filled with the aux of the points that did not fail."""
    structure: Any
    columns, structure = jax.tree.flatten(jax.tree.map(np.copy, whole))
    for index, aux in found.items():
        for column, leaf in zip(columns, structure.flatten_up_to(aux), strict=True):
            if np.shape(leaf) != column.shape[1:]:
                raise ValueError(f"on_host: aux_like has shape {column.shape[1:]} for {leaf!r}.")
            column[index] = leaf
    return jax.tree.unflatten(structure, columns)


def taken_apart(aux: Any, arrays: list[np.ndarray]) -> Any:
    """The aux as JSON, with its arrays appended to `arrays`; a TypeError for other objects."""
    if type(aux) is dict:
        return {"dict": taken_apart([list(pair) for pair in aux.items()], arrays)}
    if type(aux) is tuple:
        return {"tuple": taken_apart(list(aux), arrays)}
    if type(aux) is list:
        return [taken_apart(item, arrays) for item in aux]
    if isinstance(aux, np.ndarray | np.generic | jax.Array) and aux.dtype.kind in "biufc":
        arrays.append(np.asarray(aux))
        return {"scalar" if isinstance(aux, np.generic) else "array": len(arrays) - 1}
    if aux is None or isinstance(aux, str | int | float):
        return aux
    raise TypeError(type(aux).__name__)


def put_together(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """Undo `taken_apart`."""
    if isinstance(node, list):
        return [put_together(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind in ("array", "scalar"):
        return array(content) if kind == "array" else array(content)[()]
    return (dict if kind == "dict" else tuple)(put_together(content, array))
