"""Constraints, their violation, and the slack that lets a search move along equalities."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import freeze

_SLACK_DECAY = 0.95
_SHARE_WITHIN_SLACK = 0.2
_RESTART_JUMP = 1e3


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

    def __post_init__(self) -> None:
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
            functions[kind] = function.with_args(getattr(constraints, name))
    return functions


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
