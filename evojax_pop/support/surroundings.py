"""Notices that a function reads other values from outside than it did when it was compiled.

Those are its closure, the globals that its code names, and the attributes that any of the user's
code names. Installed libraries are taken not to change.
"""

import contextlib
import contextvars
import functools
import itertools
import pickle
import sys
import types
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojax_pop.support import digests

_ALWAYS_READ = "__call__", "__getattr__", "__getitem__"
_LIBRARIES = sys.stdlib_module_names | {"evojax_pop", "jax", "jaxlib", "numpy"}
_MOST_BYTES = 2**28
_numbers = itertools.count()
_notes: dict[int, dict[Any, Any]] = {}  # by the id of a living object
_watch: contextvars.ContextVar["_Watch | None"] = contextvars.ContextVar("watch", default=None)


def _notes_on(value: object) -> dict[Any, Any]:
    """With a `number` that, unlike its id, no later object gets."""
    if not type(value).__weakrefoffset__:
        return {"number": -id(value)}
    if id(value) not in _notes:
        _notes[id(value)] = {"number": next(_numbers)}
        weakref.finalize(value, _notes.pop, id(value), None)
    return _notes[id(value)]


def holders(value: object) -> tuple[Any, ...]:
    """What lives as long as the value is in use. A method is a new object each time it is named."""
    return (value.__self__, value.__func__) if isinstance(value, types.MethodType) else (value,)


@functools.cache
def is_users(module: str) -> bool:
    """Whether it is no part of Python, and lies in no folder of installed packages."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    folders = path.parents[: module.count(".") + 2]
    is_installed = any(any(folder.glob("*.dist-info")) for folder in folders[-2:])
    return not (module.partition(".")[0] in _LIBRARIES or is_installed)


def names_in(code: types.CodeType) -> set[str]:
    inner = (names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


class _Reader(digests.Reader):
    def __init__(self, names: set[str], arrays: dict[int, Any]) -> None:
        """It adds to the `names`. NumPy's `arrays` that have been read are not read again."""
        super().__init__(with_code=True)
        self.names, self.seen = names, dict(arrays)

    def parts(self, value: object, of: Any) -> Iterator[Any]:
        with contextlib.suppress(Exception):  # foreign objects may refuse in any way
            yield from self._parts(value, of)

    def _parts(self, value: object, of: Any) -> Iterator[Any]:
        named = lambda names: {k: v for k, v in list(vars(value).items()) if k in names}
        items = value.items() if isinstance(value, dict) else value
        if isinstance(value, types.FunctionType):
            yield of([_notes_on(value)["number"], *map(digests.held_in, value.__closure__ or ())])
            if is_users(str(value.__globals__.get("__name__"))):
                self.names |= (names := names_in(value.__code__))
                yield of({name: value.__globals__.get(name) for name in sorted(names)})
                yield of([value.__defaults__, value.__kwdefaults__])
        elif isinstance(value, types.MethodType | staticmethod | classmethod | property):
            yield of([getattr(value, name, None) for name in ("__self__", "__func__", "fget")])
        elif isinstance(value, functools.partial):
            yield of([value.func, value.args, value.keywords])
        elif isinstance(value, jax.Array) or digests.is_code(value) or _is_huge(value):
            yield of(_notes_on(value)["number"])
            if isinstance(value, types.ModuleType) and is_users(value.__name__):
                yield of(named(self.names))
            elif isinstance(value, type) and is_users(value.__module__):
                yield of([named(self.names), value.__bases__])
        elif type(value) in (list, tuple, set, dict) and _are_plain(items, type(value) is dict):
            yield pickle.dumps(value)  # which is far quicker for long ones
        elif hasattr(value, "__dict__") and all(
            is_users(kind.__module__) for kind in type(value).__mro__[:-1]
        ):
            yield of([type(value), named(self.names)])
        else:
            yield of(type(value))
            yield from super().parts(value, of)


def _is_huge(value: Any) -> bool:
    """Whether it is an array that may lie on a disk, and counts by its identity."""
    return hasattr(type(value), "nbytes") and value.nbytes > _MOST_BYTES


def _are_plain(items: Any, are_pairs: bool) -> bool:
    kinds = set(map(type, itertools.chain.from_iterable(items) if are_pairs else items))
    return kinds <= {int, float, str, bool}


class _Watch:
    """The functions that one call of the library has met."""

    def __init__(self) -> None:
        self.met: dict[tuple[int, ...], Any] = {}
        self.unsettled: list[Any] = []
        self.arrays: dict[int, Any] = {}

    def has_changed(self, function: Any) -> bool:
        """Since it was last read."""
        owner, *others = holders(function)
        notes, known = _notes_on(owner).setdefault(tuple(map(id, others)), {}), -1
        names = notes.setdefault("names", set(_ALWAYS_READ))
        while known < (known := len(names)):  # a new name may be that of an attribute passed by
            reader = _Reader(names, self.arrays)
            digest = reader.digest(function, 0)
            self.arrays = {
                k: entry for k, entry in reader.seen.items() if type(entry[0]) is np.ndarray
            }
        earlier, notes["digest"] = notes.get("digest", digest), digest
        return earlier != digest


def changed(values: list[Any]) -> list[Any]:
    """The functions among them whose programs are out of date. Each is asked once in a call."""
    if (watch := _watch.get()) is None:
        return []
    functions = {tuple(map(id, holders(value))): value for value in values if callable(value)}
    new = {ids: function for ids, function in functions.items() if ids not in watch.met}
    watch.met |= new
    watch.unsettled += new.values()
    return list(filter(watch.has_changed, new.values()))


def settle() -> None:
    """Accept what the functions have changed themselves while they were traced, such as a count."""
    while (watch := _watch.get()) and watch.unsettled:
        watch.has_changed(watch.unsettled.pop())


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """For an entry of the library, in each call of which changes are to be noticed."""
    token = _watch.set(_Watch())
    try:
        yield
    finally:
        settle()
        _watch.reset(token)
