"""Helpers for pytrees that hold more than arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from evojax_pop.support import digests, precision
from evojax_pop.support.structs import Struct, static

T = TypeVar("T")


class Constant(Struct):
    """Carries a value that is no array through JAX's transformations.

    A program is compiled with the data inside the value, so their digest is part of the structure.
    """

    value: Any = static()
    content: str | None = static(None)

    def __post_init__(self) -> None:
        self._set(content=digests.of_data(self.value, even_of_callables=True))


def is_constant(node: object) -> bool:
    """For `is_leaf`, since a `Constant` has no leaves of its own."""
    return isinstance(node, Constant)


def _is_opaque(node: object) -> bool:
    """Whether a node ends the walk: a `Constant`, or a dict whose keys JAX cannot sort."""
    if isinstance(node, dict) and len(node) > 1:
        try:
            sorted(node)
        except TypeError:
            return True
    return isinstance(node, Constant)


def is_numeric(leaf: object) -> bool:
    """Whether JAX can trace the leaf."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUSMm"
    if isinstance(leaf, int):
        return abs(leaf) < 2**31 or (abs(leaf) < 2**63 and precision.has_float64())
    return isinstance(leaf, jax.Array | float | complex)


def freeze(tree: Any) -> Any:
    """Hide the leaves that JAX cannot trace, such as an Equinox model's activations."""

    def frozen(leaf: object) -> Any:
        if isinstance(leaf, Constant):
            return Constant(leaf.value)  # its data may have changed since
        return leaf if is_numeric(leaf) else Constant(leaf)

    return jax.tree.map(frozen, tree, is_leaf=_is_opaque)


def thaw(tree: Any) -> Any:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Constant) else node, tree, is_leaf=is_constant
    )


def map_leading(function: Callable[..., Any], axes: int, *args: Any) -> Any:
    """`function` mapped over `axes` leading axes; its result may hold more than arrays."""
    mapped = lambda *values: freeze(function(*values))
    for _ in range(axes):
        mapped = jax.vmap(mapped)
    return thaw(mapped(*args))


def merge_leading(tree: T) -> T:
    """The tree with the first two axes of each leaf made one."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


def as_dtype(tree: T, dtype: DTypeLike) -> T:
    """Every leaf as an array of `dtype`. Values on the host stay there."""
    return jax.tree.map(
        lambda leaf: (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, dtype), tree
    )


def path_name(prefix: str, path: Any) -> str:
    """A leaf's path as one text."""
    return f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}"


def named_leaves(prefix: str, tree: Any) -> dict[str, Any]:
    """The leaves of `tree` by their paths."""
    return {path_name(prefix, path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
