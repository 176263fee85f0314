"""How much arithmetic a JAX function does. It is read from the trace, so no clock affects a run."""

import math
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.space import Space
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import Constant, freeze

_OVERHEAD = 10  # of an operation, in elements
_PRODUCTS_AT_ONCE = 4  # in the time of one other element
_UNKNOWN_TURNS = 1000  # of a loop whose length depends on the values
_FACTORIZATIONS = "cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "geqrf", "schur", "svd"
_OPAQUE = "pure_callback", "io_callback", "ffi_call", "pallas_call"


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _inner_jaxprs(equation: Any) -> list[Any]:
    values = (item for value in equation.params.values() for item in _as_tuple(value))
    return [
        getattr(item, "jaxpr", item) for item in values if isinstance(item, Jaxpr | ClosedJaxpr)
    ]


def _as_tuple(value: object) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _of_one(equation: Any) -> float:
    name, params, inputs = equation.primitive.name, equation.params, equation.invars
    written = sum(map(_size, equation.outvars))
    if name in _OPAQUE:
        return math.inf
    if inner := [_of_all(jaxpr) for jaxpr in _inner_jaxprs(equation)]:
        turns = {"scan": params.get("length"), "while": _UNKNOWN_TURNS}.get(name, 1)
        return written + (max(inner) if name == "cond" else sum(inner)) * max(turns or 0, 1)
    if name == "dot_general":
        depth = math.prod(inputs[0].aval.shape[axis] for axis in params["dimension_numbers"][0][0])
        return written * depth / _PRODUCTS_AT_ONCE
    if name == "conv_general_dilated":
        channels = inputs[1].aval.shape[params["dimension_numbers"].rhs_spec[0]]
        return written * _size(inputs[1]) / max(channels, 1) / _PRODUCTS_AT_ONCE
    if name in (*_FACTORIZATIONS, "triangular_solve"):
        return written * inputs[0].aval.shape[-1]
    if name in ("sort", "fft"):
        return written * math.log2(written + 1)
    is_reduction = name.startswith(("reduce", "arg", "top_k"))
    return sum(map(_size, inputs)) if is_reduction else written


def _of_all(jaxpr: Any) -> float:
    return sum(_OVERHEAD + _of_one(equation) for equation in jaxpr.eqns)


def _counted(functions: Functions, space: Space, count: int) -> Constant:
    genome, total = space.sample(0, 1)[0], 0.0
    for function in (each for each in functions.values() if not each.reads_aux):
        call = lambda genome, bound=function: at_one_point(bound, space, genome, count)
        total += _of_all(jax.make_jaxpr(call)(genome).jaxpr) / (count if function.is_batched else 1)
    return Constant(total)


# As a program, it traces the functions only once for all calls.
_count = Program(_counted, "count")


def work(functions: Functions, space: Space, count: int) -> float:
    """Roughly the elements that are computed for one of `count` points; infinite on the host."""
    if any(function.host for function in functions.values()):
        return math.inf
    try:
        return float(_count(functions, freeze(space), count=count).value)
    except Exception:  # the evaluation itself will fail alike, and say what is wrong
        return math.inf
