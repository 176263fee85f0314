"""The batches of `data=`: stacked in arrays that a program indexes, or read by Python."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host.host_aux import snapshot
from evojax_pop.support import digests, precision
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import is_numeric

_MOST_KEPT, _MOST_BYTES_KEPT = 200, 2**26  # of the last batches of a generator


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
    """Reads an iterable pass after pass, and holds copies of the batches that are still needed."""

    def __init__(self, source: Iterable[Any] | Stacked, convert: Callable[[Any], Any]) -> None:
        self.source, self._convert = source, convert
        self.count: int | None = None  # of the batches in a pass, once that is known
        self.ahead = 1  # how many steps may be under way, whose batches a retest could need
        self._held: dict[int, Any] = {}
        self.first_batch: Any = None  # as a digest, for a source that cannot be read in advance
        self._read, self._stream = 0, self._passes()
        if isinstance(source, Stacked | list):
            self.count = source.count if isinstance(source, Stacked) else len(source)

    def _passes(self) -> Iterator[Any]:
        source: Any = self.source
        while True:
            before = self._read
            # Python would go on indexing until an IndexError, which a slice never raises.
            is_indexed = isinstance(source, Sized) and not isinstance(source, Iterable)
            yield from map(source.__getitem__, range(len(source))) if is_indexed else source
            if self._read == before:
                self.count = len(self._held)
                return
            self.count = self._read - before

    def has(self, step: int) -> bool:
        """Whether this step gets a batch. Those of steps that are surely over are let go."""
        if isinstance(self.source, Stacked | list):
            return bool(self.count)
        with precision.users_own():
            for batch in itertools.islice(self._stream, max(step + 1 - self._read, 0)):
                batch, kept = self._checked(batch, self._read), self.ahead + 1
                # A loader may fill the same buffer again, while JAX or a retest still reads it.
                if self._convert is _for_jax:
                    batch = jax.tree.map(snapshot, batch)
                elif isinstance(self.source, Iterator):
                    batch = snapshot(batch)
                self._held[self._read] = batch
                if isinstance(self.source, Iterator):  # which may run out before the retest
                    kept = max(kept, min(_MOST_KEPT, _MOST_BYTES_KEPT // max(bytes_in(batch), 1)))
                while (oldest := next(iter(self._held))) < self._read - kept:
                    del self._held[oldest]
                self._read += 1
        return step in self._held

    def at(self, step: int) -> Any:
        """The batch of a step that `has` one."""
        if isinstance(self.source, Stacked):
            return self._checked(self.source.at(step), step)
        if isinstance(self.source, list):
            return self._checked(self.source[step % len(self.source)], step)
        return self._held[step]

    def at_or_again(self, step: int) -> Any:
        """The batch for a fresh draw. Once the data has run out, its last batches come round."""
        if self.has(step):
            return self.at(step)
        return self._held[self._read - 1 - (step - self._read) % len(self._held)]

    def _checked(self, batch: Any, step: int) -> Any:
        _refuse_empty(batch := self._convert(batch), step)
        return batch


def bytes_in(batch: Any) -> int:
    """Roughly the memory that a batch takes."""
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(batch))


def _refuse_empty(batch: Any, step: int) -> None:
    """A summed loss would be 0 on it, which no true batch could beat."""
    parts = [leaf for leaf in jax.tree.leaves(batch) if getattr(leaf, "shape", ())] or [batch]
    if all(
        isinstance(part, Sized) and getattr(part, "shape", 1) and not len(part) for part in parts
    ):
        raise ValueError(
            f"minimize: batch {step} of data is empty. If a loader is read by index, its length "
            "must be the number of its batches."
        )


def is_stacked(data: Any) -> bool:
    """Whether `data` is arrays, and no iterable of batches. A list always holds batches."""
    is_a_tree = not jax.tree_util.all_leaves([data]) or isinstance(data, Mapping)
    is_an_array = hasattr(data, "shape") and hasattr(data, "__array__")
    return not isinstance(data, list) and (is_a_tree or is_an_array)


def is_read_once(data: Any) -> bool:
    """Whether `data` surely cannot start again. An iterator's own `__iter__` may rewind it."""
    return isinstance(data, Iterator) and not (
        inspect.isfunction(type(data).__iter__) and type(data).__iter__ is not Iterator.__iter__
    )


def opened(
    data: Any, *, is_traced: bool, is_for_host: bool, calls_host: bool, is_saved: bool
) -> Stacked | Loader:
    """A user's `data`, ready to give its first batch."""
    convert = (lambda batch: batch) if is_for_host and not is_traced else _for_jax
    if is_traced and isinstance(data, list) and data:
        data = _stacked_list(data)
    if is_stacked(data):
        stacked = Stacked(convert(_checked(_with_dicts(data))))
        _refuse_empty(jax.tree.map(_blank_row, stacked.arrays), 0)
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
    if is_saved and not isinstance(data, list):
        loader.first_batch = digests.digest(loader.at(0))
    return loader


def _blank_row(leaf: Any) -> np.ndarray:
    return np.broadcast_to(0, np.shape(leaf)[1:])


def _with_dicts(tree: Any) -> Any:
    """With a dict for each other mapping, such as a tokenizer's, which is no pytree."""
    plain = lambda leaf: _with_dicts(dict(leaf)) if isinstance(leaf, Mapping) else leaf
    return jax.tree.map(plain, tree)


def _checked(data: Any) -> Any:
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
        array = leaf if is_numeric(leaf) or not hasattr(leaf, "__array__") else np.asarray(leaf)
        if not is_numeric(array):
            raise TypeError(
                f"minimize: a JAX objective takes numbers and arrays of them, but a batch of data "
                f"holds a {type(leaf).__name__}. Encode or drop it, or use ep.on_host."
            )
        return array

    return jax.tree.map(array, _with_dicts(batch))
