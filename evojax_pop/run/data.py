"""The batches of `data=`: stacked in arrays that a program indexes, or read by Python."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.support import precision
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import is_numeric


class Stacked(Struct):
    """Arrays whose first axis counts the batches."""

    arrays: Any

    @property
    def count(self) -> int:
        """The number of batches."""
        return len(jax.tree.leaves(self.arrays)[0])

    def at(self, step: Any) -> Any:
        """The batch of this step."""
        convert = jnp.asarray if isinstance(step, jax.Array) else lambda leaf: leaf
        return jax.tree.map(lambda leaf: convert(leaf)[step % self.count], self.arrays)


class Loader:
    """Reads an iterable pass after pass, and holds the few batches that are still needed."""

    def __init__(self, source: Iterable[Any] | Stacked, convert: Callable[[Any], Any]) -> None:
        self.source, self._convert = source, convert
        self.count: int | None = None  # of the batches in a pass, once that is known
        self.ahead = 1  # how many steps may be under way, whose batches a retest could need
        self._held: dict[int, Any] = {}
        self._read, self._stream = 0, self._passes()
        if isinstance(source, Stacked | list):
            self.count = source.count if isinstance(source, Stacked) else len(source)

    def _passes(self) -> Iterator[Any]:
        source: Any = self.source
        while True:
            before = self._read
            yield from source
            if self._read == before or isinstance(source, Iterator):
                return
            self.count = self._read - before

    def has(self, step: int) -> bool:
        """Whether this step gets a batch. Those of steps that are surely over are let go."""
        if isinstance(self.source, Stacked | list):
            return bool(self.count)
        with precision.users_own():
            for batch in itertools.islice(self._stream, max(step + 1 - self._read, 0)):
                self._held[self._read] = batch
                while (oldest := next(iter(self._held))) < self._read - self.ahead - 1:
                    del self._held[oldest]
                self._read += 1
        return step in self._held

    def at(self, step: int) -> Any:
        """The batch of a step that `has` one."""
        if isinstance(self.source, Stacked):
            return self._convert(self.source.at(step))
        if isinstance(self.source, list):
            return self._convert(self.source[step % len(self.source)])
        return self._convert(self._held[step])


def is_stacked(data: Any) -> bool:
    """Whether `data` is arrays, and no iterable of batches. A list always holds batches."""
    is_a_tree = not jax.tree_util.all_leaves([data]) or isinstance(data, Mapping)
    return not isinstance(data, list) and (is_a_tree or hasattr(data, "shape"))


def opened(data: Any, *, is_traced: bool, is_for_host: bool, calls_host: bool) -> Stacked | Loader:
    """A user's `data`, ready to give its first batch."""
    convert = (lambda batch: batch) if is_for_host and not is_traced else _for_jax
    if is_traced and isinstance(data, list) and data:
        data = _stacked_list(data)
    if is_stacked(data):
        stacked = Stacked(convert(_checked(data)))
        if is_traced:
            return stacked
        return Loader(stacked, convert) if calls_host else jax.tree.map(jnp.asarray, stacked)
    if isinstance(data, str | bytes) or not (
        isinstance(data, Iterable) or hasattr(data, "__getitem__")
    ):
        hint = " Call it, and pass the generator that it returns." if callable(data) else ""
        raise TypeError(
            "minimize: data must be arrays whose first axis counts the batches, or an iterable of "
            f"batches; got a {type(data).__name__}.{hint}"
        )
    if is_traced and not isinstance(data, list):
        raise TypeError(
            f"minimize: inside jit, vmap or scan, Python cannot read data from a "
            f"{type(data).__name__}. Stack the batches in arrays, or call minimize outside."
        )
    loader = Loader(data, convert)
    if not loader.has(0):
        raise ValueError("minimize: data has no batches. A generator can be read only once.")
    return loader


def _checked(data: Any) -> Any:
    data = dict(data) if isinstance(data, Mapping) and jax.tree_util.all_leaves([data]) else data
    shapes = [tuple(np.shape(leaf)) for leaf in jax.tree.leaves(data)]
    if len(counts := {shape[:1] for shape in shapes}) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "minimize: the first axis of each array in data counts the batches, so all must share "
            f"it, and it must not be empty; got the shapes {shapes}. Pass what does not change in "
            "args, and batches of unequal size in a list."
        )
    return data


def _stacked_list(batches: list[Any]) -> Any:
    try:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(_for_jax, batches))
    except ValueError as error:
        raise ValueError(
            "minimize: inside jit, vmap or scan, all batches of data must have the same shapes. "
            "Drop or pad a shorter last one."
        ) from error


def _for_jax(batch: Any) -> Any:
    def array(leaf: Any) -> Any:
        own = leaf if is_numeric(leaf) or not hasattr(leaf, "__array__") else np.asarray(leaf)
        if not is_numeric(own):
            raise TypeError(
                f"minimize: a JAX objective takes numbers and arrays of them, but a batch of data "
                f"holds a {type(leaf).__name__}. Encode or drop it, or use ep.on_host."
            )
        return own

    return jax.tree.map(array, batch)
