"""What all pictures share."""

import math
from typing import Any

import numpy as np


def axes_or_new(ax: Any, **options: Any) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return _pyplot().subplots(layout="constrained", subplot_kw=options)[1]


def new_column(count: int) -> np.ndarray:
    """The axes of a new figure, one above the other, which share their x."""
    size = 6.4, 1 + 1.6 * count
    options = {"sharex": True, "squeeze": False, "figsize": size, "layout": "constrained"}
    return _pyplot().subplots(count, **options)[1][:, 0]


def new_grid(count: int) -> np.ndarray:
    """So many axes of a new figure, in rows."""
    columns = math.ceil(math.sqrt(count))
    rows = -(-count // columns)
    options = {"squeeze": False, "figsize": (3.6 * columns, 2.8 * rows), "layout": "constrained"}
    axes = _pyplot().subplots(rows, columns, **options)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("ep.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot


def wants_log(values: np.ndarray) -> bool:
    """Whether no value is negative, and they span two decades."""
    positive = values[values > 0]
    return bool(positive.size and values.min() >= 0 and positive.max() > 100 * positive.min())
