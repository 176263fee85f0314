"""One step of sequential quadratic programming, from what is known at a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.local import active_set
from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.kernels import loops
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support.structs import Struct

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

    def attempt(carry: tuple[Array, active_set.Solution]) -> tuple[Array, active_set.Solution]:
        share = jnp.where(carry[0] < _LEAST_SHARE, 0, carry[0])
        ends = (
            jnp.concatenate([room[0], jnp.where(least > 0, share * least, least)]),
            jnp.concatenate([room[1], jnp.where(most < 0, share * most, most)]),
        )
        return share * _RETREAT, active_set.solve(hessian, gradient, rows, *ends)

    nothing = active_set.Solution(0 * gradient, jnp.zeros(len(rows), rows.dtype), jnp.array(False))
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
