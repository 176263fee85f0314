"""Functions of two variables, with a run on top."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from evojax_pop.core.evaluation.host import host_calls
from evojax_pop.core.evaluation.objective import as_objective
from evojax_pop.core.evaluation.traced_calls import evaluate
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.space import as_space
from evojax_pop.kernels import random
from evojax_pop.plot.axes import axes_or_new
from evojax_pop.run.results.result import Result
from evojax_pop.spaces.binary import Binary
from evojax_pop.spaces.box import Box


def _plane(space: Any) -> Box:
    space = as_space(space)
    box = space.box if isinstance(space, Binary) else space
    if not isinstance(box, Box) or box.shape != (2,) or np.isinf(box.upper - box.lower).any():
        raise ValueError(f"A landscape needs a finite Box of shape (2,) to draw over, got {box!r}.")
    return box


def _values(fun: Any, box: Box, points: Any, args: tuple[Any, ...]) -> np.ndarray:
    objective, key = as_objective(fun).with_args(args), random.as_key(0)
    genomes = box.encode(jnp.asarray(points).reshape(-1, 2))
    if objective.host is None:
        values = evaluate(objective, box, genomes, key)[0]
    else:
        inputs = host_calls.host_inputs(objective, box, genomes, key)
        values = host_calls.call_host("values", objective, box, inputs).outputs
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
        ax = axes_or_new(ax, projection="3d", computed_zorder=False)
        found = heights.compressed()[:, None]
        top = trade_offs.usual_ends(found, np.ones(len(found), bool), np)[1].item()
        heights = np.ma.masked_greater(heights, top)  # a penalty would flatten all else
        ax.plot_surface(*grid, heights, cmap="viridis", rcount=100, ccount=100, alpha=0.85)
    else:
        from matplotlib.colors import BoundaryNorm

        ax = axes_or_new(ax)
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
