"""What a user's callback means by its answer."""

import reprlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_pop.support import precision


def asks_to_stop(callback: Callable[[Any], Any], shown: Any, where: Callable[[], str]) -> bool:
    """Call it with the state or the result so far; `where` names that place in a warning."""
    try:
        with precision.users_own():
            answer = callback(shown)
    except StopIteration:
        return True
    if answer and not (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_):
        warnings.warn(
            f"The callback returned {reprlib.repr(answer)}, which counts as true and ends the run "
            f"{where()}. Return None to go on, and True to stop.",
            UserWarning,
            stacklevel=2,
        )
    return bool(answer)
