"""Slopes by finite differences, from a probe whose points may span several batches.

A probe's slot 0 is the point itself. Slots 1 to n move one coordinate each, and the next n move it
the other way. Any further slots only fill a batch.
"""

import jax.numpy as jnp
from jax import Array

_WIDEST = 0.01  # in units of the scale


def offsets(
    ends: tuple[Array, Array], point: Array, unit: Array, noise: Array, curvature: Array
) -> Array:
    """Each coordinate's two moves, with shape `(2, n)`; both stay between the `ends` and are exact.

    Their length balances the values' `noise` against the error that the `curvature` causes.
    """
    (lower, upper), eps = ends, jnp.finfo(point.dtype).eps
    length = unit * jnp.minimum(2 * jnp.sqrt(noise / curvature), _WIDEST)
    length = jnp.fmax(length, 64 * eps * jnp.maximum(jnp.abs(point), 1e-3 * unit))
    length = jnp.minimum(length, (upper - lower) / 4)
    first = jnp.where(point + 2 * length <= upper, length, -length)
    is_inside = (point - first >= lower) & (point - first <= upper)
    moved = point[None] + jnp.stack([first, jnp.where(is_inside, -first, 2 * first)])
    return jnp.clip(moved, lower[None], upper[None]) - point[None]


def points(point: Array, moves: Array, slots: Array) -> Array:
    """The points of these slots."""
    size, others = len(point), jnp.asarray(slots, jnp.int32)[:, None] - 1
    # A quotient would get a kernel of its own.
    lap = ((others.astype(jnp.float32) + 0.5) * (1 / size)).astype(jnp.int32)
    is_moved = others == lap * size + jnp.arange(size, dtype=jnp.int32)[None]
    shrunk = moves[1:] / jnp.maximum(2 * lap - 1, 1).astype(point.dtype)
    return point[None] + jnp.where(is_moved, jnp.where(lap == 0, moves[:1], shrunk), 0)


def slopes(values: Array, filled: Array, moves: Array, curvature: Array) -> Array:
    """The gradient from the values of the first `filled` slots; 0 where a value is missing.

    With both moves of a coordinate, it is exact for a parabola. With one, it is corrected by the
    `curvature` that is believed.
    """
    size = moves.shape[1]
    rises = (values[1 : 2 * size + 1] - values[0]).astype(moves.dtype).reshape(2, size)
    first, second = rises / jnp.where(moves == 0, 1, moves)
    span = jnp.where(moves[1] == moves[0], 1, moves[1] - moves[0])
    both = (first * moves[1] - second * moves[0]) / span
    has_both = (size + 1 + jnp.arange(size) < filled) & jnp.isfinite(both)
    gradient = jnp.where(has_both, both, first - curvature * moves[0] / 2)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)
