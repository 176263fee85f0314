"""Our algorithms as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.host.parsing import of_one_point
from evojax_pop.core.evaluation.host.workers import on_host
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.space import Space
from evojax_pop.core.state import State, candidates_of, presented
from evojax_pop.core.status import Status
from evojax_pop.run.request import OPTIONS, Request
from evojax_pop.run.solve import solve
from evojax_pop.run.stopping.rules import FlatValues, as_rule
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.product import Product
from evojax_pop.spaces.unbounded import Unbounded
from evojax_pop.support import checks

_SCIPY_NAMES = {"maxiter": "generations", "maxfev": "max_evals", "seed": "key", "disp": "progress"}


def scipy_method(algorithm: Algorithm | None = None, **settings: Any) -> Callable[..., Any]:
    """A `method` for `scipy.optimize.minimize` that returns an `OptimizeResult`.

    The objective and the constraints are called on the host, and the search runs in float64.
    Derivatives are not used. `x0` is clipped to the bounds, and a variable that lacks a bound is
    searched around it. Bounds are never crossed, but other constraints are: `keep_feasible` on one
    of those gets a warning, as do options that only SciPy's own methods know.

    Args:
        algorithm: By default, one is picked as in `minimize`.
        **settings: Arguments for `minimize`. They can also go in SciPy's `options`, along with
            `maxiter`, `maxfev`, `seed` and `disp`. SciPy's `tol` is that of `stop.FlatValues`.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> method = ep.scipy_method(ep.CMAES(), max_evals=3000)
        >>> minimize(rosen, [0.0, 0.0], method=method, bounds=[(-2, 2)] * 2).x.round(2).tolist()
        [1.0, 1.0]
    """

    def method(
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...] = (),
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        **options: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult

        for derivative in ("jac", "hess", "hessp"):
            options.pop(derivative, None)
        options = settings | _known(
            {_SCIPY_NAMES.get(name, name): v for name, v in options.items()}
        )
        if tol is not None:
            others = [as_rule(options["stop"])] if options.get("stop") is not None else []
            options["stop"] = [*others, FlatValues(tolerance=tol)]
        variables = _Variables(np.asarray(x0, float), bounds)

        def report(state: State) -> None:
            assert callback is not None
            is_lucky = state.estimate != state.best_fun  # so the middle of the batch stands in
            genome = candidates_of(state).mean(axis=0) if is_lucky else state.best_genome
            x = variables.joined(presented(state, genome))
            if "intermediate_result" in inspect.signature(callback).parameters:
                callback(intermediate_result=OptimizeResult(x=x, fun=float(state.estimate)))
            else:
                callback(x)

        options |= {
            "x0": variables.x0,
            "constraints": _constraints(constraints, variables),
            "callback": callback and report,
        }
        objective = on_host(lambda x: fun(variables.joined(x), *args))
        result = solve(Request.of("scipy_method", objective, variables.space, algorithm, options))
        numbers = ("fun", "nfev", "nit", "success", "status", "violation")
        found = {name: np.asarray(getattr(result, name)).item() for name in numbers}
        found["success"] &= found["status"] != Status.CALLBACK  # as in SciPy
        return OptimizeResult(
            x=variables.joined(result.x),
            message=result.message,
            **found,
        )

    return method


def _warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=5)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in OPTIONS]:
        _warn(f"Unknown solver options: {', '.join(unknown)}")
    known = {name: value for name, value in options.items() if name not in unknown}
    return {name: value for name, value in known.items() if value is not None}


class _Variables:
    """SciPy's vector as a space with a bounded and a free part."""

    def __init__(self, x0: np.ndarray, bounds: Any) -> None:
        if bounds is None:
            ends = np.array([[-np.inf], [np.inf]])
        elif hasattr(bounds, "lb"):
            ends = np.array(np.broadcast_arrays(bounds.lb, bounds.ub), float)
        else:
            ends = np.array(bounds, float).T  # None becomes NaN
        lower, upper = np.broadcast_to(ends.reshape(2, -1), (2, len(x0)))
        self.lower = np.where(np.isnan(lower), -np.inf, lower)
        self.upper = np.where(np.isnan(upper), np.inf, upper)
        x0, boxed = np.clip(x0, self.lower, self.upper), np.isfinite(lower) | np.isfinite(upper)
        parts: dict[str, Space] = {}
        if boxed.any():
            parts["boxed"] = Box(self.lower[boxed], self.upper[boxed])
        if not boxed.all():
            parts["free"] = Unbounded(x0[~boxed], np.maximum(np.abs(x0[~boxed]), 1))
        self.masks = {name: boxed == (name == "boxed") for name in parts}
        self.space, self.x0 = Product(parts), {name: x0[self.masks[name]] for name in parts}

    def joined(self, parts: dict[str, Any]) -> np.ndarray:
        """The vector for a point. A stored run's bounds may have been rounded outward."""
        x = np.empty(len(self.lower))
        for name, mask in self.masks.items():
            x[mask] = parts[name]
        return np.fmin(np.fmax(x, self.lower), self.upper)


def _as_range(constraint: Any) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    """Any of SciPy's constraints as a function with a lower and an upper limit."""
    if isinstance(constraint, dict):
        function = lambda x: constraint["fun"](x, *constraint.get("args", ()))
        kind = str(constraint.get("type")).lower()
        checks.option("scipy_method", "the type of a constraint", kind, ("eq", "ineq"))
        return function, 0.0, 0.0 if kind == "eq" else np.inf
    if np.any(constraint.keep_feasible):
        _warn("keep_feasible is ignored: the search evaluates points that break a constraint.")
    function = (lambda x: constraint.A @ x) if hasattr(constraint, "A") else constraint.fun
    return function, np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def _constraints(given: object, variables: _Variables) -> Constraints | None:
    ranges = [_as_range(c) for c in (given if isinstance(given, list | tuple) else [given]) if c]

    def of_kind(is_equality: bool) -> Objective | None:
        kind = "equality" if is_equality else "inequality"
        chosen = [(f, low, up) for f, low, up in ranges if np.any((low == up) == is_equality)]

        def misses(point: Any) -> np.ndarray:
            parts = []
            for function, low, up in chosen:
                x = variables.joined(point)
                value = np.array(of_one_point(kind, function(x), "A constraint", x.copy))
                value, low, up = np.broadcast_arrays(value, low, up)
                is_own = (low == up) == is_equality
                above, below = is_own & (up < np.inf), is_own & (-np.inf < low) & (low != up)
                parts += [value[above] - up[above], low[below] - value[below]]
            return np.concatenate(parts)

        return on_host(misses) if chosen else None

    return Constraints(of_kind(False), of_kind(True)) if ranges else None
