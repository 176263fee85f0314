"""The `status` of a result: an array of numbers, which prints as their names."""

from typing import Any, TypeVar

import jax
import numpy as np

from evojax_pop.core.status import Status
from evojax_pop.support.tracing import is_traced

T = TypeVar("T", bound=type)


class NamedStatus(np.ndarray):
    """Whatever is computed from it is a plain array."""

    stored: Any

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getattr__(self, name: str) -> Any:
        """What only JAX's arrays have, such as `block_until_ready`."""
        if name.startswith("__") or "stored" not in vars(self):
            raise AttributeError(name)
        return getattr(self.stored, name)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        numbers = np.asarray(self)
        if "stored" not in vars(self):  # a slice or a cast
            return repr(numbers)
        if numbers.ndim == 0:
            return f"Status.{Status(numbers.item()).name}"
        return np.array2string(numbers, formatter={"int": lambda own: Status(int(own)).name})

    __str__ = __repr__

    def __format__(self, specification: str) -> str:
        return format(np.asarray(self), specification) if specification else str(self)


def _shown(result: Any) -> Any:
    status = vars(result)["status"]
    is_known = isinstance(status, jax.Array | np.ndarray) and not is_traced(status)
    if not (
        is_known and status.dtype.kind == "i" and getattr(status, "is_fully_addressable", True)
    ):
        return status
    if not np.isin(numbers := np.asarray(status), list(Status)).all():
        return status
    named = numbers.view(NamedStatus)
    named.stored = status
    return named


def _store(result: Any, status: Any) -> None:
    vars(result)["status"] = getattr(status, "stored", status)


def shown_by_name(cls: T) -> T:
    """Let the field `status` of a struct read as a `NamedStatus`. Its leaf stays a plain array."""
    cls.status = property(_shown, _store)  # type: ignore[attr-defined]
    return cls
