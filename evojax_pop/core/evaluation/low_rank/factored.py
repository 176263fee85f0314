"""An array that is known as a shared base and one member's factors."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Var

# Sums of outer products, kept as their factors.
#
# A term is a tuple of factors with equally many axes. It stands for their product, with
# broadcasting, summed over the first axis, whose length is the term's rank.


Term = tuple[Array, ...]
_MOST_UNROLLED = 4  # ranks, up to which XLA fuses a sum into whatever reads it


def spanned(factor: Array) -> set[int]:
    """The axes along which a factor varies."""
    return {axis for axis, length in enumerate(factor.shape) if length != 1}


def rank_of(term: Term) -> int:
    """How many outer products a term sums."""
    return max(len(factor) for factor in term)


def product(factors: Iterable[Array]) -> Array:
    """Of at least one factor, with broadcasting."""
    return functools.reduce(operator.mul, factors)


def _size(factors: Iterable[Array], without: Collection[int] = ()) -> int:
    shape = jnp.broadcast_shapes(*(factor.shape for factor in factors))
    return math.prod(length for axis, length in enumerate(shape) if axis not in without)


def _dot(a: Array, b: Array, axes: Collection[int], precision: Any) -> Array:
    """`(a * b).sum(axes, keepdims=True)`, for axes along which both vary."""
    if not axes:
        return a * b
    first, second = sorted(spanned(a)), sorted(spanned(b))
    kept = sorted({*first, *second} - {*axes})
    found = jnp.einsum(a.squeeze(), first, b.squeeze(), second, kept, precision=precision)
    return jnp.expand_dims(found, [axis for axis in range(a.ndim) if axis not in kept])


def summed(term: Term, precision: Any = lax.Precision.HIGHEST) -> Array:
    """The array that a term stands for; it may still have to be broadcast."""
    if (rank := rank_of(term)) <= _MOST_UNROLLED:
        one = lambda index: product(factor[min(index, len(factor) - 1)] for factor in term)
        return functools.reduce(operator.add, map(one, range(rank)))
    ranked, others = ([f for f in term if (len(f) > 1) == flag] for flag in (True, False))
    if len(ranked) == 1:
        return product([ranked[0].sum(axis=0, keepdims=True), *others])[0]
    cut = min(range(1, len(ranked)), key=lambda at: _size(ranked[:at]) + _size(ranked[at:]))
    return product([_dot(product(ranked[:cut]), product(ranked[cut:]), [0], precision), *others])[0]


def contracted(term: Term, lengths: dict[int, int], precision: Any = None) -> Term:
    """The term summed over the axes that have these `lengths`, which it keeps with length 1."""
    factors, pending = list(term), {axis for axis, length in lengths.items() if length != 1}

    def only_in(places: Sequence[int]) -> set[int]:
        others = (spanned(factor) for at, factor in enumerate(factors) if at not in places)
        return pending.difference(*others)

    repeats = math.prod(lengths[axis] for axis in only_in(()))
    pending -= only_in(())
    for at, factor in enumerate(term):
        axes = only_in([at])
        factors[at] = factor.sum(axis=tuple(axes), keepdims=True) if axes else factor
        pending -= axes
    while pending:
        pairs = itertools.combinations(range(len(factors)), 2)
        linked = [p for p in pairs if pending & spanned(factors[p[0]]) & spanned(factors[p[1]])]
        pair = min(linked, key=lambda pair: _size((factors[at] for at in pair), only_in(pair)))
        axes, second, first = only_in(pair), factors.pop(pair[1]), factors.pop(pair[0])
        factors.append(_dot(first, second, axes, precision))
        pending -= axes
    return (*factors, jnp.full((1,) * term[0].ndim, repeats, term[0].dtype))[
        : len(factors) + (repeats != 1)
    ]


def multiplied(first: Term, second: Term) -> Term:
    """The term for the product of two terms' arrays."""
    left, right = rank_of(first), rank_of(second)
    return (
        *(jnp.repeat(f, right, axis=0) if len(f) > 1 and right > 1 else f for f in first),
        *(jnp.concatenate([f] * left) if len(f) > 1 else f for f in second),
    )


NO_NAMES = DebugInfo("LowRankES", "one equation", None, None)


@dataclasses.dataclass(frozen=True)
class Factored:
    """`base` plus the arrays of the `terms`.

    Attributes:
        leaves: The numbers of the model's leaves that it comes from.
        is_activation: It is as large as a layer's input, so forming it is no loss.
        is_shared: All members have the same base. If not, it only awaits a sum.
    """

    base: Array
    terms: tuple[Term, ...]
    leaves: frozenset[int]
    is_activation: bool = False
    is_shared: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array."""
        return self.base.shape

    def formed(self, precision: Any = jax.lax.Precision.HIGHEST) -> Array:
        """The array itself."""
        total = self.base
        for term in self.terms:
            total = total + summed(term, precision)
        return jnp.where(jnp.isfinite(self.base), total, self.base).astype(self.base.dtype)

    def with_finite_factors(self) -> "Factored":
        """For a mask, whose zeros would not cancel NaN. Where one is kept, the base shows it."""
        finite = lambda factor: jnp.where(jnp.isfinite(factor), factor, 0)
        return dataclasses.replace(self, terms=tuple(tuple(map(finite, t)) for t in self.terms))

    def like(self, base: Array, terms: Sequence[Term] | None = None) -> "Factored":
        """Another array from the same leaves."""
        chosen = self.terms if terms is None else tuple(terms)
        return Factored(base, chosen, self.leaves, self.is_activation or base.size > self.base.size)

    def mapped(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        """Another array, for which each factor is changed alike."""
        return self.like(base, [tuple(map(change, term)) for term in self.terms])

    def as_factor(self, array: Any) -> Array:
        """An array that broadcasts against this one, as a factor."""
        dtype = self.terms[0][0].dtype
        array = jnp.asarray(array)
        wide = jnp.promote_types(dtype, array.dtype) if array.dtype.kind == "f" else dtype
        return array.astype(wide).reshape((1,) * (self.base.ndim + 1 - array.ndim) + array.shape)


# A rule takes an equation and its operands. It gives the outputs, or None where it does not apply.
Rule = Callable[..., Factored | Sequence[Factored] | None]


def joined(base: Array, terms: Sequence[Term], operands: Sequence[Any]) -> Factored:
    """An array that comes from several operands."""
    factored = [each for each in operands if isinstance(each, Factored)]
    leaves = frozenset().union(*(each.leaves for each in factored))
    return Factored(base, tuple(terms), leaves, any(each.is_activation for each in factored))


def applied(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The equation's outputs, with the base standing in for each operand that has factors."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {
        atom: value.base if isinstance(value, Factored) else value
        for atom, value in pairs
        if isinstance(atom, Var)
    }
    alone = Jaxpr((), list(given), equation.outvars, [equation], equation.effects, NO_NAMES)
    return jax.core.eval_jaxpr(alone, [], *given.values())
