"""The one description of a run, which every entry point fills in."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.constraint_values import KINDS
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.fronts.archive import Goals
from evojax_pop.core.space import as_space
from evojax_pop.core.state import State
from evojax_pop.run.stopping.rules import as_rule
from evojax_pop.storage.files import PathLike
from evojax_pop.support import checks
from evojax_pop.support.hosts import Hosts
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import freeze

_MOST_DRAWS = 200  # whose error is small beside that between seeds
DRAWS_FOR_A_POINT = 20  # of a front: half to choose it among twice as many, and half to measure it


def least_retest(goals: Goals | None) -> int:
    """The fewest draws that give an answer with a standard error."""
    return 2 if goals is None else 4


def usual_retest(evaluations: int, goals: Goals | None) -> int:
    """A tenth of the evaluations, or a quarter for the many points of a front."""
    if goals is None:
        return min(max(evaluations // 10, least_retest(goals)), _MOST_DRAWS)
    return min(max(evaluations // 4, least_retest(goals)), DRAWS_FOR_A_POINT * goals.size)


UNLIMITED = 2**62  # stands for an infinite limit
_MOST_RETESTS = 10**7  # whose values are all kept
_RECORDABLE = ("population", "values", "best_x")


class Request(Struct):
    """What the user asked for; `minimize` documents the fields. Numbers in it may be traced."""

    fun: Callable[..., Any]
    space: Any
    algorithm: Algorithm | None = None
    maximize: bool = static(False)
    key: Any = 0
    x0: Any = None
    args: tuple[Any, ...] = ()
    generations: int | None = static(None)
    max_evals: Any = static(None)
    target: ArrayLike | None = None
    stop: Any = None
    constraints: Constraints | None = None
    record: Any = static(None)
    progress: bool = static(False)
    callback: Callable[[State], Any] | None = static(None)
    checkpoint: PathLike | None = static(None)
    mesh: Mesh | None = static(None)
    parallel: int | None = static(None)
    has_aux: bool = static(False)
    data: Any = None
    retest: int | None = static(None)
    goals: Goals | None = None  # if there are several objectives
    counts_objectives: bool = static(False)  # their number is a guess until a trial has succeeded

    def __post_init__(self) -> None:
        checks.instance(self.caller, "args", self.args, tuple, "(data,)")
        checks.flag("minimize", "maximize", self.maximize)
        checks.flag(self.caller, "has_aux", self.has_aux)
        checks.count(self.caller, "parallel", self.parallel, most=checks.MOST_POINTS, optional=True)
        self._set(
            space=as_space(self.space),
            generations=_whole(self.caller, "generations", self.generations),
            max_evals=_whole(self.caller, "max_evals", self.max_evals),
            retest=_retest(self.caller, self.retest, least_retest(self.goals)),
            stop=None if self.stop is None else as_rule(self.stop),
            record=_recorded(self.caller, self.record),
        )

    @classmethod
    def of(
        cls,
        caller: str,
        fun: Callable[..., Any],
        space: Any,
        algorithm: Algorithm | None,
        options: Mapping[str, Any],
        *,
        maximize: bool = False,
    ) -> "Request":
        """The request of a `caller` that takes the keyword arguments of `minimize` as `options`."""
        for name in options:
            checks.option(caller, "a keyword", name, OPTIONS)
        return cls(fun, space, algorithm, maximize, **options)

    @property
    def caller(self) -> str:
        """The function that the user knows the run by."""
        return "minimize" if self.goals is None else "pareto"

    @property
    def trial_batch(self) -> int:
        """A likely size of the batches, for tracing a function before the algorithm is final."""
        is_given = isinstance(self.algorithm, Algorithm)
        return self.algorithm.batch_size(self.space) if is_given else self.at_once()  # type: ignore[union-attr]

    @property
    def objective(self) -> Objective:
        """The function to minimize, with its arguments."""
        width = None if self.goals is None else len(self.goals.signs)
        bare = as_objective(self.fun).with_args(self.args)
        return bare.replace(has_aux=bool(self.has_aux), width=width)

    @property
    def is_noisy(self) -> bool:
        """Whether the user has said that one point may give other outputs at other times."""
        functions = self.fun, *(getattr(self.constraints, kind, None) for kind in KINDS)
        is_marked = any(
            isinstance(function, Objective) and function.noise for function in functions
        )
        return is_marked or self.data is not None or bool(self.retest)

    def at_once(self, *, advises: bool = False) -> int:
        """How many points can be evaluated at the cost of one."""
        counts = (workers.at_once(advises=advises) for workers in self._workers)
        return int(self.parallel or getattr(self.mesh, "size", 0) or max(counts, default=1))

    @property
    def calls_host(self) -> bool:
        """Whether the objective or a constraint is plain Python."""
        return bool(self._workers)

    @property
    def _workers(self) -> list[Any]:
        limits = self.constraints
        others = [limits.inequality, limits.equality] if isinstance(limits, Constraints) else []
        return [f.host for f in [self.fun, *others] if isinstance(f, Objective) and f.host]

    @property
    def hosts(self) -> Hosts:
        """The processes that share the run, by its mesh or by its data."""
        data = self.args, self.space, getattr(self.constraints, "args", ())
        return Hosts.of(
            self.mesh, () if self.calls_host or jax.process_count() == 1 else freeze(data)
        )

    @property
    def watchers(self) -> list[str]:
        """The names of the given options that need Python between steps."""
        return [name for name in ("progress", "callback", "checkpoint") if getattr(self, name)]


OPTIONS = [field.name for field in dataclasses.fields(Request)][4:-2]  # type: ignore[arg-type]


def _whole(caller: str, name: str, value: Any) -> int | None:
    if isinstance(value, float | np.floating) and (value.is_integer() or value == math.inf):
        value = int(min(value, UNLIMITED))  # such as 1e5
    checks.count(caller, name, value, optional=True)
    return None if value is None else min(int(value), UNLIMITED)


def _retest(caller: str, value: Any, least: int) -> int | None:
    if value is None or (value == 0 and not isinstance(value, bool)):
        return value and 0
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    checks.count(caller, "retest", value, least, most=_MOST_RETESTS)
    return int(value)


def _recorded(caller: str, record: Any) -> tuple[Any, ...]:
    names = _RECORDABLE if caller == "minimize" else _RECORDABLE[:2]
    if record is None or isinstance(record, bool):
        return names if record else ()
    items = tuple(record) if isinstance(record, list | tuple) else (record,)
    for item in items:
        if not callable(item):
            checks.option(caller, "record", item, (*names, "trials"))
    if sum(map(callable, items)) > 1:
        raise ValueError(f"{caller}: record takes one function. Return a dict from it instead.")
    return items
