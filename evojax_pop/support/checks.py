"""Checks of arguments. A traced value passes, since its numbers are not known yet."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import is_numeric

MOST_POINTS, MOST_VARIABLES = 10**8, 2**31 - 1  # in a batch, and in one part of a space


def _label(owner: object, name: str) -> str:
    return f"{owner if isinstance(owner, str) else type(owner).__name__}: {name}"


def number(
    owner: object,
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    exclusive: bool = False,
) -> None:
    """Require finite numbers in [low, high], or in (low, high] when `exclusive`."""
    if not (is_numeric(value) or isinstance(value, int)):
        raise TypeError(f"{_label(owner, name)} must be a number, got {value!r}.")
    if is_traced(value):
        return
    given = np.asarray(value)
    if given.size > 2:  # which spares a large array its copy; NaN shows in both
        given = np.array([given.min(), given.max()])
    given = given.astype(float)
    above = given > low if exclusive else given >= low
    if not np.all(np.isfinite(given) & above & (given <= high)):
        limits = ["finite"]
        if low > -math.inf:
            limits.append(f"{'above' if exclusive else 'at least'} {low:g}")
        if high < math.inf:
            limits = [*limits[1:], f"at most {high:g}"]
        raise ValueError(f"{_label(owner, name)} must be {' and '.join(limits)}, got {value}.")


def positive(owner: object, name: str, value: object) -> None:
    """Require numbers above zero."""
    number(owner, name, value, 0, exclusive=True)


def probability(owner: object, name: str, value: object) -> None:
    """Require numbers in [0, 1]."""
    number(owner, name, value, 0, 1)


def count(
    owner: object,
    name: str,
    value: object,
    least: int = 1,
    *,
    most: float = math.inf,
    optional: bool = False,
) -> None:
    """Require a Python integer from `least` to `most`, or None when `optional`."""
    if value is None and optional:
        return
    if is_traced(value):
        raise TypeError(
            f"{_label(owner, name)} fixes array shapes, so it cannot be traced. "
            "Pass a Python int, and loop over different sizes."
        )
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{_label(owner, name)} must be an int, got {value!r}.")
    if value < least:
        raise ValueError(f"{_label(owner, name)} must be at least {least}, got {value}.")
    if value > most:
        raise ValueError(f"{_label(owner, name)} must be at most {most:,}, got {value:,}.")


def flag(owner: Any, name: str, value: Any) -> None:
    """Require one truth value; a list of them would silently count as true."""
    if isinstance(value, str) or np.ndim(value) != 0:
        raise TypeError(f"{_label(owner, name)} must be True or False, got {value!r}.")


def option(owner: object, name: str, value: object, options: Collection[Any]) -> None:
    """Require one of a few named choices."""
    if value not in list(options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{_label(owner, name)} must be one of {allowed}; got {value!r}.")


def instance(owner: Any, name: str, value: Any, kind: type, example: str) -> None:
    """Require an instance of `kind`; `example` shows the user one."""
    if not isinstance(value, kind):
        is_class = isinstance(value, type) and issubclass(value, kind)
        hint = f" Call the class: {value.__name__}()." if is_class else ""
        raise TypeError(f"{_label(owner, name)} must be like {example}, got {value!r}.{hint}")
