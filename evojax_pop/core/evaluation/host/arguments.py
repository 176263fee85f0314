"""The extra arguments of a host function: the user's very objects, wherever that is possible."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import Constant


@dataclasses.dataclass(frozen=True)
class _Slot:
    index: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Template:
    args: tuple[Any, ...]


class Arguments(Struct):
    """Only traced arrays go through JAX, and only the containers around those are copied."""

    traced: list[Any]
    template: _Template = static()

    @classmethod
    def of(cls, args: tuple[Any, ...]) -> "Arguments":
        """Take the tracers out of `args`."""
        traced: list[Any] = []

        def taken(leaf: Any) -> Any:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf.value if isinstance(leaf, Constant) else leaf
            traced.append(leaf)
            return _Slot(len(traced) - 1)

        return cls(traced, _Template(_replaced(args, taken, set())))

    def given(self) -> tuple[Any, ...]:
        """The arguments, with the values of the tracers put back."""
        if not self.traced:
            return self.template.args
        filled = lambda leaf: self.traced[leaf.index] if isinstance(leaf, _Slot) else leaf
        return _replaced(self.template.args, filled, set())

    def without_jax(self) -> "Arguments":
        """With NumPy arrays for JAX's, since a callback must not run JAX code."""
        is_jax = lambda leaf: isinstance(leaf, jax.Array) and not is_key(leaf)
        plain = lambda leaf: np.asarray(leaf) if is_jax(leaf) else leaf
        return Arguments(self.traced, _Template(_replaced(self.template.args, plain, set())))


def _replaced(node: Any, swap: Callable[[Any], Any], ancestors: set[int]) -> Any:
    """`node` with its leaves swapped. A node in which nothing changes stays the same object."""
    if id(node) in ancestors:
        return node
    if isinstance(node, dict):  # by hand, because JAX would sort the keys
        children, structure = list(node.values()), None
    elif type(node) is list:  # by hand, because it may hold itself
        children, structure = node, jax.tree.structure([0] * len(node))
    else:
        is_child = lambda each: each is not node or isinstance(each, Constant)
        children, structure = jax.tree.flatten(node, is_leaf=is_child)
        if len(children) == 1 and children[0] is node:
            return swap(node)
    ancestors.add(id(node))
    swapped = [_replaced(child, swap, ancestors) for child in children]
    ancestors.remove(id(node))
    if all(new is old for new, old in zip(swapped, children, strict=True)):
        return node
    if structure is not None:
        return jax.tree.unflatten(structure, swapped)
    rebuilt = copy.copy(node)
    rebuilt.update(zip(node, swapped, strict=True))
    return rebuilt
