"""A digest of what an object holds, which tells changed data from the data seen before."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from evojax_pop.support.precision import is_key

_PLAIN = (types.NoneType, bool, int, float, complex, str, bytes, range)
_CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type, np.ufunc)
_MAX_DEPTH = 64


def is_code(value: object) -> bool:
    """Whether the value is a function, a class or a module, in any of JAX's wrappings."""
    is_from_jax = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    return isinstance(value, _CODE) or (is_from_jax and callable(value))


def digest(value: object, *, with_code: bool = False) -> str:
    """A short text that changes with the numbers, texts and structure inside `value`.

    It is the same in every process, unless `with_code` asks to tell functions apart too.
    """
    return Reader(with_code).digest(value, 0).hex()[:16]


def of_data(value: object, even_of_callables: bool) -> str | None:
    """The digest of a value that may change while it keeps its identity; else None."""
    is_fixed = isinstance(value, str) or is_code(value)
    if is_fixed or (callable(value) and not even_of_callables):
        return None
    return digest(value, with_code=True)


class Reader:
    """Goes through an object, and reads each part of it once."""

    def __init__(self, with_code: bool) -> None:
        self.with_code = with_code
        # Each object is held with its digest, so that no temporary one can hand on its id.
        self.seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: object, depth: int) -> bytes:
        if isinstance(value, _PLAIN):
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self.seen and depth < _MAX_DEPTH:
            self.seen[id(value)] = value, b"circle"
            total = hashlib.sha256()
            for part in self.parts(value, functools.partial(self.digest, depth=depth + 1)):
                total.update(part)
            self.seen[id(value)] = value, total.digest()
        return self.seen.get(id(value), (None, b"deep"))[1]

    def parts(self, value: object, of: Any) -> Iterator[Any]:
        """The bytes that stand for `value`, where `of` gives those of anything inside it."""
        if isinstance(value, jax.core.Tracer):
            yield of(id(value))
        elif is_code(value):
            if self.with_code:
                yield of(id(value))
                if isinstance(value, types.FunctionType) and value.__closure__:
                    yield of([held_in(cell) for cell in value.__closure__])
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            yield from _array_parts(value, of)
        elif isinstance(value, Mapping):
            yield from sorted(of(key) + of(item) for key, item in value.items())
            yield b"mapping"
        elif isinstance(value, Set):
            yield from sorted(map(of, value))
        elif isinstance(value, list | tuple):
            yield from map(of, value)
            yield b"sequence"
        else:
            yield of(type(value).__name__)
            # One that shows nothing, such as a handle, is told by its identity where that holds.
            yield of(_inside(value, id(value) if self.with_code else None))


def held_in(cell: types.CellType) -> Any:
    """The value of a variable in a closure."""
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _array_parts(value: Any, of: Any) -> Iterator[Any]:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    yield of(f"{array.dtype}{array.shape}")
    if array.dtype.kind in "OT":
        yield of(array.ravel().tolist())
    else:
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    if isinstance(value, np.ma.MaskedArray):
        yield of(np.ma.getmaskarray(value))


def _inside(value: object, otherwise: Any) -> Any:
    """What an object of unknown kind holds."""
    for read in (_table, _reduced, vars):
        try:
            return read(value)
        except Exception:  # foreign code may refuse in any way
            continue
    return otherwise


def _table(value: Any) -> Any:
    """A DataFrame, a Series or a tensor by its values, whatever its layout and caches are."""
    if not hasattr(type(value), "__array__"):
        raise TypeError("no table")
    index = getattr(value, "index", None)
    labels = np.asarray(index) if hasattr(index, "dtype") else None
    if hasattr(type(value), "columns") and hasattr(type(value), "items"):
        return labels, [(name, np.asarray(column)) for name, column in value.items()]
    return labels, np.asarray(value)


def _reduced(value: object) -> Any:
    """What pickle would store."""
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
