"""One step of sequential quadratic programming, from what is known at a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.kernels import linalg, loops
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import matmul, upper_cholesky
from evojax_pop.support.structs import Struct

# The least point of a convex quadratic between pairs of planes.
#
# This is the dual method of Goldfarb and Idnani (1983). In coordinates in which the quadratic is
# round, it projects the free least point onto the most violated plane, again and again, and lets go
# of planes that no longer push. It copes with redundant planes, and notices contradictory ones.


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
    multipliers = linalg.by_group(factors * held.pushes, held.rows, len(lengths))
    return Solution(point, multipliers, last.exists & jnp.isfinite(point).all())


Limits = tuple[Array, Array]
_RETREAT, _LEAST_SHARE = 0.25, 1e-3


class Station(Struct):
    """A point with the objective and then each constraint: their values, and a row of slopes."""

    point: Array
    values: Array
    slopes: Array

    def misses(self, limits: Limits) -> Array:
        """By how much each constraint lies outside its `limits`."""
        return Ranges(self.values[1:], *limits).misses


class Step(NamedTuple):
    """A move, the multipliers of the constraints, and the bounds' own: above 0 at an upper one."""

    move: Array
    multipliers: Array
    at_bounds: Array


def step(
    hessian: Array,
    gradient: Array,
    station: Station,
    limits: Limits,
    room: Limits,
) -> Step:
    """The move within `room` to the model's least point that meets the linearized constraints.

    If none does, they are all asked for the same smaller share of their miss (Powell, 1978).
    """
    size = len(gradient)
    rows = jnp.concatenate([jnp.eye(size, dtype=gradient.dtype), station.slopes[1:]])
    least, most = (limit - station.values[1:] for limit in limits)

    def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        share = jnp.where(carry[0] < _LEAST_SHARE, 0, carry[0])
        ends = (
            jnp.concatenate([room[0], jnp.where(least > 0, share * least, least)]),
            jnp.concatenate([room[1], jnp.where(most < 0, share * most, most)]),
        )
        return share * _RETREAT, solve(hessian, gradient, rows, *ends)

    nothing = Solution(0 * gradient, jnp.zeros(len(rows), rows.dtype), jnp.array(False))
    goes_on = lambda carry: ~carry[1].exists & (carry[0] > 0)
    found = loops.while_loop(goes_on, attempt, (jnp.ones((), gradient.dtype), nothing))[1]
    move, multipliers = (jnp.where(found.exists, part, 0) for part in found[:2])
    return Step(move, multipliers[size:], multipliers[:size])


def learnt(hessian: Array, move: Array, change: Array, is_first: Array) -> Array:
    """The Hessian once the Lagrangian's gradient has changed by `change` over `move`.

    It is BFGS with Powell's damping, since a Lagrangian may curve down even at the optimum.
    """
    length = jnp.linalg.norm(move)
    direction, change = (part / jnp.where(length > 0, length, 1) for part in (move, change))
    found = matmul(direction, change)
    ratio = found / matmul(direction, matmul(hessian, direction))
    # BFGS is slow to unlearn curvature that is too high, so the whole model is scaled down first.
    factor = jnp.where(ratio < 0, 1, jnp.clip(ratio, 0.5, 1))
    scaled = jnp.where(is_first, jnp.maximum(ratio, 0.1), factor) * hessian
    pushed = matmul(scaled, direction)
    believed = matmul(direction, pushed)
    trust = jnp.where(found < 0.2 * believed, 0.8 * believed / (believed - found), 1)
    change = trust * change + (1 - trust) * pushed
    updated = scaled - jnp.outer(pushed, pushed / believed)
    updated += jnp.outer(change, change / matmul(direction, change))
    is_sound = jnp.isfinite(updated).all() & (jnp.diagonal(updated) > 0).all()
    return jnp.where(is_sound, updated, hessian)
