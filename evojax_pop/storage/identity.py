"""What makes a run the same run, as texts that a checkpoint keeps and compares."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from evojax_pop.core.space import Space
from evojax_pop.spaces.box import Box, nearest_bounds
from evojax_pop.spaces.integer import Integer
from evojax_pop.storage.files import Contents
from evojax_pop.support import digests, fingerprints
from evojax_pop.support.hosts import to_host
from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import Constant, freeze, is_numeric, thaw

_DEFAULT = "default"  # the field of an algorithm


class Identity:
    """The settings of a run, and digests of its data and of its functions.

    Functions may write to their arguments and to their variables. Any known contents of an
    argument will therefore do, and a variable that has changed during a run does not count.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        space: Space,
        functions: dict[str, Any],
        data: Callable[[], dict[str, str]],
        *,
        with_classes: bool = True,
    ) -> None:
        """Without classes, the methods of those that the functions use may change."""
        found = dict(_leaves("", settings))
        self.space, self._data, self._first_data = space, data, data()
        self.settings = {name: text for name, value in found.items() if (text := _text(value))}
        self._callables = {name: value for name, value in found.items() if callable(value)}
        self._prints = lambda: {
            "settings": fingerprints.fingerprint(self._callables),
            "functions": fingerprints.fingerprint(functions, with_classes=with_classes),
        }
        self._first_prints = self._prints()

    def notes(self, *, data_may_change: bool = False) -> dict[str, Any]:
        """What a file keeps."""
        now = self._prints()
        code = {
            group: {
                name: digest for name, digest in first.items() if now[group].get(name) == digest
            }
            for group, first in self._first_prints.items()
        }
        return {
            "settings": self.settings,
            "coding": self.space.coding,
            "data": [self._first_data, *([self._data()] if data_may_change else [])],
            "code": code | {"versions": fingerprints.VERSIONS},
        }

    def require_same(self, stored: Contents, notes: dict[str, Any], *but: str) -> None:
        """Refuse the file if its `notes` are those of another run, `but` for these settings."""
        settings = _with_sequences(dict.fromkeys(self._callables, "a function") | self.settings)
        settings = {name: text for name, text in settings.items() if not name.startswith(but)}
        stored.require(_with_sequences(notes["settings"]), settings)
        require_coding(stored, notes, self.space)
        known = notes.get("data") or [{}]
        for name, digest in self._first_data.items():
            if all(data.get(name, digest) != digest for data in known):
                raise stored.refusal(f"belongs to a different run: its {name} held other data")
        self.require_same_functions(stored, notes, "settings")
        self._first_data |= known[0]

    def require_same_functions(
        self, stored: Contents, notes: dict[str, Any], group: str = "functions"
    ) -> None:
        """For work whose values are too many to try again."""
        if name := self._changed(notes, group):
            raise stored.refusal(f"belongs to a different run: a function differs, in {name}")

    def changed_function(self, notes: dict[str, Any]) -> str | None:
        """The name of a function or a variable that differs; "" for none, and None if unknown."""
        return self._changed(notes, "functions")

    def _changed(self, notes: dict[str, Any], group: str) -> str | None:
        if (code := notes.get("code", {})).get("versions") != fingerprints.VERSIONS:
            return None
        now = self._first_prints[group]
        return next(
            (k.strip(".'") for k, digest in code[group].items() if now.get(k) != digest), ""
        )


def _with_sequences(settings: dict[str, str]) -> dict[str, str]:
    """With an entry for each sequence, so that one number in its place is a change."""
    return {name.rpartition("[")[0]: "a sequence" for name in settings if "[" in name} | settings


class Text(str):
    """A setting that has been described already."""


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Settings by dotted name."""
    if not name:
        for key, item in value.items():
            yield from _leaves(key, item)
    elif isinstance(value, Struct):
        fields = _fields(value)
        default = fields.pop(_DEFAULT, None)
        yield name, Text(type(value).__name__ if default is None else default.recipe.method)
        for field, item in fields.items() if default is None else ():
            yield from _leaves(f"{name}.{field}", item)
    elif value is not None and not jax.tree_util.all_leaves([value]):
        is_node = lambda node: node is not value and isinstance(node, Struct)
        for index, leaf in enumerate(jax.tree.leaves(value, is_leaf=is_node)):
            yield from _leaves(f"{name}[{index}]", leaf)
    elif isinstance(value, tuple):
        yield from _leaves(name, list(value))
    else:
        yield name, value


def _fields(node: Any) -> dict[str, Any]:
    if isinstance(node, Constant):  # its digest holds in this process alone
        return {"value": node.value}
    settings = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, Box):  # the format has the bounds with the decimals that were written
        settings["lower"], settings["upper"] = nearest_bounds(node)
    return settings


def _text(value: Any) -> str | None:
    if isinstance(value, str | None):
        return str(value) if isinstance(value, Text) else repr(value)
    if not (is_numeric(value) or isinstance(value, int)):
        return None
    array = to_host(jax.random.key_data(value) if is_key(value) else value)
    if array.size <= 4:
        return str(array.tolist())
    return f"an array with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"


def describe(**settings: Any) -> dict[str, str]:
    """Settings as texts by dotted name, without any functions."""
    return {name: text for name, value in _leaves("", settings) if (text := _text(value))}


def starting_points(genomes: Any, space: Space) -> dict[str, Any]:
    """As a setting, without a logarithm's last digits, which vary with JAX."""
    is_part = lambda node: isinstance(node, Box | Integer)
    has_logs = any(is_part(part) and part.log for part in jax.tree.leaves(space, is_leaf=is_part))
    if genomes is None or not has_logs:
        return {"x0": genomes}
    return {"x0, rounded": to_host(genomes).astype(np.float32).round(3) + 0}


def data_digests(name: str, args: Any, *, is_for_jax: bool) -> dict[str, str]:
    """A digest of the data in each argument, whatever kind of object it is."""
    if is_for_jax:  # arrays may lie on other hosts
        args = thaw(to_host(freeze(args)))
    found = {f"{name}[{index}]": digests.digest(each) for index, each in enumerate(args)}
    return found | {f"number of {name}": str(len(args))}


def require_coding(stored: Contents, notes: dict[str, Any], space: Space) -> None:
    """Refuse a file whose genomes would stand for other points in `space`."""
    if (found := notes.get("coding", space.coding)) != space.coding:
        raise stored.refusal(
            f"belongs to a different space, in which its genomes mean other points: it was "
            f"saved with {found}, not {space.coding}"
        )
