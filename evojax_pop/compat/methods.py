"""Methods that earlier releases had on every algorithm, which a subclass may call or override."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
_functions: dict[str, Callable[..., Any]] = {}  # that do the work of these methods today


def overridable_as(method: str) -> Callable[[F], F]:
    """Mark a function of an algorithm that was released as its `method`. An override wins."""

    def marked(function: F) -> F:
        _functions[method] = function
        usual = getattr(AlgorithmMethods, method, None) or getattr(DistributionMethods, method)

        @functools.wraps(function)
        def routed(algorithm: Any, *args: Any) -> Any:
            if getattr(type(algorithm), method) is usual:
                return function(algorithm, *args)
            return getattr(algorithm, method)(*args)

        return cast(F, routed)

    return marked


class AlgorithmMethods:
    # The driver's functions, which 0.1.0 had as methods.

    def begin(self, key: Any, space: Any, blank: Any, x0: Any = None) -> Any:
        return _functions["begin"](self, key, space, blank, x0)

    def advance(self, key: Any, space: Any, search: Any, fitness: Any, gradients: Any) -> Any:
        return _functions["advance"](self, key, space, search, fitness, gradients)

    def substitute(self, space: Any, search: Any, points: Any, changed: Any) -> Any:
        return _functions["substitute"](self, space, search, points, changed)

    def kept(self, state: Any) -> Any:
        return _functions["kept"](self, state)

    def launch(self, key: Any, space: Any, points: Any, fitness: Any, chosen: int) -> Any:
        return _functions["launch"](self, key, space, points, fitness, chosen)

    def move_on(self, key: Any, space: Any, search: Any, fitness: Any, gradients: Any) -> Any:
        return _functions["move_on"](self, key, space, search, fitness, gradients)

    # The default's own methods, which 0.2.0 had as hooks of every algorithm.

    def with_constraints(self, space: Any) -> Any:
        return self

    def maker_of(self, name: str, batch: int) -> Any:
        return None

    def wants_slopes(self, search: Any) -> Any:
        return None

    def pending_stage(self, search: Any) -> Any:
        return None

    def in_stage(self, stage: int) -> Any:
        return self


class DistributionMethods:
    def begin_at(self, key: Any, space: Any, blank: Any, mean: Any) -> Any:
        return _functions["begin_at"](self, key, space, blank, mean)
