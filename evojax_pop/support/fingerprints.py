"""Digests of functions that are the same in every process: their code, and all that they read."""

import functools
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import optax

from evojax_pop.support import digests
from evojax_pop.support.surroundings import is_users, names_in

# Other versions compile the same source differently, and keep other variables in closures.
VERSIONS = f"{sys.implementation.cache_tag}, optax {optax.__version__}"
_MOST_NUMBERS, _MOST_KEYS, _MOST_VARIABLES = 2**22, 100, 10_000
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_KINDS_OF_METHOD = types.MethodType | staticmethod | classmethod | property


def fingerprint(functions: dict[str, Any], *, with_classes: bool = True) -> dict[str, str]:
    """A digest for each function, and one for each variable that it can reach.

    They stay apart, since a function may change some of those as it runs, such as a count.
    """
    reader = _Reader(with_classes)
    found: dict[str, str] = {}
    reader.pending += functions.items()
    while reader.pending and len(found) < _MOST_VARIABLES:
        name, value = reader.pending.pop(0)
        while name in found:
            name += "'"
        found[name] = reader.digest(value, 0).hex()[:16]
    return found


class _Reader(digests.Reader):
    def __init__(self, with_classes: bool) -> None:
        super().__init__(with_code=False)
        self.with_classes, self.names = with_classes, {"__call__"}
        self.pending: list[tuple[str, Any]] = []

    def _later(self, owner: str, variables: Any) -> None:
        self.pending += [(f"{owner}.{name}", value) for name, value in variables]

    def parts(self, value: object, of: Any) -> Iterator[Any]:
        try:
            yield from self._parts(value, of)
        except Exception:  # foreign objects may refuse in any way
            yield b"unreadable"

    def _parts(self, value: Any, of: Any) -> Iterator[Any]:
        kind, attributes = type(value), getattr(value, "__dict__", {})
        if isinstance(value, types.CodeType):
            yield of([value.co_code, value.co_names, value.co_consts])
        elif isinstance(value, types.FunctionType):
            code, cells = value.__code__, map(digests.held_in, value.__closure__ or ())
            self._later(value.__name__, zip(code.co_freevars, cells, strict=True))
            if not is_users(str(value.__globals__.get("__name__"))):
                yield of(value.__name__)
                return
            self.names |= (names := names_in(code))
            self._later(
                "", ((k, value.__globals__[k]) for k in sorted(names & {*value.__globals__}))
            )
            yield of([code, value.__defaults__, value.__kwdefaults__])
        elif isinstance(value, _KINDS_OF_METHOD):
            yield of([getattr(value, name, None) for name in ("__self__", "__func__", "fget")])
        elif isinstance(value, functools.partial):
            yield of([value.func, value.args, value.keywords])
        elif isinstance(value, types.ModuleType | type):
            is_module = isinstance(value, types.ModuleType)
            if is_module and is_users(value.__name__):
                self._later(
                    value.__name__, ((k, attributes[k]) for k in sorted(self.names & {*attributes}))
                )
            elif not is_module and self.with_classes and is_users(value.__module__):
                is_code = lambda each: isinstance(each, types.FunctionType | _KINDS_OF_METHOD)
                read = (
                    (k, v) for k, v in attributes.items() if is_code(v) or not k.startswith("_")
                )
                self._later(value.__name__, [*read, ("bases", value.__bases__)])
            yield of(value.__name__.rpartition(".")[2])
        elif isinstance(value, _GENERATORS):  # each process may seed its own
            yield of(kind.__name__)
        elif "__wrapped__" in attributes:  # as by `jax.jit`
            yield of(attributes["__wrapped__"])
        elif digests.is_code(value):
            yield of(getattr(value, "__name__", kind.__name__))
        elif getattr(kind, "nbytes", None) and value.size > _MOST_NUMBERS:  # it may lie on a disk
            rows = value[:: -(-value.size // _MOST_NUMBERS)]
            yield of([value.shape, np.asarray(rows).ravel()[:_MOST_NUMBERS]])
        elif kind is dict and len(value) <= _MOST_KEYS and set(map(type, value)) == {str}:
            self._later("dict", sorted(value.items()))
        elif attributes and all(is_users(each.__module__) for each in kind.__mro__[:-1]):
            self._later(kind.__name__, sorted(attributes.items()))
            yield of([kind, kind.__call__ if callable(value) else None])
        else:
            yield of(kind)
            yield from super().parts(value, of)
