"""Sums of outer products, kept as their factors.

A term is a tuple of factors with equally many axes. It stands for their product, with
broadcasting, summed over the first axis, whose length is the term's rank.
"""

import functools
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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
        factors[at] = (
            factor.sum(axis=tuple(own), keepdims=True) if (own := only_in([at])) else factor
        )
        pending -= own
    while pending:
        pairs = itertools.combinations(range(len(factors)), 2)
        linked = [p for p in pairs if pending & spanned(factors[p[0]]) & spanned(factors[p[1]])]
        pair = min(linked, key=lambda own: _size((factors[at] for at in own), only_in(own)))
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
