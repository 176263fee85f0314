"""Rules for operations that only move, pick or repeat numbers."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from evojax_pop.core.evaluation.low_rank.factored import (
    Factored,
    Rule,
    Term,
    applied,
    joined,
    spanned,
)

_LARGEST_MERGED = 2**16  # numbers in a factor whose axis a reshape has merged with others


def _spread(factor: Array, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """The factor at the full length of `shape` along these axes."""
    lengths = (shape[at] if at in axes else length for at, length in enumerate(factor.shape[1:]))
    return jnp.broadcast_to(factor, (len(factor), *lengths))


def _same(equation: JaxprEqn, *operands: Any) -> list[Any]:
    pairs = zip(operands, applied(equation, operands), strict=True)
    return [value.like(base) if isinstance(value, Factored) else base for value, base in pairs]


def _cast(equation: JaxprEqn, x: Factored) -> list[Factored] | None:
    """Anything coarser than half precision is a quantization, which is not linear."""
    dtype = equation.params["new_dtype"]
    return (
        _same(equation, x) if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize > 1 else None
    )


def _transpose(equation: JaxprEqn, x: Factored) -> Factored:
    order = 0, *(axis + 1 for axis in equation.params["permutation"])
    return x.mapped(applied(equation, [x])[0], lambda factor: factor.transpose(order))


def _reverse(equation: JaxprEqn, x: Factored) -> Factored:
    axes = [axis + 1 for axis in equation.params["dimensions"]]
    return x.mapped(applied(equation, [x])[0], lambda factor: lax.rev(factor, axes))


def _broadcast(equation: JaxprEqn, x: Factored) -> Factored:
    base, axes = applied(equation, [x])[0], equation.params["broadcast_dimensions"]

    def placed(factor: Array) -> Array:
        lengths = dict(zip(axes, factor.shape[1:], strict=True))
        shape = len(factor), *(lengths.get(axis, 1) for axis in range(base.ndim))
        return lax.broadcast_in_dim(factor, shape, (0, *(axis + 1 for axis in axes)))

    return x.mapped(base, placed)


def _runs(shape: Sequence[int], ends: Sequence[int]) -> list[list[int]]:
    """The axes longer than 1, in runs up to whose last the lengths multiply to each of `ends`."""
    runs: list[list[int]] = [[] for _ in ends]
    for axis, length in enumerate(shape):
        if length > 1:
            runs[sum(end < math.prod(shape[: axis + 1]) for end in ends)].append(axis)
    return runs


def _reshaped(x: Factored, base: Array) -> Factored | None:
    old, new = (
        {math.prod(shape[: at + 1]) for at in range(len(shape))} for shape in (x.shape, base.shape)
    )
    ends = sorted(old & new - {1})
    if len(ends) < 2:  # rows and columns are mixed up
        return None
    runs = list(zip(_runs(x.shape, ends), _runs(base.shape, ends), strict=True))

    def reshaped(factor: Array) -> Array:
        varying = [pair for pair in runs if any(factor.shape[axis + 1] > 1 for axis in pair[0])]
        before, after = ([axis for pair in varying for axis in pair[side]] for side in (0, 1))
        lengths = (length if axis in after else 1 for axis, length in enumerate(base.shape))
        return _spread(factor, x.shape, before).reshape(len(factor), *lengths)

    found = x.mapped(base, reshaped)
    pairs = zip(itertools.chain(*x.terms), itertools.chain(*found.terms), strict=True)
    return None if any(b.size > max(a.size, _LARGEST_MERGED) for a, b in pairs) else found


def _reshape(equation: JaxprEqn, x: Factored) -> Factored | None:
    is_plain = equation.params["dimensions"] is None
    return _reshaped(x, applied(equation, [x])[0]) if is_plain else None


def _sliced(x: Factored, base: Array, index: dict[int, slice]) -> Factored:
    def sliced(factor: Array) -> Array:
        for axis, part in index.items():
            if factor.shape[axis + 1] > 1:
                factor = lax.slice_in_dim(factor, part.start, part.stop, part.step or 1, axis + 1)
        return factor

    return x.mapped(base, sliced)


def _slice(equation: JaxprEqn, x: Factored) -> Factored:
    params = equation.params
    parts = map(
        slice,
        params["start_indices"],
        params["limit_indices"],
        params["strides"] or [1] * len(x.shape),
    )
    return _sliced(x, applied(equation, [x])[0], dict(enumerate(parts)))


def _split(equation: JaxprEqn, x: Factored) -> list[Factored]:
    axis, ends = equation.params["axis"], [0, *itertools.accumulate(equation.params["sizes"])]
    parts = zip(applied(equation, [x]), ends, ends[1:], strict=False)
    return [_sliced(x, base, {axis: slice(start, stop)}) for base, start, stop in parts]


def _unstack(equation: JaxprEqn, x: Factored) -> list[Factored]:
    axis, bases = equation.params["axis"], applied(equation, [x])
    parts = (_sliced(x, base, {axis: slice(at, at + 1)}) for at, base in enumerate(bases))
    return [part.mapped(part.base, lambda factor: factor.squeeze(axis + 1)) for part in parts]


def _dynamic_slice(equation: JaxprEqn, x: Factored, *starts: Array) -> Factored:
    def sliced(factor: Array) -> Array:  # a start is clamped, so it is 0 where the length is 1
        sizes = list(map(min, equation.params["slice_sizes"], factor.shape[1:]))
        return jax.vmap(
            lambda array: lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)
        )(factor)

    return x.mapped(applied(equation, [x, *starts])[0], sliced)


def _gather(equation: JaxprEqn, x: Factored, indices: Array) -> Factored:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    indexed = [*numbers.start_index_map, *numbers.operand_batching_dims]

    def gathered(factor: Array, mode: str = "clip") -> Array:
        places = jnp.zeros((1,) * (indices.ndim - 1) + indices.shape[-1:], indices.dtype)
        if mode == "fill" or any(factor.shape[axis + 1] > 1 for axis in indexed):
            factor, places = _spread(factor, x.shape, indexed), indices
        lengths = list(map(min, sizes, factor.shape[1:]))
        one = lambda part: lax.gather(part, places, numbers, lengths, mode=mode, fill_value=0)
        return jax.vmap(one)(factor)

    found = x.mapped(applied(equation, [x, indices])[0], gathered)
    if equation.params["mode"].name not in ("CLIP", "PROMISE_IN_BOUNDS"):
        is_inside = gathered(x.as_factor(1), "fill")
        terms = found.with_finite_factors().terms
        found = found.like(found.base, [(*term, is_inside) for term in terms])
    return dataclasses.replace(found, is_activation=True)


def _join(equation: JaxprEqn, *parts: Any) -> Factored:
    base, is_stack = applied(equation, parts)[0], equation.primitive.name == "stack"
    axis, start = equation.params["axis" if is_stack else "dimension"], 0
    terms: list[Term] = []
    for part in parts:
        length = 1 if is_stack else part.shape[axis]
        widths = [(0, 0)] * (base.ndim + 1)
        widths[axis + 1] = start, base.shape[axis] - start - length
        for term in part.with_finite_factors().terms if isinstance(part, Factored) else ():
            factors = [jnp.expand_dims(factor, axis + 1) if is_stack else factor for factor in term]
            if not any(axis + 1 in spanned(factor) for factor in factors):
                lengths = [length if at == axis + 1 else 1 for at in range(base.ndim + 1)]
                place = jnp.pad(jnp.ones(lengths, factors[0].dtype), widths)
                terms.append((*factors, place))
            else:
                terms.append(
                    tuple(jnp.pad(f, widths) if axis + 1 in spanned(f) else f for f in factors)
                )
        start += length
    return joined(base, terms, parts)


def _squeeze(equation: JaxprEqn, x: Factored) -> Factored:
    axes = [axis + 1 for axis in equation.params["dimensions"]]
    return x.mapped(applied(equation, [x])[0], lambda factor: lax.squeeze(factor, axes))


_IDENTITIES = (
    "copy",
    "device_put",
    "name",
    "pvary",
    "reshard",
    "sharding_constraint",
    "stop_gradient",
)
RULES: dict[str, Rule] = {
    **dict.fromkeys((*_IDENTITIES, "optimization_barrier"), _same),
    "broadcast_in_dim": _broadcast,
    "concatenate": _join,
    "convert_element_type": _cast,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _join,
    "transpose": _transpose,
    "unstack": _unstack,
}
