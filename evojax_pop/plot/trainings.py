"""The trainings of `tune`."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojax_pop.plot.axes import axes_or_new, new_column, wants_log
from evojax_pop.run.results import python_values
from evojax_pop.spaces.choice import Choice, option_name
from evojax_pop.tuning.result import TuneResult


def _check(result: Any, name: str) -> None:
    if not isinstance(result, TuneResult):
        raise TypeError(f"plot.{name} needs the result of ep.tune, got a {type(result).__name__}.")
    python_values.require_one_run(result, f"plot.{name}")


def curves(result: TuneResult, *, ax: Any = None) -> Any:
    """Plot every trial's learning curve, with the winner's on top, and return the axes.

    A dot marks where a trial stopped. A curve that diverges sets no scale.

    Args:
        result: That of `tune`.
        ax: The axes to draw on; by default a new figure.
    """
    _check(result, "curves")
    ax, scores = axes_or_new(ax), np.asarray(result.curves, float)
    rounds, winner = np.arange(1, scores.shape[1] + 1), int(result.winner)
    for trial, row in enumerate(scores):
        if len(known := np.flatnonzero(np.isfinite(row))):
            style = {"color": "C3", "linewidth": 2, "zorder": 3, "label": "winner"}
            style = style if trial == winner else {"color": "C0", "linewidth": 0.8, "alpha": 0.4}
            ax.plot(rounds, row, marker=".", markevery=[known[-1]], **style)
    if len(finite := scores[np.isfinite(scores)]):
        low, high = np.quantile(finite, [0.1, 0.9])
        own = scores[winner][np.isfinite(scores[winner])]
        shown = np.append(finite[abs(finite - (low + high) / 2) <= 3 * (high - low)], own)
        if wants_log(shown):
            ax.set_yscale("log")
            shown = shown[shown > 0]
        if shown.min() < shown.max() < finite.max() or finite.min() < shown.min() < shown.max():
            ax.set_ylim(shown.min(), shown.max())
        ax.legend()
    ax.set(xlabel="round", ylabel="score")
    ax.grid(alpha=0.3)
    return ax


def schedule(result: TuneResult, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Plot the winner's settings round by round, each on axes of its own.

    It returns an array of the axes, or the axes themselves if there is one setting.

    Args:
        result: That of `tune`.
        names: The settings, as `trials()` names them; by default all that the winner has.
        ax: Axes for each of them; by default a new figure.
    """
    _check(result, "schedule")
    rounds = result.curves.shape[1]
    points = python_values.each_of(result.space, result.points["schedule"], rounds)
    rows = [result.space.named_parts(x) or {"x": (result.space, x)} for x in points]
    is_set = lambda part, value: (
        value is not None or any(o is None for o in getattr(part, "options", ()))
    )
    known = [name for name, (part, value) in rows[0].items() if part.size and is_set(part, value)]
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if not names or set(names) - set(known):
        raise ValueError(f"plot.schedule: names must be among {known}, got {names}.")
    column = new_column(len(names)) if ax is None else np.ravel(ax)
    if len(column) != len(names):
        raise ValueError(f"plot.schedule needs axes for each of {names}, got {len(column)}.")
    for name, panel in zip(names, column, strict=True):
        part, values = rows[0][name][0], [row[name][1] for row in rows]
        if isinstance(part, Choice) and not all(isinstance(v, numbers.Real) for v in part.options):
            values = list(map(option_name, values))
        else:
            values = list(np.reshape(np.array(values, float), (rounds, -1)))
        panel.step(np.arange(1, rounds + 1), values, where="mid")
        if np.all(getattr(part, "log", False)):
            panel.set_yscale("log")
        panel.set_ylabel(name)
        panel.grid(alpha=0.3)
    column[-1].set_xlabel("round")
    return column if len(column) > 1 else column[0]
