"""The least point of a convex quadratic between pairs of planes.

This is the dual method of Goldfarb and Idnani (1983). In coordinates in which the quadratic is
round, it projects the free least point onto the most violated plane, again and again, and lets go
of planes that no longer push. It copes with redundant planes, and notices contradictory ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from evojax_pop.kernels import loops, sums
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import matmul, upper_cholesky


class Solution(NamedTuple):
    """`hessian @ point + gradient + multipliers @ rows` is zero, if it `exists`."""

    point: Array
    multipliers: Array
    exists: Array


class _Held(NamedTuple):
    """The planes `normals @ y == levels` in n slots. A free slot has zeros, and the row -1."""

    rows: Array
    signs: Array
    normals: Array
    duals: Array  # the transposed pseudo-inverse of `normals`
    levels: Array
    pushes: Array

    def split(self, normal: Array) -> tuple[Array, Array]:
        """`normal` as a combination of the held normals, and the rest."""
        shares = matmul(self.duals, normal)
        rest = normal - matmul(shares, self.normals)
        more = matmul(self.duals, rest)  # a second pass mends the rounding of the first
        return shares + more, rest - matmul(more, self.normals)

    def put(self, slot: Array, *entries: Array) -> "_Held":
        is_slot = jnp.arange(len(self.rows)) == slot
        return _Held(*select(is_slot, tuple(entry[None] for entry in entries), tuple(self)))


class _Progress(NamedTuple):
    point: Array
    held: _Held
    is_passed: Array  # for each row: it is held, or misses by mere rounding
    row: Array  # the one that is being taken up, or -1
    push: Array
    steps_left: Array
    exists: Array


def _unrounding(hessian: Array) -> Array:
    """The T with `T.T @ hessian @ T` the identity."""
    root = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    identity = jnp.eye(len(root), dtype=root.dtype)
    jitter = len(root) * jnp.finfo(root.dtype).eps * identity
    factor = upper_cholesky(hessian / root[:, None] / root[None] + jitter)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, identity)
    return solve_triangular(factor, identity) / root[:, None]


def _leg(planes: tuple[Array, Array, Array], now: _Progress) -> _Progress:
    """Move until a violated plane is met, or until a held one stops pushing."""
    (normals, least, most), held, eps = planes, now.held, jnp.finfo(now.point.dtype).eps
    point = now.point - matmul(matmul(held.normals, now.point) - held.levels, held.duals)
    heights = matmul(normals, point)
    misses = jnp.where(now.is_passed, 0, jnp.maximum(heights - most, least - heights))
    row = jnp.where(now.row < 0, jnp.argmax(misses).astype(now.row.dtype), now.row)
    rounding = 4 * eps * jnp.abs(point).max()
    is_done = (now.row < 0) & ~(misses[row] > rounding)
    is_above = heights[row] - most[row] > least[row] - heights[row]
    sign = jnp.where(is_above, 1, -1).astype(point.dtype)
    normal, level = sign * normals[row], jnp.where(is_above, most[row], -least[row])

    shares, rest = held.split(normal)
    blur, room = 30 * eps * (1 + jnp.abs(shares).max()), matmul(rest, rest)
    is_new = (room > blur**2) & (held.rows < 0).any()
    rest, room = jnp.where(is_new, rest, 0), jnp.where(is_new, room, 1)
    to_meet = jnp.where(is_new, jnp.maximum(misses[row], 0) / room, jnp.inf)
    to_release = jnp.where(shares > blur, held.pushes / jnp.maximum(shares, blur), jnp.inf)
    leaving = jnp.argmin(to_release)
    is_met, is_stuck = to_meet <= to_release[leaving], ~is_new & jnp.isinf(to_release[leaving])
    length = jnp.where(is_stuck, 0, jnp.minimum(to_meet, to_release[leaving]))
    held = held._replace(pushes=jnp.maximum(held.pushes - length * shares, 0))

    # Either change is one of rank one to the pseudo-inverse (Greville, 1960).
    dual = held.duals[leaving]
    overlaps = matmul(held.duals, dual) / jnp.maximum(matmul(dual, dual), eps)
    change = jnp.outer(*select(is_met, (shares, rest / room), (overlaps, dual)))
    push, zero = now.push + length, jnp.zeros_like(length)
    entries = (row, sign, normal, rest / room, level, push)
    vacant = (jnp.full_like(row, -1), zero, 0 * normal, 0 * normal, zero, zero)
    slot = jnp.where(is_met, jnp.argmin(held.rows), leaving)
    changed = held._replace(duals=held.duals - change).put(slot, *select(is_met, entries, vacant))
    exists = ~is_stuck | (misses[row] < 250 * rounding * (1 + jnp.abs(shares).sum()))
    following = _Progress(
        point=point - length * rest,
        held=select(is_stuck, held, changed),
        is_passed=now.is_passed.at[jnp.where(is_met, row, held.rows[leaving])].set(is_met),
        row=jnp.where(is_met, -1, row),
        push=jnp.where(is_met, 0, push),
        steps_left=jnp.where(exists, now.steps_left - 1, 0),
        exists=exists,
    )
    return select(is_done, now._replace(point=point, steps_left=0 * row), following)


def solve(hessian: Array, gradient: Array, rows: Array, least: Array, most: Array) -> Solution:
    """The least point of `x @ hessian @ x / 2 + gradient @ x` with `least <= rows @ x <= most`.

    Rows of zeros are left out.
    """
    size, unrounding = len(gradient), _unrounding(hessian)
    normals = matmul(rows, unrounding)
    lengths = jnp.linalg.norm(normals, axis=1)
    is_void = ~(lengths > 0)
    lengths = jnp.where(is_void, 1, lengths)
    planes = normals / lengths[:, None], least / lengths, most / lengths
    zeros, square, none = jnp.zeros_like(gradient), jnp.zeros_like(hessian), jnp.int32(-1)
    first = _Progress(
        point=-matmul(gradient, unrounding),
        held=_Held(jnp.full(size, none), zeros, square, square, zeros, zeros),
        is_passed=is_void,
        row=none,
        push=zeros[0],
        steps_left=jnp.int32(10 * size + 20),
        exists=jnp.ones((), bool),
    )
    last = loops.while_loop(lambda now: now.steps_left > 0, lambda now: _leg(planes, now), first)
    held, point = last.held, matmul(unrounding, last.point)
    factors = held.signs / lengths[held.rows]
    # The way back from the round coordinates has rounded the point off its planes.
    off = factors * matmul(rows[held.rows], point) - held.levels
    point -= matmul(unrounding, matmul(off, held.duals))
    multipliers = sums.by_group(factors * held.pushes, held.rows, len(lengths))
    return Solution(point, multipliers, last.exists & jnp.isfinite(point).all())
