"""What a user's callback means by its answer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_pop.support import precision, surroundings


def asks_to_stop(callback: Callable[[Any], Any], shown: Any) -> bool:
    """Call it with the state or the result so far.

    Only True stops a run, and not whatever a logger happens to return, such as a count of bytes.
    """
    surroundings.settle()  # for what the callback changes is news to the next run
    try:
        with precision.users_own():
            answer = callback(shown)
    except StopIteration:
        return True
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_flag and bool(answer)
