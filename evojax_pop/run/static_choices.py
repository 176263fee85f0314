"""Which runs with static choices go through Python, where only what is met has to compile."""

from typing import Any

from evojax_pop.core.constraints import Constraints, functions_of
from evojax_pop.core.evaluation.host.grouped_calls import by_combination
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.evaluation.stateful_arguments import refuse_stateful
from evojax_pop.run.request import Request
from evojax_pop.support.tracing import is_transformed


def compiling_when_met(request: Request) -> Request:
    """The request with host functions that stand for its JAX functions, if it can have them."""
    follows_gradients = getattr(request.algorithm, "needs_gradient", False)
    needs_one_program = follows_gradients or request.mesh is not None or is_transformed()
    if request.space.combinations == 1 or needs_one_program:
        return request

    def grouped(function: Any, has_aux: bool = False) -> Objective:
        own = as_objective(function)
        return own if own.host else by_combination(own.replace(has_aux=has_aux), request.space)

    limits = request.constraints
    functions = functions_of(limits) if isinstance(limits, Constraints) else {}
    refuse_stateful(functions | {"values": request.objective})
    if limits and functions and limits.of == "x":
        kinds = {kind: grouped(getattr(limits, kind)) for kind in functions}
        limits = limits.replace(**kinds, args=vars(limits).get("_given_args", limits.args))
    return request.replace(fun=grouped(request.fun, bool(request.has_aux)), constraints=limits)
