"""Pictures of runs. They need Matplotlib, which the extra `plot` installs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host import host_calls
from evojax_pop.core.evaluation.objective import as_objective
from evojax_pop.core.evaluation.traced_calls import evaluate
from evojax_pop.core.fronts import outliers
from evojax_pop.core.fronts.front import Front
from evojax_pop.core.space import as_space
from evojax_pop.kernels import draws
from evojax_pop.run.results.result import History, Result
from evojax_pop.spaces.binary import Binary
from evojax_pop.spaces.box import Box
from evojax_pop.study.sweep import Sweep

__all__ = ["animate", "convergence", "front", "landscape"]


def _axes(ax: Any, **options: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("ep.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", subplot_kw=options)[1]


def _labelled(results: Any) -> dict[str | None, History]:
    if isinstance(results, Sweep):
        text = lambda value: f"{value:.4g}" if isinstance(value, float) else value
        labels = (", ".join(f"{k}={text(v)}" for k, v in s.items()) for s in results.settings)
        return dict(zip(labels, results.histories, strict=True))
    named = results if isinstance(results, Mapping) else {None: results}
    if not all(isinstance(result, Result) for result in named.values()):
        raise TypeError(f"results must be a Result, a dict of them or a Sweep, got {results!r}.")
    return {label: result.history for label, result in named.items()}


def convergence(
    results: Result | Sweep | Mapping[str, Result],
    *,
    x: str = "nfev",
    y: str = "best",
    band: tuple[float, float] = (0.25, 0.75),
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot the median over seeds, with a band between two quantiles, and return the axes.

    The value axis is logarithmic if no value is negative and they span two decades.

    Args:
        results: One result, a result vmapped over seeds, a dict of these by label, or a sweep.
        x: "nfev" or "generation".
        y: "best" or "mean". The best value of a noisy run is mere luck, so it shows the mean.
        band: The two quantiles.
        optimum: Plot the distance from this value instead.
        ax: The axes to draw on; by default a new figure.
    """
    if x not in ("nfev", "generation") or y not in ("best", "mean"):
        raise ValueError(f'x must be "nfev" or "generation" and y "best" or "mean"; got {x}, {y}.')
    histories, ax, drawn = _labelled(results), _axes(ax), []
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
    if _wants_log(np.concatenate(drawn)):
        ax.set_yscale("log")
    ax.set_xlabel("evaluations" if x == "nfev" else "generation")
    ax.set_ylabel(f"{y} value" + ("" if optimum is None else ", distance from the optimum"))
    ax.grid(alpha=0.3)
    if any(histories):
        ax.legend()
    return ax


def _wants_log(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(positive.size and values.min() >= 0 and positive.max() > 100 * positive.min())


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
    ax = _axes(ax, projection="3d") if count == 3 else _axes(ax)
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
    usual = values[outliers.are_usual(values, np.ones(len(values), bool), np)]
    if (hidden := len(values) - len(usual)) == 0:
        return
    for axis, column in zip("xyz", usual.T, strict=False):
        if margin := 0.05 * np.ptp(column):
            ax.set(**{f"{axis}lim": (column.min() - margin, column.max() + margin)})
    ax.set_title(f"{hidden} far off, and not shown", loc="right", fontsize="small")


def _parallel_coordinates(ax: Any, tables: dict[Any, np.ndarray], names: list[str]) -> None:
    values = np.concatenate([np.zeros((0, len(names))), *tables.values()])
    (low,), (high,) = outliers.usual_ends(values, np.ones(len(values), bool), np)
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


def _plane(space: Any) -> Box:
    space = as_space(space)
    box = space.box if isinstance(space, Binary) else space
    if not isinstance(box, Box) or box.shape != (2,) or np.isinf(box.upper - box.lower).any():
        raise ValueError(f"A landscape needs a finite Box of shape (2,) to draw over, got {box!r}.")
    return box


def _values(fun: Any, box: Box, points: Any, args: tuple[Any, ...]) -> np.ndarray:
    objective, key = as_objective(fun).with_args(args), draws.as_key(0)
    genomes = box.encode(jnp.asarray(points).reshape(-1, 2))
    if objective.host is None:
        values = evaluate(objective, box, genomes, key)[0]
    else:
        inputs = host_calls.host_inputs(objective, box, genomes, key)
        values = host_calls.call_host("values", objective, box, inputs)
    return np.asarray(values, float).reshape(np.shape(points)[:-1])


def _recorded(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The populations and the path of one run: of its best points, or with noise of its middle."""
    history = result.history
    if history.population is None or history.best_x is None or np.ndim(result.nit):
        raise ValueError("Drawing a run needs one result of minimize(..., record=True).")
    cut = lambda rows: np.asarray(rows)[: int(result.nit)]
    populations, path = cut(history.population), cut(history.best_x)
    return populations, np.median(populations, axis=1) if history.is_noisy else path


def landscape(
    fun: Callable[..., Any],
    space: Any,
    result: Result | None = None,
    *,
    surface: bool = False,
    generation: int = -1,
    resolution: int = 150,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """Draw a function of two variables, with a run on top, and return the axes.

    Args:
        fun: The objective; it is evaluated at `resolution` squared points.
        space: A `Box` of shape `(2,)`, or a `Binary` of one.
        result: A run with `record=True`. Its population and its best points' path are drawn.
        surface: Draw a 3-D surface instead of contours.
        generation: The generation whose population is drawn.
        resolution: The grid points along each side.
        args: Extra arguments of `fun`.
        ax: The axes to draw on; for a surface, 3-D ones.
    """
    box = _plane(space)
    lower, upper, is_log = (np.broadcast_to(part, 2) for part in (box.lower, box.upper, box.log))
    spaced = [np.geomspace if flag else np.linspace for flag in is_log]
    grid = np.meshgrid(*(spaced[i](lower[i], upper[i], resolution) for i in range(2)))
    heights = np.ma.masked_invalid(_values(fun, box, np.stack(grid, axis=-1), args))
    if surface:
        ax = _axes(ax, projection="3d", computed_zorder=False)
        found = heights.compressed()[:, None]
        top = outliers.usual_ends(found, np.ones(len(found), bool), np)[1].item()
        heights = np.ma.masked_greater(heights, top)  # a penalty would flatten all else
        ax.plot_surface(*grid, heights, cmap="viridis", rcount=100, ccount=100, alpha=0.85)
    else:
        from matplotlib.colors import BoundaryNorm

        ax = _axes(ax)
        # Equal areas between levels show the valleys of steep functions too.
        levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 21) ** 1.5))
        levels = levels if len(levels) > 1 else levels + np.array([-1, 1])
        filled = ax.contourf(*grid, heights, levels, norm=BoundaryNorm(levels, 256))
        ax.figure.colorbar(filled, ax=ax, label="value", format="%.3g")
        ax.set(xscale="log" if is_log[0] else "linear", yscale="log" if is_log[1] else "linear")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    if result is not None:
        populations, path = _recorded(result)
        path = path[: generation % len(path) + 1]
        placed = lambda xs: (*xs.T, _values(fun, box, xs, args)) if surface else xs.T
        dots = {
            "color": "white",
            "markeredgecolor": "black",
            "markersize": 4,
            "markeredgewidth": 0.5,
        }
        ax.plot(*placed(populations[generation]), "o", label="population", **dots)
        ax.plot(
            *placed(path),
            ".-",
            color="red",
            linewidth=1.2,
            label="middle" if result.history.is_noisy else "best so far",
        )
        ax.legend(loc="upper right")
    return ax


def animate(
    fun: Callable[..., Any],
    space: Any,
    result: Result,
    *,
    frames: int = 60,
    interval: int = 100,
    **options: Any,
) -> Any:
    """A Matplotlib animation of a run with `record=True` on its landscape.

    Save it with `.save("run.gif")`, or show `.to_jshtml()` in a notebook.

    Args:
        fun: The objective.
        space: A `Box` of shape `(2,)`, or a `Binary` of one.
        result: The run.
        frames: The most frames; generations are skipped evenly.
        interval: Milliseconds between frames.
        **options: `resolution`, `args` or `ax`, as for `landscape`.
    """
    ax = landscape(fun, space, result, surface=False, **options)
    from matplotlib.animation import FuncAnimation

    (populations, path), (dots, trail) = _recorded(result), ax.lines[-2:]

    def draw(generation: int) -> tuple[Any, Any]:
        dots.set_data(*populations[generation].T)
        trail.set_data(*path[: generation + 1].T)
        name = "mean" if result.history.is_noisy else "best"
        value = getattr(result.history, name)[generation]
        ax.set_title(f"generation {generation + 1}, {name} {value:.4g}")
        return dots, trail

    shown = np.unique(np.linspace(0, len(path) - 1, frames).round().astype(int))
    return FuncAnimation(ax.figure, draw, frames=shown.tolist(), interval=interval)
