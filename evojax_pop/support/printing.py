"""A few aligned lines for an object that users print."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from evojax_pop.support.precision import is_key

_LONGEST = 400  # characters, for a point that is a whole model


class _Bare(str):
    __repr__ = str.__str__


def short(tree: Any) -> str:
    """A pytree with its arrays as plain numbers, and only the ends of long ones."""
    is_array = lambda leaf: hasattr(leaf, "shape") and not is_key(leaf)
    with np.printoptions(precision=6, threshold=12, edgeitems=3):
        text = repr(jax.tree.map(lambda a: _Bare(np.asarray(a)) if is_array(a) else a, tree))
    return text if len(text) <= _LONGEST else text[:_LONGEST] + " ..."


def lines(fields: Mapping[str, Any]) -> str:
    """A line for each field, with the names aligned."""
    with np.printoptions(precision=6, threshold=12, edgeitems=3):
        indented = lambda value: str(value).replace("\n", "\n" + " " * 11)
        return "\n".join(f"{name:>9}: {indented(value)}" for name, value in fields.items())


def described(thing: Any, explained_by: Any = None, /, **settings: Any) -> str:
    """The name and the settings of something that the user did not build, and what it is."""
    given = ", ".join(f"{name}={value}" for name, value in settings.items() if value is not None)
    summary = (inspect.getdoc(type(explained_by or thing)) or "").partition("\n")[0]
    return f"{type(thing).__name__}({given})\n  {summary}"


def table(rows: list[dict[str, Any]]) -> str:
    """Rows with the same keys, in columns under those."""
    text = lambda cell: f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    cells = [list(rows[0]), *([text(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in cells)
