"""Pictures of runs. They need Matplotlib, which the extra `plot` installs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import host
from evojax_pop.core.objective import as_objective, evaluate
from evojax_pop.core.space import as_space
from evojax_pop.kernels import draws
from evojax_pop.run.result import History, Result
from evojax_pop.run.sweep import Sweep
from evojax_pop.spaces.binary import Binary
from evojax_pop.spaces.box import Box

__all__ = ["animate", "convergence", "landscape"]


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
        y: "best" or "mean".
        band: The two quantiles.
        optimum: Plot the distance from this value instead.
        ax: The axes to draw on; by default a new figure.
    """
    if x not in ("nfev", "generation") or y not in ("best", "mean"):
        raise ValueError(f'x must be "nfev" or "generation" and y "best" or "mean"; got {x}, {y}.')
    histories, ax, drawn = _labelled(results), _axes(ax), []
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
        inputs = host.host_inputs(objective, box, genomes, key)
        values = host.call_host("values", objective, box, inputs)
    return np.asarray(values, float).reshape(np.shape(points)[:-1])


def _recorded(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The populations and the best points' path of one run."""
    history = result.history
    if history.population is None or history.best_x is None or np.ndim(result.nit):
        raise ValueError("Drawing a run needs one result of minimize(..., record=True).")
    return jax.tree.map(
        lambda a: np.asarray(a)[: int(result.nit)], (history.population, history.best_x)
    )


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
        ax.plot(*placed(path), ".-", color="red", linewidth=1.2, label="best so far")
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
        ax.set_title(f"generation {generation + 1}, best {result.history.best[generation]:.4g}")
        return dots, trail

    shown = np.unique(np.linspace(0, len(path) - 1, frames).round().astype(int))
    return FuncAnimation(ax.figure, draw, frames=shown.tolist(), interval=interval)
