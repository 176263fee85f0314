"""Constraints, their violation, and the slack that lets a search move along equalities."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.evaluation.host.workers import Workers
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import freeze, thaw

_SLACK_DECAY = 0.95
_SHARE_WITHIN_SLACK = 0.2
_RESTART_JUMP = 1e3
_RIGHT_HERE = Workers(1, processes=False)


class Constraints(Struct):
    """Requires `inequality(x) <= 0` and `|equality(x)| <= tolerance`, element by element.

    A point's violation is the sum of the amounts by which it misses. For the reported best point,
    feasible beats infeasible, and then the smaller violation wins. The search finds a scale for
    each constraint by itself, so they may be in any units.

    Args:
        inequality: A function of one point that returns a number or several; it may be
            `batched` or `on_host`. True means that the caller passes its values to `tell`.
        equality: The same, for equalities.
        tolerance: How far from zero an equality may be: one number for all, or one for each.
        args: Traced extra arguments of both functions.
        of: With "aux", the functions get the aux of an objective that `has_aux`, in place of the
            point. One simulation then gives the value and the constraints.
        first: Check the constraints first, and never call the objective where they fail. Such a
            point has the value NaN, and still counts as an evaluation.

    Example:
        >>> on_line = ep.Constraints(equality=lambda x: x[0] + x[1] - 1)
        >>> result = ep.minimize(lambda x: x @ x, [(-2, 2)] * 2, constraints=on_line)
        >>> round(float(result.fun), 2), float(result.violation)
        (0.5, 0.0)
    """

    inequality: Callable[..., Any] | bool | None = static(None)
    equality: Callable[..., Any] | bool | None = static(None)
    tolerance: ArrayLike = 1e-4
    args: tuple[Any, ...] = ()
    of: str = static("x", kw_only=True)
    first: bool = static(False, kw_only=True)

    def __post_init__(self) -> None:
        checks.option(self, "of", self.of, ("x", "aux"))
        checks.flag(self, "first", self.first)
        if self.first and self.of == "aux":
            raise ValueError(
                'Constraints: with of="aux" they need the objective\'s call, so they cannot go '
                "first. For cheap ones beside them, let the objective check those and return early."
            )
        if isinstance(self.tolerance, list | tuple):
            self._set(tolerance=(jnp if is_traced(self.tolerance) else np).asarray(self.tolerance))
        checks.number(self, "tolerance", self.tolerance, 0)
        checks.instance(self, "args", self.args, tuple, "(data,)")
        if not self.kinds:
            raise ValueError("Constraints: give inequality, equality or both.")
        for kind in self.kinds:
            if getattr(self, kind) is not True:
                as_objective(getattr(self, kind), f"Constraints: {kind}")
        self._set(args=freeze(self.args), _given_args=self.args)

    @property
    def kinds(self) -> list[str]:
        """Which of "inequality" and "equality" are present."""
        return [kind for kind in ("inequality", "equality") if getattr(self, kind) is not None]


def functions_of(constraints: Constraints | None) -> dict[str, Objective]:
    """Each kind of constraint that has a function, with its arguments."""
    functions = {}
    for kind in constraints.kinds if constraints else ():
        if (given := getattr(constraints, kind)) is not True:
            function = as_objective(given)
            # Constraints that went through JAX have only the copies in `args`.
            name = "_given_args" if function.host and "_given_args" in vars(constraints) else "args"
            reads_aux = constraints is not None and constraints.of == "aux"
            bound = function.with_args(getattr(constraints, name))
            functions[kind] = bound.replace(reads_aux=True) if reads_aux else bound
    return functions


def all_functions(objective: Objective, constraints: Constraints | None) -> dict[str, Objective]:
    """The objective as "values", and the constraints. Those of an aux run where that is made."""
    functions = functions_of(constraints)
    for kind, function in functions.items():
        if not function.reads_aux:
            continue
        if not objective.has_aux:
            raise ValueError(
                'Constraints(of="aux") needs an objective that returns (value, aux), and '
                "has_aux=True."
            )
        if function.noise:
            raise TypeError(
                f"Constraints: {kind} of an aux cannot be stochastic; the objective can."
            )
        if function.host and not objective.host:
            raise TypeError(
                f"Constraints: {kind} reads the aux of a JAX objective, so it cannot be on_host. "
                "Write it with jax.numpy, or make the objective on_host too."
            )
        if objective.host and not function.host:
            given = vars(constraints).get("_given_args") or thaw(function.args)
            functions[kind] = function.replace(host=_RIGHT_HERE).with_args(given)
    return {"values": objective} | functions


def for_a_state(constraints: Constraints) -> Constraints:
    """The constraints with their arguments as they are now, and with arrays for their numbers."""
    given = vars(constraints).get("_given_args", constraints.args)
    as_array = lambda a: a if is_key(a) else jnp.asarray(a, jnp.result_type(a))
    converted = jax.tree.map(as_array, constraints.replace(args=given))
    converted._set(_given_args=given)
    return converted


def detached(constraints: Constraints | None) -> Constraints | None:
    """What a compiled program must know of the constraints if it is handed their values."""
    if constraints is None:
        return None
    # Not through `replace`, which would fetch the tolerance from the device to check it.
    bare = copy.copy(constraints)
    vars(bare).pop("_given_args", None)
    bare._set(args=(), **dict.fromkeys(constraints.kinds, True))
    return bare


def next_slack(slack: Array, violation: Array) -> Array:
    """Shrink the slack whenever enough candidates meet it; it starts as infinity."""
    finite = jnp.isfinite(violation)
    typical = jnp.sum(violation, where=finite) / jnp.maximum(finite.sum(), 1).astype(slack.dtype)
    is_met = jnp.mean(violation <= slack) >= _SHARE_WITHIN_SLACK
    shrunk = jnp.where(is_met, jnp.minimum(_SLACK_DECAY * slack, typical), slack)
    # A whole batch far outside the slack means that the search has started afresh.
    is_fresh = jnp.isinf(slack) | (violation.min() > _RESTART_JUMP * slack)
    return jnp.where(is_fresh & finite.any(), typical / 2, shrunk)
