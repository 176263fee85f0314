"""Seeds times a grid of hyperparameters, in one call."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import all_functions, detached
from evojax_pop.core.start import Genomes, encoded, searched_space
from evojax_pop.core.state import for_python
from evojax_pop.core.status import Status
from evojax_pop.kernels import random
from evojax_pop.run.data import is_read_once, is_stacked
from evojax_pop.run.driver import Snapshot, Work, drive
from evojax_pop.run.loops import steps
from evojax_pop.run.planning import prepared
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.resuming import digest_of_data, digests_of_args
from evojax_pop.run.sharding import Devices
from evojax_pop.run.solve import data_of, solve
from evojax_pop.run.stopping import limits
from evojax_pop.storage.checkpointer import checkpointing
from evojax_pop.storage.files import Contents, PathLike
from evojax_pop.storage.identity import Identity, Text
from evojax_pop.support import checks, digests, jax_settings, printing, surroundings
from evojax_pop.support.hosts import Hosts, to_host
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import as_dtype, freeze, is_numeric

_MOST_RUNS = 10**7
_SETTINGS = "maximize", "generations", "max_evals", "target", "stop", "record", "has_aux", "retest"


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
    progress: bool = False,
    checkpoint: PathLike | None = None,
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
        progress: Show a progress bar.
        checkpoint: A file that keeps the finished chunks. The same call then makes the rest.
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
    hosts = Hosts.of(Devices.of(mesh) and mesh)
    with checkpointing(checkpoint, "sweep", hosts) as checkpointer:
        work = _Sweeping(request, list(groups.values()), seeds, needs_python, chunk_size, mesh)
        if checkpointer:
            work.resume(checkpointer.stored, axes)
        summaries, histories = zip(*drive(work, checkpointer, hosts, progress), strict=True)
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
    _, plan, start, *_ = prepared(request, request.objective, data_of(request, is_traced=True))
    return limits.is_far(plan.replace(record=(), keeps_trials=False), start)


class _Chunk(NamedTuple):
    """Runs of one structure, each as the number of its setting and that of its seed."""

    runs: list[tuple[int, int]]
    lanes: int | None  # of the program, which serves all chunks of that structure; or one by one


class _Sweeping(Work[list[Any]]):
    """The outcome of each chunk has a row for each of its runs."""

    unit, has_partial_results = "run", False

    def __init__(
        self,
        request: Request,
        groups: list[dict[int, Algorithm]],
        seeds: list[Any],
        needs_python: bool,
        chunk_size: int | None,
        mesh: Mesh | None,
    ) -> None:
        self.request, self.seeds, self.devices = request, seeds, Devices.of(mesh)
        self.variants = {index: variant for group in groups for index, variant in group.items()}
        self.chunks: list[_Chunk] = []
        self.outcomes: list[Any] = []
        for group in groups:
            runs, first = list(itertools.product(group, range(len(seeds)))), group[min(group)]
            lanes = -(-len(runs) // -(-len(runs) // (chunk_size or len(runs))))
            is_alone = needs_python or _has_far_limit(request.replace(algorithm=first))
            size = 1 if is_alone else lanes
            parts = (runs[at : at + size] for at in range(0, len(runs), size))
            self.chunks += [_Chunk(part, None if is_alone else lanes) for part in parts]

    def ending(self) -> Status | None:
        return Status.MAX_EVALS if len(self.outcomes) == len(self.chunks) else None

    def advance(self) -> None:
        (runs, lanes), request = self.chunks[len(self.outcomes)], self.request
        if lanes is None:
            first = request.replace(algorithm=self.variants[runs[0][0]], key=self.seeds[runs[0][1]])
            found = jax.tree.map(lambda leaf: leaf[None], to_host(_outcome(solve(first))))
        else:
            settings, seeds = np.array(runs + runs[-1:] * (lanes - len(runs))).T
            kinds, rows = np.unique(settings, return_inverse=True)
            variants = as_dtype([self.variants[kind] for kind in kinds], request.space.dtype)
            algorithms = jax.tree.map(lambda *leaves: np.stack(leaves)[rows], *variants)
            found = _run_chunk(self._shared, algorithms, self._keys[seeds], devices=self.devices)
            found = jax.tree.map(lambda leaf: leaf[: len(runs)], to_host(found))
        self.outcomes.append(found)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return np.stack([np.asarray(random.key_words(seed)) for seed in self.seeds])

    @functools.cached_property
    def _shared(self) -> Request:
        """With `x0` checked and encoded while its values are still known."""
        space, x0 = self.request.space, self.request.x0
        x0 = None if x0 is None else Genomes(encoded(space, x0))
        return freeze(self.request.replace(algorithm=None, x0=x0))

    def progress(self) -> tuple[float, float | None, str]:
        done = sum(len(chunk.runs) for chunk in self.chunks[: len(self.outcomes)])
        return done, len(self.variants) * len(self.seeds), ""

    def result(self, ending: Status) -> list[Any]:
        """For each setting, its outcomes over all seeds, each history as long as the longest."""
        parts: dict[int, list[Any]] = {index: [] for index in sorted(self.variants)}
        for chunk, outcome in zip(self.chunks, self.outcomes, strict=True):
            settings = np.array(chunk.runs)[:, 0]
            for index in np.unique(settings):
                rows = slice(*np.flatnonzero(settings == index)[[0, -1]] + [0, 1])
                parts[index].append(jax.tree.map(lambda leaf, rows=rows: leaf[rows], outcome))
        return list(map(_joined, parts.values()))

    def mark(self) -> Hashable:
        return len(self.outcomes)

    def snapshot(self) -> Snapshot:
        notes = self.identity.notes(data_may_change=self.request.calls_host)
        notes["noisy"] = [history.is_noisy for _, history in self.outcomes]
        return {"chunks": list(map(jax.tree.leaves, self.outcomes))}, notes

    def resume(self, stored: Contents | None, axes: dict[str, list[Any]]) -> None:
        """Take the finished chunks of a checkpoint of the very same sweep."""
        request = self.request
        functions = all_functions(request.objective, request.constraints)
        settings = {name: vars(request)[name] for name in (*_SETTINGS, "algorithm", "space")}
        settings |= {
            "grid": axes,
            "seeds": self._keys,
            "constraints": detached(request.constraints),
        }
        settings["layout"] = Text(digests.digest([list(axes), self.chunks, request.x0]))
        data = digest_of_data(request.data, None)
        callables = {name: function.fun for name, function in functions.items()}
        self.identity = Identity(
            settings, request.space, callables, lambda: data | digests_of_args(functions)
        )
        if stored is None:
            return
        self.identity.require_same(stored, stored.notes)
        self.identity.require_same_functions(stored, stored.notes)
        structure = functools.cache(lambda at: _blank(request.replace(algorithm=self.variants[at])))
        for index, is_noisy in enumerate(stored.notes["noisy"]):
            like = structure(self.chunks[index].runs[0][0])
            leaves = (stored.arrays[f"chunks/{index}/{at}"] for at in range(like.num_leaves))
            summary, history = like.unflatten(leaves)
            self.outcomes.append((summary, history.replace(is_noisy=is_noisy)))


def _blank(request: Request) -> Any:
    """The structure of an outcome, without calling the user's functions for it."""
    _, plan, start, *_ = prepared(request, request.objective, data_of(request, is_traced=False))

    def outcome() -> Any:
        run = steps.begin(bare := plan.replace(functions={}, data=None), start.detached())
        history = steps.empty_history(bare, run).replace(nfev=run.status)
        return _outcome(Result.of(run.state, run.status, run.status, history, None))

    return jax.tree.structure(jax.eval_shape(outcome))


def _joined(outcomes: list[Any]) -> Any:
    length = max(history.best.shape[1] for _, history in outcomes)
    is_noisy = any(history.is_noisy for _, history in outcomes)  # which not all may have noticed
    alike = [
        (result, _padded(history, length).replace(is_noisy=is_noisy))
        for result, history in outcomes
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *alike)


def _padded(history: History, length: int) -> History:
    """The histories of runs that stopped early, filled in as `History` says."""

    if history.best.shape[1] == length:
        return history

    def filled(rows: np.ndarray, **how: Any) -> np.ndarray:
        return np.pad(
            rows, [(0, 0), (0, length - rows.shape[1])] + [(0, 0)] * (rows.ndim - 2), **how
        )

    repeated = {name: getattr(history, name) for name in ("best", "nfev", "violation")}
    return jax.tree.map(filled, history).replace(
        mean=filled(history.mean, constant_values=np.nan),
        **jax.tree.map(lambda rows: filled(rows, mode="edge"), repeated),
    )
