"""The problems of a study, in whichever form they come."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.run.data import is_read_once
from evojax_pop.run.request import Request
from evojax_pop.run.solve import in_its_precision
from evojax_pop.support import checks

_OPTIONS = "args", "constraints", "data", "has_aux", "maximize", "parallel", "retest", "stop", "x0"
_KEYS = "fun", "space", "minimum", "maximum", "max_evals", *_OPTIONS
_ROUNDING = 8  # units in the last place of the optimum's value, which a target must exceed


class Task(NamedTuple):
    """A problem with its budget. `least` is its optimum as a value to minimize, or NaN."""

    request: Request
    least: float
    precision: float
    fingerprint: Any  # the name and the optimum of one of `ep.problems`

    @property
    def sign(self) -> int:
        """What turns its values into ones to minimize, and back."""
        return -1 if self.request.maximize else 1

    @property
    def is_noisy(self) -> bool:
        """Whether its answers come from fresh draws."""
        return self.request.is_noisy


def named(what: str, items: Any, name_of: Any) -> dict[str, Any]:
    """A dict by name, for one or for a list."""
    if not isinstance(items, Mapping | list | tuple) and name_of(items):
        items = [items]
    if not isinstance(items, Mapping | list | tuple) or not items:
        raise TypeError(f"compare: {what} must be a non-empty dict by name, got {items!r}.")
    if isinstance(items, Mapping):
        return dict(items)
    names = [name_of(item) for item in items]
    if None in names or len(set(names)) < len(names):
        raise ValueError(f"compare: these {what} lack names of their own, so give a dict by name.")
    return dict(zip(names, items, strict=True))


def _parts(problem: Any) -> dict[str, Any]:
    if isinstance(problem, Mapping):
        parts = dict(problem)
    elif isinstance(problem, tuple | list) and len(problem) >= 2:
        parts = {"fun": problem[0], "space": problem[1]}
        for extra in problem[2:]:
            name = "constraints" if isinstance(extra, Constraints) else "minimum"
            parts |= extra if isinstance(extra, Mapping) else {name: extra}
    else:
        parts = {"fun": problem}
    fun = parts.get("fun")
    plain = fun.fun if isinstance(fun, Objective) else fun
    # In another space, or with other limits, its optimum may be another.
    if hasattr(plain, "space") and "space" not in parts:
        offered = {name: getattr(plain, name, None) for name in ("space", "constraints", "minimum")}
        is_changed = parts.get("constraints") or parts.get("maximize")
        parts = offered | ({"minimum": None} if is_changed else {}) | parts
    if not callable(fun) or "space" not in parts:
        raise TypeError(
            "it must be one of ep.problems, a pair (fun, space), or a dict with fun, space and "
            f"other arguments of minimize; got {problem!r}."
        )
    return parts


def task_of(problem: Any, shared: dict[str, Any], precision: float) -> Task:
    """With the `shared` options, where the problem has none of its own."""
    parts = _parts(problem)
    if any(shared.get(name) and not parts.get(name) for name in ("constraints", "maximize")):
        parts = parts if isinstance(problem, Mapping | tuple | list) else parts | {"minimum": None}
    parts = shared | {name: part for name, part in parts.items() if part is not None}
    for name in parts:
        checks.option("compare", "an option of a problem", name, _KEYS)
    fun, space, maximize = parts.pop("fun"), parts.pop("space"), parts.pop("maximize", False)
    best = parts.pop("maximum" if maximize else "minimum", None)
    if odd := {"minimum", "maximum"} & set(parts):
        raise ValueError(f"it has a {odd.pop()}, but maximize={maximize}.")
    request = _judged_fairly(Request.of("compare", fun, space, None, parts, maximize=maximize))
    plain = getattr(fun, "fun", fun)
    fingerprint = [getattr(plain, name, None) for name in ("name", "optimum")]
    if best is None:
        return Task(request, math.nan, math.nan, fingerprint)
    checks.number("compare", "the optimum's value", best)
    with in_its_precision(request) as settled:
        number = np.dtype(settled.space.dtype).type
    rounding = float(np.spacing(number(abs(best))))
    precision = max(precision, 10.0 ** math.ceil(math.log10(_ROUNDING * rounding)))
    task = Task(request, (-1 if maximize else 1) * float(best), precision, fingerprint)
    if task.is_noisy:
        return task
    # Rounded up, it would end a run that has not reached it.
    target = number(level := task.least + precision)
    target = np.nextafter(target, number(-np.inf)) if float(target) > level else target
    return task._replace(request=request.replace(target=task.sign * float(target)))


def _judged_fairly(request: Request) -> Request:
    if request.max_evals is None or request.max_evals >= 2**62:
        raise ValueError("it needs a finite max_evals.")
    if is_read_once(request.data):
        raise TypeError("each run reads data from its start, so pass a list, and no generator.")
    if request.is_noisy and request.retest == 0:
        raise ValueError("it is noisy, and with retest=0 luck would rank the algorithms.")
    return request
