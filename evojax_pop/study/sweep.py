"""Seeds times a grid of hyperparameters, in one call."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.start import Genomes, encoded, searched_space
from evojax_pop.core.state import for_python
from evojax_pop.kernels import draws
from evojax_pop.run.data import is_read_once, is_stacked
from evojax_pop.run.planning import prepared
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.sharding import Devices, to_host
from evojax_pop.run.solve import data_of, solve
from evojax_pop.run.stopping import limits
from evojax_pop.support import checks, jax_settings, printing, surroundings
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import as_dtype, freeze, is_numeric

_MOST_RUNS = 10**7


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The results of `sweep`, in NumPy arrays with an axis for each name and a last for the seeds.

    Attributes:
        axes: The values along each axis by name, ending with "seed".
        x: Each run's best point; the leaves have the point's axes after these.
        fun: Each run's best value.
        violation: Each run's violation.
        nfev: Each run's evaluations.
        success: Each run's success.
        histories: For each setting, in the order of `settings`, the `History` of all seeds.
        maximized: Whether higher values are better.
    """

    axes: dict[str, list[Any]]
    x: Any
    fun: np.ndarray
    violation: np.ndarray
    nfev: np.ndarray
    success: np.ndarray
    histories: list[History]
    maximized: bool

    @property
    def settings(self) -> list[dict[str, Any]]:
        """Every combination in the grid, the last name varying fastest."""
        return _combinations({name: self.axes[name] for name in list(self.axes)[:-1]})

    def table(self) -> list[dict[str, Any]]:
        """A row for each setting, with quartiles over the seeds; `pandas.DataFrame` takes it."""
        by_setting = lambda array: array.reshape(-1, array.shape[-1])
        values = by_setting(self.fun)
        # Each is a value of some run: interpolating would turn an infinite one into NaN.
        q25, q75 = np.quantile(values, (0.25, 0.75), axis=1, method="nearest")
        columns = {"median": np.median(values, axis=1), "q25": q25, "q75": q75}
        columns["success"] = by_setting(self.success).mean(axis=1)
        columns["nfev"] = by_setting(self.nfev).mean(axis=1)
        return [
            setting | {name: float(column[row]) for name, column in columns.items()}
            for row, setting in enumerate(self.settings)
        ]

    @property
    def best(self) -> dict[str, Any]:
        """The setting with the best median value, among those with the least median violation."""
        values = np.array([row["median"] for row in self.table()]) * (-1 if self.maximized else 1)
        return self.settings[np.lexsort((values, np.median(self.violation, axis=-1).ravel()))[0]]

    def __repr__(self) -> str:
        return printing.table(self.table())


def _outcome(result: Result) -> Any:
    is_array = lambda leaf: is_numeric(leaf) and not is_key(leaf)
    genome = result.state.best_genome if result.answer is None else result.answer.genome
    point = for_python(result.state).decode(genome)
    x = jax.tree.map(lambda leaf: leaf if is_array(leaf) else None, point)
    history = result.history.replace(trials=None)
    return (x, result.fun, result.violation, result.nfev, result.success), history


def _lanes(
    request: Request, algorithms: Algorithm, keys: jax.Array, devices: Devices | None
) -> Any:
    def one_run(request: Request, algorithm: Algorithm, key: jax.Array) -> Any:
        return _outcome(solve(request.replace(algorithm=algorithm, key=key)))

    lanes = lambda request, rows: jax.vmap(one_run, (None, 0, 0))(request, *rows)
    return (lanes if devices is None else devices.spread(lanes))(request, (algorithms, keys))


_run_chunk = Program(_lanes, "devices")


def _combinations(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _with_setting(node: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    names = [field.name for field in dataclasses.fields(node)] if isinstance(node, Struct) else []  # type: ignore[arg-type]
    checks.option("sweep", f"a name in grid for {type(node).__name__}", name, names)
    return node.replace(
        **{name: _with_setting(getattr(node, name), rest, value) if rest else value}
    )


@surroundings.watching()
@jax_settings.with_usual_promotion
def sweep(
    fun: Callable[..., Any],
    space: Any,
    algorithm: Algorithm,
    grid: Mapping[str, Sequence[Any]] | None = None,
    *,
    seeds: int | Sequence[int] = 16,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    maximize: bool = False,
    **options: Any,
) -> Sweep:
    """Run `algorithm` for every seed and every combination of settings.

    Numbers share one vmapped program. Each different size or structure, such as `pop_size` or
    `strategy`, compiles its own. The run for seed s is `minimize(..., key=s)`. Runs of a host
    function, and runs whose limit is far beyond any likely end, take place one after another.

    The runs of a noisy objective end with a `retest`, so luck ranks no setting.

    Args:
        fun: The objective.
        space: The space.
        algorithm: The algorithm that the settings are applied to.
        grid: Values by field name. A dotted name, such as "mutation.sigma", reaches inside.
        seeds: A number of seeds, counted from 0, or the seeds themselves.
        chunk_size: The most runs in memory at once; by default all.
        mesh: Share the runs among the devices of this mesh.
        maximize: Treat higher values as better.
        **options: Passed on to `minimize`, such as `generations` or `args`.

    Example:
        >>> problem = ep.problems.rastrigin(5)
        >>> runs = ep.sweep(problem, problem.space, ep.DE(), {"CR": [0.1, 0.9]}, generations=200)
        >>> runs.fun.shape, runs.best
        ((2, 16), {'CR': 0.1})
    """
    checks.instance("sweep", "algorithm", algorithm, Algorithm, "ep.DE()")
    checks.count("sweep", "chunk_size", chunk_size, optional=True)
    if "key" in options:
        raise TypeError("sweep: give seeds instead of key.")
    axes = {name: _listed(name, values) for name, values in (grid or {}).items()}
    count = len(seeds) if isinstance(seeds, Sized) else 1
    count = int(seeds) if isinstance(seeds, int | np.integer) else count
    runs = count * math.prod(map(len, axes.values()))
    checks.count("sweep", "seeds times the settings in grid", runs, 0, most=_MOST_RUNS)
    seeds = _listed("seeds", range(seeds) if isinstance(seeds, int | np.integer) else seeds)
    request = Request.of("sweep", fun, space, algorithm, options, maximize=maximize)
    request = request.replace(space=searched_space(request.space, [algorithm, *axes.values()]))
    if request.watchers:
        raise ValueError(f"sweep: {request.watchers[0]} works only for one run, in minimize.")
    if is_read_once(request.data):
        raise TypeError(
            "sweep: each run reads data from its start, which a generator cannot do. "
            "Pass a list of its batches."
        )
    needs_python = request.calls_host or not (request.data is None or is_stacked(request.data))
    if request.data is not None and not needs_python:
        request = request.replace(data=getattr(data_of(request, is_traced=True), "arrays", None))
    groups: dict[Any, dict[int, Algorithm]] = {}
    for index, setting in enumerate(_combinations(axes)):
        variant = algorithm
        for path, value in setting.items():
            variant = _with_setting(variant, path, value)
        groups.setdefault(jax.tree.structure(variant), {})[index] = variant
    outcomes: dict[int, Any] = {}
    for group in groups.values():
        variants = list(group.values())
        if needs_python or _has_far_limit(request.replace(algorithm=variants[0])):
            found = [_one_by_one(request.replace(algorithm=each), seeds) for each in variants]
        else:
            found = _side_by_side(request, variants, seeds, chunk_size, Devices.of(mesh))
        outcomes |= zip(group, found, strict=True)

    summaries, histories = zip(*(outcomes[index] for index in sorted(outcomes)), strict=True)
    shape = tuple(map(len, axes.values()))
    on_grid = lambda *parts: np.stack(parts).reshape(shape + parts[0].shape)
    x, *numbers = jax.tree.map(on_grid, *summaries)
    return Sweep(
        axes | {"seed": seeds},
        request.space.for_python().present(x),
        *numbers,
        list(histories),
        maximize,
    )  # type: ignore[call-arg,arg-type]


def _listed(name: str, values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise ValueError(f"sweep: {name} needs a non-empty list of values, got {values!r}.")
    return list(values)


def _has_far_limit(request: Request) -> bool:
    _, plan, start = prepared(request, request.objective, data_of(request, is_traced=True))
    return limits.is_far(plan.replace(record=(), keeps_trials=False), start)


def _one_by_one(request: Request, seeds: list[Any]) -> Any:
    """One setting's outcomes over all seeds, each history as long as the longest."""
    results = [solve(request.replace(key=seed)) for seed in seeds]
    length = max(len(result.history.best) for result in results)
    is_noisy = any(result.history.is_noisy for result in results)  # which not all may have noticed
    filled = lambda history: _padded(to_host(history), length).replace(is_noisy=is_noisy)
    padded = (each.replace(history=filled(each.history)) for each in results)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(_outcome, padded))


def _padded(history: History, length: int) -> History:
    """The history of a run that stopped early, filled in as `History` says."""

    def filled(rows: np.ndarray, **how: Any) -> np.ndarray:
        return np.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1), **how)

    repeated = {name: getattr(history, name) for name in ("best", "nfev", "violation")}
    return jax.tree.map(filled, history).replace(
        mean=filled(history.mean, constant_values=np.nan),
        **jax.tree.map(lambda rows: filled(rows, mode="edge"), repeated),
    )


def _side_by_side(
    request: Request,
    variants: list[Algorithm],
    seeds: list[Any],
    chunk_size: int | None,
    devices: Devices | None,
) -> list[Any]:
    """For each of several algorithms of one structure, its outcomes over all seeds."""
    space, x0 = request.space, request.x0
    if x0 is not None:  # checked and encoded while its values are still known
        x0 = Genomes(encoded(space, x0))
    shared = freeze(request.replace(algorithm=None, x0=x0))
    keys = np.stack([np.asarray(draws.key_words(seed)) for seed in seeds])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *as_dtype(variants, space.dtype))
    total = len(variants) * len(keys)
    size = -(-total // -(-total // (chunk_size or total)))  # equal chunks, so that one compiles
    chunks = []
    for first in range(0, total, size):
        variant, seed = np.divmod(np.minimum(np.arange(first, first + size), total - 1), len(keys))
        algorithms = jax.tree.map(lambda leaf, variant=variant: leaf[variant], stacked)
        chunks.append(to_host(_run_chunk(shared, algorithms, keys[seed], devices=devices)))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    rows = (slice(first, first + len(keys)) for first in range(0, total, len(keys)))
    return [jax.tree.map(lambda leaf, part=part: leaf[part], joined) for part in rows]
