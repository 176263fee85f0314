"""How arrays lie in memory: overwritten in place, computed once, or packed end to end."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import loops


def computed_once(values: Array) -> Array:
    """`values`, kept in memory rather than computed again for each row of a population.

    XLA repeats cheap arithmetic inside its consumers and ignores barriers on a CPU. It does not
    repeat a quotient, and cannot see that this one changes nothing.
    """
    return values / jnp.where(jnp.isnan(values), 2, 1).astype(values.dtype)


def written_after(new: Array, reading: Array) -> Array:
    """The rows `new`, which hold no NaN, made to wait for a `reading` of the rows they replace.

    XLA then knows that the old rows were read first, and overwrites them instead of copying.
    """
    return jnp.where(jnp.isnan(new), reading[None], new)


_UNSIGNED = {size: np.dtype(f"u{size}") for size in (1, 2, 4, 8)}
_MOST_NUMBERS = 1024  # a larger array costs more to copy than to pass
_SMALL_BYTES = 2**20  # of all arrays together


class _Place(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    span: slice


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves of a tree lie among its parts.

    The first part is a buffer of unsigned words, with one word for each number of the small
    leaves. Any other leaf is a part of its own.
    """

    structure: Any
    layout: tuple[tuple[tuple[int, ...], np.dtype] | None, ...]  # of each leaf in the buffer

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        """The packing for trees like this one."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(_form(a) if _fits(a) else None for a in leaves))

    def suits(self, tree: Any) -> bool:
        """Whether `tree` can be packed in this way."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, self.layout, strict=False)
        return structure == self.structure and all(
            not form or form == _form(a) for a, form in pairs
        )

    @functools.cached_property
    def _places(self) -> list[_Place | int]:
        places: list[_Place | int] = []
        end, alone = 0, itertools.count(1)
        for form in self.layout:
            start, end = end, end + (math.prod(form[0]) if form else 0)
            places.append(_Place(*form, slice(start, end)) if form else next(alone))
        return places

    def pack(self, tree: Any, xp: ModuleType = jnp) -> list[Any]:
        """The parts; `xp=np` packs known values without compiling anything."""
        word = _UNSIGNED[max([4, *(form[1].itemsize for form in self.layout if form)])]
        words, alone = [xp.zeros(0, word)], []
        for leaf, form in zip(jax.tree.leaves(tree), self.layout, strict=True):
            if form is None:
                alone.append(leaf)
                continue
            flat = xp.asarray(leaf).ravel()
            bits = flat if form[1].kind == "b" else flat.view(_UNSIGNED[form[1].itemsize])
            words.append(bits.astype(word))
        return [xp.concatenate(words), *alone]

    def unpack(self, parts: Sequence[Any]) -> Any:
        """The tree. If the parts have leading axes, so have its leaves."""
        return self.structure.unflatten(
            [
                parts[place] if isinstance(place, int) else _read(parts[0], place)
                for place in self._places
            ]
        )

    def unpack_on_host(self, parts: Sequence[Any]) -> Any:
        """`unpack` with the small leaves in NumPy, which compiles nothing."""
        return self.unpack([np.asarray(parts[0]), *parts[1:]])


def _form(leaf: Any) -> tuple[tuple[int, ...], Any]:
    return np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)


def _read(buffer: Any, place: _Place) -> Any:
    shape, dtype, span = place
    words = buffer[..., span]
    if dtype.itemsize < words.dtype.itemsize:
        words = words.astype(dtype if dtype.kind == "b" else _UNSIGNED[dtype.itemsize])
    return words.view(dtype).reshape(buffer.shape[:-1] + shape)


def _fits(leaf: Any) -> bool:
    """Weak types and random keys would not survive the buffer."""
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return False
    return leaf.size <= _MOST_NUMBERS and not getattr(getattr(leaf, "aval", None), "weak_type", 0)


def is_small(tree: Any) -> bool:
    """Whether one more copy of `tree` costs less than a call of a program does."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in arrays) < _SMALL_BYTES


def packed_step(
    step: Callable[[Any], tuple[Any, Any]], packing: Packing, parts: list[Any], true: jax.Array
) -> tuple[list[Any], Packing | None, Any]:
    """`tree, outputs = step(tree)` on the parts of a tree, as a loop of one turn.

    It gives the new parts, their packing if the old one no longer suits, and the outputs.
    A CPU runs a small loop as one kernel; XLA must not be able to see that `true` holds.
    Read the new tree only from the parts: within the loop, a value that goes to two places may be
    computed twice, and rounded in two ways.
    """

    @functools.partial(jax.jit, inline=True)
    def traced(parts: list[Any]) -> Any:
        tree, outputs = step(packing.unpack(parts))
        other = None if packing.suits(tree) else Packing.of(tree)
        return (other or packing).pack(tree), other, outputs

    new_parts, *rest = traced.eval_shape(parts)
    if list(map(_form, new_parts)) != list(map(_form, parts)):
        return traced(parts)
    turn: Any = lambda carry: (False, traced(carry[1][0]))
    first: Any = true, (parts, *jax.tree.map(jnp.zeros_like, rest))
    return loops.while_loop(lambda carry: carry[0], turn, first)[1]
