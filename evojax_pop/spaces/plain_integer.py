"""The scalar integers that a function in plain Python receives."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np


class PlainInteger(int):
    """An `int`, which JSON and other libraries take. It does all that NumPy's integer does."""

    def __new__(cls, value: Any) -> "PlainInteger":
        own = super().__new__(cls, value)
        own.__dict__["_numpy"] = value if isinstance(value, np.integer) else np.int64(value)
        return own

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_numpy":
            raise AttributeError(name)
        return getattr(self._numpy, name)

    def __getitem__(self, index: Any) -> Any:
        return self._numpy[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return PlainInteger, (self._numpy,)

    __iter__ = None  # or `__getitem__` would make it a sequence
    __hash__ = int.__hash__


def _as_numpy_would(operation: Callable[..., Any], is_reflected: bool) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        own = [each._numpy if isinstance(each, PlainInteger) else each for each in operands]
        found = operation(*(own[::-1] if is_reflected else own))
        return PlainInteger(found) if isinstance(found, np.integer) else found

    return method


_TWO_SIDED = "add sub mul truediv floordiv mod pow and or xor lshift rshift"
_OTHERS = "neg pos abs invert lt le gt ge eq ne"
for _name in f"{_TWO_SIDED} {_OTHERS}".split():
    _operation = getattr(operator, f"__{_name}__")
    setattr(PlainInteger, f"__{_name}__", _as_numpy_would(_operation, False))
    if _name in _TWO_SIDED.split():
        setattr(PlainInteger, f"__r{_name}__", _as_numpy_would(_operation, True))
