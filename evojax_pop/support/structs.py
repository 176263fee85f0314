"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax

from evojax_pop.support import digests

Number = float | jax.Array  # a setting that may be traced


def static(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """Mark a field as structure, such as a size: it is not traced, and a change recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def arrays() -> Any:
    """Mark an optional field as arrays, even where they come as a model that can be called."""
    return dataclasses.field(default=None, metadata={"arrays": True})


def optional() -> Any:
    """Mark a field that few runs use. While it is None, the pytree lacks it."""
    return dataclasses.field(default=None, kw_only=True, metadata={"optional": True})


class Keyed:
    """Lets any value key JAX's caches: by equality if it is hashable, else as that very object."""

    __slots__ = ("key", "value")

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            hash(value)
            self.key: tuple[Any, ...] = (type(value), value)
        except TypeError:  # so it is mutable, and may be the same object with other data
            self.key = (Keyed, id(value), digests.of_data(value, even_of_callables=False))

    @property
    def is_mutable(self) -> bool:
        """Whether the value counts as that very object, for want of a hash."""
        return self.key[0] is Keyed

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Struct:
    """Base of an immutable dataclass that is a pytree.

    Fields are pytree children, except those marked `static` and those that hold a string or a
    plain function. `__post_init__` runs when a user builds or replaces, never when JAX rebuilds.
    """

    _prints_itself = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._prints_itself |= "__repr__" in vars(cls)  # and then so do its subclasses
        dataclasses.dataclass(frozen=True, eq=False, repr=not cls._prints_itself)(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: Any) -> None:
        """Normalize fields from within `__post_init__`."""
        vars(self).update(values)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_structure"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_structure", None)
        migrate(self)


@functools.singledispatch
def migrate(node: Struct) -> None:
    """Bring an unpickled struct up to date, in place. `storage.migrations` registers the cases."""


def _field(node: object, name: str) -> Any:
    """The value as it is stored, even if a property presents it otherwise."""
    try:
        return node.__dict__[name]
    except KeyError:
        return getattr(node, name)


def _register(cls: Any) -> None:
    fields = dataclasses.fields(cls)
    marked = {f.name: "static" in f.metadata for f in fields if "optional" not in f.metadata}
    of_arrays = {f.name for f in fields if "arrays" in f.metadata}
    optionals = [f.name for f in fields if "optional" in f.metadata]

    def is_child(node: object, name: str) -> bool:
        value = _field(node, name)
        is_function = callable(value) and not isinstance(value, Struct) and name not in of_arrays
        return not (marked[name] or is_function or isinstance(value, str))

    def flatten(node: object) -> tuple[list[Any], Any]:
        # A rebuilt node keeps its structure even if its leaves were mapped to strings.
        aux = vars(node).get("_structure")
        if aux is None:
            names = [name for name in marked if is_child(node, name)]
            fixed = [(name, Keyed(getattr(node, name))) for name in marked if name not in names]
            names += [name for name in optionals if getattr(node, name) is not None]
            aux = tuple(names), tuple(fixed)
        return [_field(node, name) for name in aux[0]], aux

    def flatten_with_keys(node: object) -> tuple[Iterable[tuple[Any, Any]], Any]:
        children, aux = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, aux[0]), children, strict=True)), aux

    def unflatten(aux: Any, children: Iterable[Any]) -> Any:
        node = object.__new__(cls)
        vars(node).update(zip(aux[0], children, strict=True), _structure=aux)
        vars(node).update((name, keyed.value) for name, keyed in aux[1])
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
