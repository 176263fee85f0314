"""Which algorithm is better on these problems, in one call."""

import contextlib
import numbers
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.status import Status
from evojax_pop.run.driver import Snapshot, Work, drive
from evojax_pop.run.sharding import Devices
from evojax_pop.storage.checkpointer import checkpointing
from evojax_pop.storage.files import CheckpointError, Contents, PathLike
from evojax_pop.storage.identity import Identity
from evojax_pop.study.result import Study
from evojax_pop.study.runs import Cell, shared_objectives
from evojax_pop.study.tally import Outcomes
from evojax_pop.study.tasks import Task, named, task_of
from evojax_pop.support import checks, jax_settings, surroundings
from evojax_pop.support.hosts import Hosts
from evojax_pop.support.tracing import is_transformed

_MOST_SEEDS = 10**6  # a study keeps 1.4 kB for each run
_SLACK = 1e-3  # for an optimum that was rounded, or that an equality's tolerance lowers


@surroundings.watching()
@jax_settings.with_usual_promotion
def compare(
    problems: Mapping[str, Any] | Sequence[Any],
    algorithms: Mapping[str, Algorithm | None] | Sequence[Algorithm | None],
    *,
    seeds: int | Sequence[int] = 15,
    max_evals: int | None = None,
    precision: float = 1e-8,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Run each algorithm on each problem for many seeds, and test which differences are real.

    The run for seed s is that of `minimize(..., key=s)`. The seeds of a JAX function run under
    `vmap`, except that a CPU takes those of `Restart` and of the default in turn on each core. A
    noisy objective spends a tenth of the budget, and at most 200 evaluations, on the fresh draws by
    which it is judged.

    Args:
        problems: A dict by name. Each is one of `ep.problems`, a pair `(fun, space)`, or a dict
            with "fun", "space" and any of `options`. With its "minimum", or with "maximize" and
            its "maximum", a problem has a target, at which its runs end.
        algorithms: A dict by name. None stands for the default.
        seeds: A number of seeds, counted from 0, or the seeds themselves.
        max_evals: The most evaluations of a run, unless its problem has a "max_evals".
        precision: How far the target lies from the optimum's value. It is raised for a problem
            whose values are too coarse for it, as they often are in float32.
        chunk_size: The most runs in memory at once; by default all seeds.
        mesh: Share the seeds among the devices of this mesh.
        checkpoint: A file that keeps the finished runs, so that a second call makes only the rest.
        progress: Show a progress bar.
        **options: For all problems: `args`, `constraints`, `data`, `has_aux`, `maximize`,
            `parallel`, `retest`, `stop` or `x0`, as in `minimize`.

    Example:
        >>> problems = {"ellipsoid": ep.problems.ellipsoid(5).rotated()}
        >>> study = ep.compare(problems, {"DE": ep.DE(), "CMA-ES": ep.CMAES()}, max_evals=3000)
        >>> study.ranking
        ['CMA-ES', 'DE']
    """
    if is_transformed():
        raise ValueError("compare cannot be used inside jit or vmap. It compiles by itself.")
    checks.positive("compare", "precision", precision)
    checks.count("compare", "chunk_size", chunk_size, optional=True)
    seeds, hosts = _seeds(seeds), Hosts.of(Devices.of(mesh) and mesh)
    class_name = lambda algorithm: "default" if algorithm is None else type(algorithm).__name__
    algorithms = named("algorithms", algorithms, class_name)
    tasks: dict[str, Task] = {}
    for name, problem in named("problems", problems, lambda p: getattr(p, "name", None)).items():
        with _blaming(f"the problem {name!r} cannot be run"):
            tasks[name] = task_of(problem, options | {"max_evals": max_evals}, precision)
    shared, cells = shared_objectives(tasks), {}
    for problem, task in tasks.items():
        for name, algorithm in algorithms.items():
            with _blaming(f"{name!r} cannot run on {problem!r}"):
                cells[problem, name] = Cell(task, algorithm, shared.get(problem))

    with checkpointing(checkpoint, "compare", hosts) as checkpointer:
        work = _Comparison(cells, seeds, chunk_size, mesh)
        if checkpointer:
            work.resume(checkpointer.stored)
        rows = drive(work, checkpointer, hosts, progress)
    study = _study(tasks, list(algorithms), seeds, rows)
    _doubt_optima(study, tasks)
    return study


class _Comparison(Work[list[Outcomes]]):
    """Finished runs go by their names and seeds, so a later call may add any of those."""

    unit, has_partial_results = "run", False

    def __init__(
        self, cells: dict[Any, Cell], seeds: list[int], size: int | None, mesh: Mesh | None
    ) -> None:
        # A name may also be a number or a tuple.
        self.cells = {
            (repr(names[0]), repr(names[1])): (names, cell) for names, cell in cells.items()
        }
        self.seeds, self.runs = seeds, {key: dict[int, Outcomes]() for key in self.cells}
        self.notes: dict[Any, dict[str, Any]] = {}
        self.identities: dict[Any, Identity] = {}
        self._under_way, self._label = 0.0, ""
        self._steps = self._all_steps(size, mesh)

    def _missing(self, key: Any) -> list[int]:
        return [seed for seed in self.seeds if seed not in self.runs[key]]

    def _all_steps(self, size: int | None, mesh: Mesh | None) -> Iterator[None]:
        for key, (names, cell) in self.cells.items():
            self._label = f"{names[1]} on {names[0]}"
            for under_way, finished in cell.outcomes(self._missing(key), size, mesh):
                self.runs[key] |= finished
                self._under_way = under_way
                yield

    def ending(self) -> Status | None:
        return None if any(map(self._missing, self.cells)) else Status.MAX_EVALS

    def advance(self) -> None:
        next(self._steps)

    def progress(self) -> tuple[float, float | None, str]:
        total = len(self.cells) * len(self.seeds)
        missing = sum(len(self._missing(key)) for key in self.cells)
        return total - missing + self._under_way, total, self._label

    def result(self, ending: Status) -> list[Outcomes]:
        return [self.runs[key][seed] for key in self.cells for seed in self.seeds]

    def mark(self) -> Hashable:
        return sum(map(len, self.runs.values()))

    def snapshot(self) -> Snapshot:
        rows = [row for runs in self.runs.values() for row in runs.values()]
        notes = self.notes | {key: identity.notes() for key, identity in self.identities.items()}
        cells = [
            notes[k] | {"names": k, "seeds": list(runs)} for k, runs in self.runs.items() if runs
        ]
        return {"runs": Outcomes(*map(np.stack, zip(*rows, strict=True)))._asdict()}, {
            "cells": cells
        }

    def resume(self, stored: Contents | None) -> None:
        """Take the finished runs of a checkpoint, unless what a name stands for has changed."""
        self.identities = {key: cell.identity() for key, (_, cell) in self.cells.items()}
        if stored is None:
            return
        rows = map(Outcomes, *(stored.arrays[f"runs/{name}"] for name in Outcomes._fields))
        for notes in stored.notes["cells"]:
            key = tuple(notes["names"])
            self.notes[key], self.runs[key] = notes, {seed: next(rows) for seed in notes["seeds"]}
            if (identity := self.identities.get(key)) is None:
                continue
            try:
                identity.require_same(stored, notes)
                identity.require_same_functions(stored, notes)
            except CheckpointError as error:
                hint = f"a different study: for {key[1]} on {key[0]}, "
                raise CheckpointError(str(error).replace("a different run: ", hint)) from None


def _doubt_optima(study: Study, tasks: dict[str, Task]) -> None:
    """Runs end at the target, so one that is too easy hides their differences."""
    rows = zip(tasks.items(), study.fun, study.violation, study._is_noisy, strict=True)
    for (name, task), fun, violation, is_noisy in rows:
        bar = task.least - max(task.precision, _SLACK * max(abs(task.least), 1))
        if not is_noisy and len(beyond := fun[(task.sign * fun < bar) & (violation == 0)]):
            warnings.warn(
                f"compare: a run on {name!r} found {beyond[0]:.6g}, which is better than the "
                f"optimum that was given, {task.sign * task.least:.6g}. Runs end there, so correct "
                "that value or leave it out.",
                UserWarning,
                stacklevel=5,
            )


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, numbers.Integral):
        checks.count("compare", "seeds", seeds, most=_MOST_SEEDS)
        return list(range(int(seeds)))
    if isinstance(seeds, range):
        checks.count("compare", "the number of seeds", len(seeds), most=_MOST_SEEDS)
    listed = np.asarray(seeds)
    if listed.ndim != 1 or listed.dtype.kind not in "iu" or len(set(listed)) < len(listed):
        raise ValueError(f"compare: seeds must be a count, or distinct integers; got {seeds!r}.")
    return listed.tolist()


@contextlib.contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"compare: {subject}: {str(error).removeprefix('compare: ')}") from error


def _study(tasks: dict[str, Task], names: list[str], seeds: list[int], rows: list[Any]) -> Study:
    shape = len(tasks), len(names), len(seeds)
    columns = map(np.stack, zip(*rows, strict=True))
    runs = Outcomes(*(column.reshape(shape + column.shape[1:]) for column in columns))
    each = lambda read: np.array([read(task) for task in tasks.values()])
    signs = each(lambda task: task.sign)
    return Study(
        problems=list(tasks),
        algorithms=names,
        seeds=seeds,
        fun=signs[:, None, None] * runs.value,
        violation=runs.violation,
        nfev=runs.nfev,
        runtime=runs.hits[..., -1],
        optimum=signs * each(lambda task: task.least),
        precision=each(lambda task: task.precision),
        maximized=signs < 0,
        _hits=runs.hits[..., :-1],
        _curves=signs[:, None, None, None] * runs.curve,
        _budgets=each(lambda task: task.request.max_evals),
        _sizes=each(lambda task: task.request.space.size),
        _is_noisy=each(lambda task: task.is_noisy) | np.isfinite(runs.stderr).any(axis=(1, 2)),
        stderr=runs.stderr,
    )
