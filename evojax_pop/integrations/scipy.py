"""Our algorithms as a `method` of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.host import on_host
from evojax_pop.core.objective import Objective
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.run.request import Request
from evojax_pop.run.solve import solve
from evojax_pop.run.stop import FlatValues, as_rule
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.product import Product
from evojax_pop.spaces.unbounded import Unbounded

_SCIPY_NAMES = {"maxiter": "generations", "maxfev": "max_evals", "seed": "key", "disp": "progress"}


def scipy_method(algorithm: Algorithm | None = None, **settings: Any) -> Callable[..., Any]:
    """A `method` for `scipy.optimize.minimize` that returns an `OptimizeResult`.

    The objective and the constraints are called on the host with float64 arrays. Without
    `jax_enable_x64` the search itself runs in float32. Derivatives are not used. A variable needs
    both of its bounds or neither; without bounds it is searched around `x0`, at a scale of
    `max(|x0|, 1)`.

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
        options = settings | {_SCIPY_NAMES.get(name, name): v for name, v in options.items()}
        if tol is not None:
            others = [as_rule(options["stop"])] if options.get("stop") is not None else []
            options["stop"] = [*others, FlatValues(tolerance=tol)]
        variables = _Variables(np.asarray(x0, float), bounds)

        def report(state: State) -> None:
            assert callback is not None
            x = variables.joined(state.best_x)
            if "intermediate_result" in inspect.signature(callback).parameters:
                callback(intermediate_result=OptimizeResult(x=x, fun=float(state.best_fun)))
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
        return OptimizeResult(
            x=variables.joined(result.x),
            message=result.message,
            **{name: np.asarray(getattr(result, name)).item() for name in numbers},
        )

    return method


class _Variables:
    """SciPy's vector as a space with a bounded and a free part."""

    def __init__(self, x0: np.ndarray, bounds: Any) -> None:
        if bounds is None:
            ends = np.array([[-np.inf], [np.inf]])
        elif hasattr(bounds, "lb"):
            ends = np.array(np.broadcast_arrays(bounds.lb, bounds.ub), float)
        else:
            ends = np.array(bounds, float).T  # None becomes NaN
        self.lower, self.upper = np.broadcast_to(ends.reshape(2, -1), (2, len(x0)))
        boxed = np.isfinite(self.lower)
        if (one_sided := boxed != np.isfinite(self.upper)).any():
            raise ValueError(
                f"scipy_method: variable {one_sided.argmax()} has one bound. Give it both, or none."
            )
        parts: dict[str, Space] = {}
        if boxed.any():
            parts["boxed"] = Box(self.lower[boxed], self.upper[boxed])
        if not boxed.all():
            parts["free"] = Unbounded(x0[~boxed], np.maximum(np.abs(x0[~boxed]), 1))
        self.masks = {name: boxed == (name == "boxed") for name in parts}
        self.space, self.x0 = Product(parts), {name: x0[self.masks[name]] for name in parts}

    def joined(self, parts: dict[str, Any]) -> np.ndarray:
        """The vector for a point, inside the float64 bounds that float32 may have rounded."""
        x = np.empty(len(self.lower))
        for name, mask in self.masks.items():
            x[mask] = parts[name]
        return np.fmin(np.fmax(x, self.lower), self.upper)


def _as_range(constraint: Any) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    """Any of SciPy's constraints as a function with a lower and an upper limit."""
    if isinstance(constraint, dict):
        function = lambda x: constraint["fun"](x, *constraint.get("args", ()))
        return function, 0.0, {"eq": 0.0, "ineq": np.inf}[constraint["type"]]
    function = (lambda x: constraint.A @ x) if hasattr(constraint, "A") else constraint.fun
    return function, np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def _constraints(given: Any, variables: _Variables) -> Constraints | None:
    ranges = [_as_range(c) for c in (given if isinstance(given, list | tuple) else [given]) if c]

    def of_kind(is_equality: bool) -> Objective | None:
        own = [(f, low, up) for f, low, up in ranges if np.any((low == up) == is_equality)]

        def misses(point: Any) -> np.ndarray:
            parts = []
            for function, low, up in own:
                value = np.atleast_1d(function(variables.joined(point)))
                parts.append(
                    np.where((low == up) == is_equality, np.maximum(low - value, value - up), 0)
                )
            return np.concatenate(parts)

        return on_host(misses) if own else None

    return Constraints(of_kind(False), of_kind(True)) if ranges else None
