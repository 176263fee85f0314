"""Rules for sums and products, of numbers and of matrices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from evojax_pop.core.evaluation.low_rank.factored import (
    Factored,
    Rule,
    Term,
    applied,
    contracted,
    joined,
    multiplied,
    rank_of,
)

_HIGHEST_RANK = 64  # of a product of two arrays that both have factors


def _times(x: Any, weight: Any) -> list[Term]:
    """The terms of `x`, if it has any, times an array."""
    if not isinstance(x, Factored):
        return []
    is_one = isinstance(weight, int) and weight == 1
    return [term if is_one else (*term, x.as_factor(weight)) for term in x.terms]


def _elementwise(equation: JaxprEqn, terms: Sequence[Term], *operands: Any) -> Factored:
    found = joined(applied(equation, operands)[0], terms, operands)
    has_grown = any(isinstance(x, Factored) and x.shape != found.shape for x in operands)
    return dataclasses.replace(found, is_activation=found.is_activation or has_grown)


def _add(equation: JaxprEqn, x: Any, y: Any) -> Factored:
    sign = -1 if equation.primitive.name == "sub" else 1
    return _elementwise(equation, _times(x, 1) + _times(y, sign), x, y)


def _negate(equation: JaxprEqn, x: Factored) -> Factored:
    return _elementwise(equation, _times(x, -1), x)


def _divide(equation: JaxprEqn, x: Any, y: Any) -> Factored | None:
    if isinstance(y, Factored):
        return None
    return _elementwise(equation, _times(x, 1 / x.as_factor(y)[0]), x, y)


def _select(equation: JaxprEqn, which: Array, *cases: Any) -> Factored:
    finite = (case.with_finite_factors() if isinstance(case, Factored) else case for case in cases)
    terms = [term for at, case in enumerate(finite) for term in _times(case, which == at)]
    return _elementwise(equation, terms, which, *cases)


def _cross_terms(x: Any, y: Any) -> list[tuple[Term, Term]] | None:
    """The pairs of terms in a product of `x` and `y`, but for that of their bases."""
    factored = x if isinstance(x, Factored) else y
    (base, left), (other, right) = (
        (each.base, each.terms) if isinstance(each, Factored) else (jnp.asarray(each), ())
        for each in (x, y)
    )
    is_large = sum(map(rank_of, left)) * sum(map(rank_of, right)) > _HIGHEST_RANK
    if left and right and (is_large or x.is_activation or y.is_activation):
        return None
    wide = lambda array: (array.astype(jnp.result_type(array, factored.terms[0][0]))[None],)
    return [
        *((wide(base), term) for term in right),
        *((term, wide(other)) for term in left),
        *((first, second) for first in left for second in right),
    ]


def _product_terms(x: Any, y: Any) -> list[Term] | None:
    if not (isinstance(x, Factored) and isinstance(y, Factored)):
        return _times(x, y) + _times(y, x)
    pairs = _cross_terms(x, y)
    return None if pairs is None else [multiplied(*pair) for pair in pairs]


def _is_real(equation: JaxprEqn) -> bool:
    return bool(jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating))  # type: ignore[attr-defined]


def _multiply(equation: JaxprEqn, x: Any, y: Any) -> Factored | None:
    terms = _product_terms(x, y)
    return _elementwise(equation, terms, x, y) if terms else None


def _square(equation: JaxprEqn, x: Factored) -> Factored | None:
    terms = _product_terms(x, x) if equation.params.get("y", 2) == 2 else None
    return _elementwise(equation, terms, x) if terms else None


def _sum(equation: JaxprEqn, x: Factored) -> Factored:
    lengths = {axis + 1: x.shape[axis] for axis in equation.params["axes"]}
    terms = (contracted(term, lengths, lax.Precision.HIGHEST) for term in x.terms)
    squeezed = [tuple(factor.squeeze(tuple(lengths)) for factor in term) for term in terms]
    return x.like(applied(equation, [x])[0], squeezed)


def precision_of(equation: JaxprEqn) -> Any:
    """That of a product or a convolution, unless it names an algorithm for its own types."""
    precision = equation.params.get("precision")
    return precision if isinstance(precision, tuple | lax.Precision) else None


def _dot(equation: JaxprEqn, x: Any, y: Any) -> Factored | None:
    """Both sides are laid out on the axes of the output, followed by the contracted ones."""
    if not _is_real(equation) or (pairs := _cross_terms(x, y)) is None:
        return None
    base, (inner, batch) = applied(equation, [x, y])[0], equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(len(operand.shape)) if axis not in (*inner[side], *batch[side])]
        for side, operand in enumerate((x, y))
    ]
    lengths = {base.ndim + 1 + at: x.shape[axis] for at, axis in enumerate(inner[0])}

    def laid_out(term: Term, side: int) -> Term:
        order = 0, *(axis + 1 for axis in (*batch[side], *free[side], *inner[side]))
        first = 1 + len(batch[0]) + (0 if side else len(free[0]))
        gap = range(first, first + len(free[1 - side]))
        return tuple(jnp.expand_dims(factor.transpose(order), gap) for factor in term)

    def term_for(left: Term, right: Term) -> Term:
        whole = multiplied(laid_out(left, 0), laid_out(right, 1))
        factors = contracted(whole, lengths, precision_of(equation))
        return tuple(factor.squeeze(tuple(lengths)) for factor in factors)

    found = joined(base, [term_for(*pair) for pair in pairs], [x, y])
    is_a_weight = isinstance(x, Factored) and isinstance(y, Factored)
    return dataclasses.replace(found, is_activation=not is_a_weight)


RULES: dict[str, Rule] = {
    "add": _add,
    "add_any": _add,
    "div": _divide,
    "dot_general": _dot,
    "integer_pow": _square,
    "mul": _multiply,
    "neg": _negate,
    "reduce_sum": _sum,
    "select_n": _select,
    "square": _square,
    "sub": _add,
}
