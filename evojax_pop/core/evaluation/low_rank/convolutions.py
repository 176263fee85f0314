"""The rule for a convolution whose kernel has factors.

A term's convolution has one channel for each rank and group, which its factor along the output
channels then spreads out.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from evojax_pop.core.evaluation.low_rank.arithmetic import precision_of
from evojax_pop.core.evaluation.low_rank.factored import (
    Factored,
    Rule,
    Term,
    applied,
    contracted,
    product,
    rank_of,
    spanned,
)
from evojax_pop.kernels.buffers import computed_once

_MOST_TAPS = 32  # along one axis, for a filter that is written out
# A kernel's factors are laid out as (rank, outputs, inputs, *space), and the images as
# (rank, images and groups, inputs, *space).
_OUTPUTS, _INPUTS, _SPACE = 1, 2, 3


def _filtered(images: Array, taps: Array, axis: int, length: int, params: dict[str, Any]) -> Array:
    """The images convolved along one axis, with `length` taps."""
    at = axis - _SPACE
    stride, dilation = params["window_strides"][at], params["rhs_dilation"][at]
    widths = [(0, 0, 0)] * images.ndim
    widths[axis] = *params["padding"][at], params["lhs_dilation"][at] - 1
    padded = lax.pad(images, jnp.zeros((), images.dtype), widths)
    reach = padded.shape[axis] - (length - 1) * dilation

    def one(tap: int) -> Array:
        shifted = lax.slice_in_dim(padded, tap * dilation, tap * dilation + reach, stride, axis)
        return shifted * lax.index_in_dim(taps, min(tap, taps.shape[axis] - 1), axis)

    return computed_once(functools.reduce(operator.add, map(one, range(length))))


def _separably(equation: JaxprEqn, images: Array, factors: Term, shape: tuple[int, ...]) -> Array:
    """Axis by axis. A kernel for each member would make XLA convolve a group at a time."""
    along = lambda axis: [factor for factor in factors if spanned(factor) - {0} == {axis}]
    lengths, one = {_INPUTS: shape[_INPUTS]}, jnp.ones((1,) * images.ndim, images.dtype)
    scalars = [factor for factor in factors if not spanned(factor) - {0}]
    mixed = contracted((images, *along(_INPUTS)), lengths, precision_of(equation))
    images = product([*mixed, *scalars])
    for axis in range(_SPACE, images.ndim):
        images = _filtered(images, product([one, *along(axis)]), axis, shape[axis], equation.params)
    return images


def _at_once(equation: JaxprEqn, images: Array, factors: Term, shape: tuple[int, ...]) -> Array:
    kernel = jnp.broadcast_to(product(factors), (rank_of(factors), 1, *shape[_INPUTS:]))
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    found = lax.conv_general_dilated(
        images[0],
        kernel[:, 0].astype(images.dtype),
        **{name: equation.params[name] for name in names},
        precision=precision_of(equation),
    )
    return jnp.expand_dims(found.swapaxes(0, 1), _INPUTS)


def _convolution(equation: JaxprEqn, x: Any, kernel: Any) -> Factored | None:
    params = equation.params
    if isinstance(x, Factored) or params["batch_group_count"] != 1:
        return None
    (of_x, of_kernel, of_output) = params["dimension_numbers"]
    groups = params["feature_group_count"]
    order = (0, *(axis + 1 for axis in of_kernel))
    shape = (1, *(kernel.shape[a] for a in of_kernel))
    terms = [[factor.transpose(order) for factor in term] for term in kernel.terms]
    if any(_OUTPUTS in spanned(f) and spanned(f) - {0, _OUTPUTS} for term in terms for f in term):
        return None
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = computed_once(jnp.asarray(x))  # and not again for each reader
    base, ordered = applied(equation, [x, kernel])[0], jnp.transpose(x, of_x)
    if not base.size:
        return kernel.like(base, [])
    images = ordered.reshape(1, -1, shape[_INPUTS], *ordered.shape[2:])
    images = images.astype(jnp.result_type(images, terms[0][0]))
    back = 0, *(of_output.index(axis) + 1 for axis in range(base.ndim))

    def term_for(term: list[Array]) -> Term:
        others = (*(f for f in term if _OUTPUTS not in spanned(f)),) or (kernel.as_factor(1),)
        is_separable = all(len(spanned(factor) - {0}) <= 1 for factor in others)
        convolve = (
            _separably
            if is_separable and max(shape[_SPACE:], default=0) <= _MOST_TAPS
            else _at_once
        )
        found = convolve(equation, images, others, shape)
        found = found.reshape(len(found), len(ordered), groups, *found.shape[_SPACE:])
        if groups > 1:
            found = jnp.repeat(found, shape[_OUTPUTS] // groups, axis=2)
        spreading = (f.swapaxes(_OUTPUTS, _INPUTS) for f in term if _OUTPUTS in spanned(f))
        return tuple(factor.transpose(back) for factor in (found, *spreading))

    return Factored(base, tuple(map(term_for, terms)), kernel.leaves, is_activation=True)


RULES: dict[str, Rule] = {"conv_general_dilated": _convolution}
