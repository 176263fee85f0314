"""The course of runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evojax_pop.plot.axes import axes_or_new, new_grid, wants_log
from evojax_pop.run.results.result import History, Result
from evojax_pop.study import tally
from evojax_pop.study.result import Study
from evojax_pop.study.sweep import Sweep
from evojax_pop.study.tally import TARGETS
from evojax_pop.support import checks


def _labelled(results: Any) -> dict[str | None, History]:
    if isinstance(results, Sweep):
        text = lambda value: f"{value:.4g}" if isinstance(value, float) else value
        labels = (", ".join(f"{k}={text(v)}" for k, v in s.items()) for s in results.settings)
        return dict(zip(labels, results.histories, strict=True))
    named = results if isinstance(results, Mapping) else {None: results}
    if not all(isinstance(result, Result) for result in named.values()):
        raise TypeError(
            f"results must be a Result, a dict of them, a Sweep or a Study, got {results!r}."
        )
    return {label: result.history for label, result in named.items()}


def convergence(
    results: Result | Sweep | Study | Mapping[str, Result],
    *,
    x: str = "nfev",
    y: str = "best",
    band: tuple[float, float] = (0.25, 0.75),
    optimum: float | None = None,
    problem: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the median over seeds, with a band between two quantiles, and return the axes.

    The value axis is logarithmic if no value is negative and they span two decades.

    Args:
        results: One result, a result vmapped over seeds, a dict of these by label, a sweep
            or a study. A study of several problems gets an array of axes, one for each.
        x: "nfev" or "generation".
        y: "best" or "mean". The best value of a noisy run is mere luck, so it shows the mean.
        band: The two quantiles.
        optimum: Plot the distance from this value instead. A study knows its own.
        problem: The name of the only problem of a study to plot.
        ax: The axes to draw on; by default a new figure.
    """
    if x not in ("nfev", "generation") or y not in ("best", "mean"):
        raise ValueError(f'x must be "nfev" or "generation" and y "best" or "mean"; got {x}, {y}.')
    if not isinstance(results, Study):
        return _drawn(_labelled(results), x, y, band, optimum, axes_or_new(ax))
    if (x, y) != ("nfev", "best"):
        raise ValueError("A study keeps only the best values by evaluations, so leave x and y out.")
    checks.option("convergence", "problem", problem, (None, *results.problems))
    names = results.problems if problem is None else [problem]
    axes = new_grid(len(names)) if ax is None and len(names) > 1 else np.ravel(axes_or_new(ax))
    if len(axes) != len(names):
        raise ValueError(f"The study has {len(names)} problems. Give as many axes, or a problem.")
    for name, panel in zip(names, axes, strict=True):
        index = results.problems.index(name)
        known = None if np.isnan(results.optimum[index]) else results.optimum[index]
        _drawn(
            _of_a_problem(results, index), x, y, band, known if optimum is None else optimum, panel
        )
        panel.set(xscale="log", title=name)
    return axes if len(names) > 1 else axes[0]


def _of_a_problem(study: Study, index: int) -> dict[str | None, History]:
    marks = np.broadcast_to(tally.marks(study._budgets[index]), study._curves.shape[2:])
    is_noisy = study._is_noisy[index]
    pairs = zip(study.algorithms, study._curves[index], strict=True)
    return {name: History(rows, rows, marks, is_noisy=is_noisy) for name, rows in pairs}


def _drawn(histories: dict[Any, History], x: str, y: str, band: Any, optimum: Any, ax: Any) -> Any:
    drawn = []
    y = "mean" if any(history.is_noisy for history in histories.values()) else y
    for label, history in histories.items():
        values = np.asarray(getattr(history, y), float)
        values = values.reshape(-1, values.shape[-1])
        values = values if optimum is None else np.abs(values - optimum)
        steps = np.asarray(history.nfev).reshape(values.shape).max(axis=0)
        shown = np.isfinite(values).any(axis=0) & (np.diff(steps, prepend=0) > 0)
        steps = (steps if x == "nfev" else np.arange(1, len(steps) + 1))[shown]
        curves = np.nanquantile(values[:, shown], (0.5, *band), axis=0, method="nearest")
        (line,) = ax.plot(steps, curves[0], label=label)
        if len(values) > 1:
            ax.fill_between(steps, *curves[1:], color=line.get_color(), alpha=0.2, linewidth=0)
        drawn.append(curves[np.isfinite(curves)])
    if wants_log(np.concatenate(drawn)):
        ax.set_yscale("log")
    ax.set_xlabel("evaluations" if x == "nfev" else "generation")
    ax.set_ylabel(f"{y} value" + ("" if optimum is None else ",\ndistance from the optimum"))
    ax.grid(alpha=0.3)
    if any(histories):
        ax.legend()
    return ax


def ecdf(study: Study, *, ax: Any = None) -> Any:
    """Plot the share of the targets that runs have reached, by evaluations for each variable.

    It is COCO's distribution of runtimes, without simulated restarts. The 51 targets lie from 100
    to 1e-8 above the optimum. Those that are finer than a problem's `precision` are left out, and
    so are problems whose optimum is not known.

    Args:
        study: The result of `ep.compare`.
        ax: The axes to draw on; by default a new figure. They are returned.
    """
    checks.instance("ecdf", "study", study, Study, "the result of ep.compare")
    counts = study.precision[:, None] * (1 - 1e-9) <= TARGETS
    if not counts.any():
        raise ValueError("ecdf needs targets, so give the problems of the study their minimum.")
    ax, sizes = axes_or_new(ax), study._sizes
    first, last = 1 / sizes.max(), (study._budgets / sizes)[counts.any(axis=1)].max()
    for name in study.ranking:
        hits = study._hits[:, study.algorithms.index(name)] / sizes[:, None, None]
        hits = hits.transpose(0, 2, 1)[counts].ravel()
        steps = np.unique(np.r_[first, hits[hits < np.inf], last])
        ax.step(
            steps, np.sort(hits).searchsorted(steps, "right") / len(hits), where="post", label=name
        )
    ax.set(xscale="log", ylim=(0, 1.01), xlabel="evaluations / dimension")
    ax.set_ylabel("share of the targets reached")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
