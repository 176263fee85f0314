"""The trade-offs among several objectives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.fronts.front import Front
from evojax_pop.plot.axes import axes_or_new
from evojax_pop.run.results.result import Result


def _front_values(given: Any) -> np.ndarray:
    if isinstance(given, Result):
        raise TypeError("plot.front needs several objectives. For one, use plot.convergence.")
    values = np.asarray(given.fun if isinstance(given, Front) else given, float)
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            f"plot.front needs one front, or values of shape (points, objectives); got shape "
            f"{values.shape}. Give several fronts in a dict."
        )
    values = values[np.asarray(given.mask)] if isinstance(given, Front) else values
    return values[np.isfinite(values).all(axis=1)]


def front(fronts: Any, *, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Plot the values of a front, and return the axes.

    Two objectives give a scatter plot, and three give one in space. More give parallel coordinates,
    in which each point is a line across one axis for each objective. An outlier, such as a point
    with a penalty, sets no scale and lies beyond the picture.

    Args:
        fronts: A `Front`, a table of values, or a dict of these by label.
        labels: The names of the objectives.
        ax: The axes to draw on; by default a new figure. Three objectives get parallel coordinates
            too if these are not 3-D axes.
    """
    named = fronts if isinstance(fronts, Mapping) else {None: fronts}
    tables = {label: _front_values(each) for label, each in named.items()}
    counts = {table.shape[1] for table in tables.values()} | ({len(labels)} if labels else set())
    if len(counts) != 1 or not tables:
        raise ValueError(f"The fronts and labels must agree in their objectives, got {counts}.")
    count = counts.pop()
    names = list(labels or (f"objective {index}" for index in range(count)))
    ax = axes_or_new(ax, projection="3d") if count == 3 else axes_or_new(ax)
    if count == 2 + (ax.name == "3d"):
        for label, table in tables.items():
            ax.plot(*table.T, "o", markersize=4, label=label)
        ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
        _leave_outliers_out(ax, np.concatenate(list(tables.values())))
        ax.grid(alpha=0.3)
    else:
        _parallel_coordinates(ax, tables, names)
    if any(label is not None for label in tables):
        ax.legend()
    return ax


def _leave_outliers_out(ax: Any, values: np.ndarray) -> None:
    usual = values[trade_offs.are_usual(values, np.ones(len(values), bool), np)]
    if (hidden := len(values) - len(usual)) == 0:
        return
    for axis, column in zip("xyz", usual.T, strict=False):
        if margin := 0.05 * np.ptp(column):
            ax.set(**{f"{axis}lim": (column.min() - margin, column.max() + margin)})
    ax.set_title(f"{hidden} far off, and not shown", loc="right", fontsize="small")


def _parallel_coordinates(ax: Any, tables: dict[Any, np.ndarray], names: list[str]) -> None:
    values = np.concatenate([np.zeros((0, len(names))), *tables.values()])
    (low,), (high,) = trade_offs.usual_ends(values, np.ones(len(values), bool), np)
    for index, (label, table) in enumerate(tables.items()):
        shares = (table - low) / np.where(high > low, high - low, 1)
        lines = ax.plot(shares.T, color=f"C{index}", alpha=0.4, linewidth=1)
        for line in lines[:1]:
            line.set_label(label)
    for place, ends in enumerate(zip(low, high, strict=True)):
        ax.axvline(place, color="black", linewidth=0.8)
        for height, value in zip((-0.05, 1.05), ends, strict=True):
            ax.text(
                place, height, f"{value:.3g}", ha="center", va="center", backgroundcolor="white"
            )
    ax.set(xticks=range(len(names)), xticklabels=names, yticks=[], ylim=(-0.1, 1.1))
