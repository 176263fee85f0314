"""How a local optimum moves with its parameters, by the implicit function theorem.

A problem is a function of the variables and the parameters. It returns a vector: the objective,
and then the constraints, which are the inequalities `<= 0` followed by so many equalities. Lengths
are in units in which the variables are of the order of 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.algorithms.local import subproblem
from evojax_pop.kernels import loops
from evojax_pop.kernels.linalg import matmul

Problem = Callable[[Array, Any], Array]
_POLISHING_STEPS = 6
_FURTHEST = 0.01  # that the true optimum may lie from the point that was found
_LEAST_CURVATURE = 300  # times the precision, in a Hessian with ones on its diagonal


class Examined(NamedTuple):
    """The optimum next to a point that was found."""

    offset: Array
    is_active: Array  # for each constraint
    scales: Array  # of the variables, which give the Hessian a diagonal of about 1
    is_stationary: Array  # whether there is such an optimum
    is_isolated: Array  # whether it is the only one, with a Hessian that can be inverted


def _reverse_or_forward(function: Callable[[Array], Array], point: Array, is_tall: bool) -> Any:
    """The Jacobian's function. A `while_loop` has only one mode, and a `custom_vjp` the other."""
    first, second = (jax.jacfwd, jax.jacrev) if is_tall else (jax.jacrev, jax.jacfwd)
    try:
        jax.eval_shape(first(function), point)
    except (TypeError, ValueError, NotImplementedError):
        return second(function)
    return first(function)


def _jacobian(problem: Problem, point: Array, parameters: Any) -> Array:
    return _reverse_or_forward(lambda x: problem(x, parameters), point, is_tall=True)(point)


def _slope(problem: Problem, point: Array, parameters: Any, multipliers: Array) -> Array:
    """The gradient of the Lagrangian. What is not active stays out, and may even be infinite."""

    def lagrangian(x: Array) -> Array:
        values = problem(x, parameters)
        return values[0] + matmul(multipliers, jnp.where(jnp.isfinite(values[1:]), values[1:], 0))

    return _reverse_or_forward(lagrangian, point, is_tall=False)(point)


class _Frame(NamedTuple):
    """The active constraints' planes, and the Hessian along them, in scaled variables."""

    inverse: Array  # of the active rows
    along: Array  # projects onto the planes
    hessian: Array
    reduced: Array  # the Hessian along the planes, and the identity across them

    @classmethod
    def of(cls, rows: Array, hessian: Array, is_active: Array, scales: Array) -> "_Frame":
        rows, identity = jnp.where(is_active[:, None], rows * scales[None], 0), jnp.eye(len(scales))
        largest = lax.stop_gradient(jnp.abs(rows).max(axis=1))
        norms, eps = jnp.where(largest > 0, largest, 1), jnp.finfo(rows.dtype).eps
        inverse = jnp.linalg.pinv(rows / norms[:, None], rtol=30 * eps) / norms[None]
        across, hessian = matmul(inverse, rows), hessian * scales[:, None] * scales[None]
        along = identity.astype(rows.dtype) - across
        return cls(inverse, along, hessian, matmul(along, matmul(hessian, along)) + across)


def _scales(rows: Array, hessian: Array, is_active: Array) -> Array:
    curvature = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), jnp.abs(rows[0]))
    # A variable that hardly curves must not swamp the others with which a constraint ties it.
    is_tie = is_active & ((rows[1:] != 0).sum(axis=1) > 1)
    is_tied = ((rows[1:] != 0) & is_tie[:, None]).any(axis=0)
    curvature = jnp.maximum(curvature, jnp.where(is_tied, 1e-3, 1e-24) * curvature.max())
    return lax.rsqrt(jnp.where(curvature > 0, curvature, 1))


def examined(problem: Problem, point: Array, parameters: Any, equalities: int) -> Examined:
    """Take Newton steps from `point`, to see whether a smooth optimum is near and what holds it."""
    values = problem(point, parameters)[1:]
    is_equality = jnp.arange(len(values)) >= len(values) - equalities
    # An equality stays where it was found, within its tolerance.
    level, eps = jnp.where(is_equality, values, 0), jnp.finfo(values.dtype).eps

    def polish(carry: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        here, multipliers = carry
        rows, is_active = _jacobian(problem, here, parameters), (multipliers != 0) | is_equality
        hessian = jax.jacfwd(lambda x: _slope(problem, x, parameters, multipliers))(here)
        scales = _scales(rows, hessian, is_active)
        curvatures, axes = jnp.linalg.eigh(_Frame.of(rows[1:], hessian, is_active, scales).reduced)
        convex = matmul(
            axes * jnp.maximum(jnp.abs(curvatures), _LEAST_CURVATURE * eps)[None], axes.T
        )
        most = jnp.clip(level - problem(here, parameters)[1:], -1e12, 1e12)
        least = jnp.where(is_equality, most, -jnp.inf)
        rows *= scales[None]
        move, multipliers, exists = subproblem.solve(convex, rows[0], rows[1:], least, most)
        length = jnp.where(exists, jnp.abs(scales * move).max(), jnp.inf)
        # Only a short step is taken, so the functions are never asked far outside their space.
        here += jnp.where(length < _FURTHEST, scales * move, 0)
        return (here, multipliers), (length, curvatures.min(), scales, hessian)

    first = point, jnp.zeros_like(values)
    (optimum, multipliers), steps = loops.scan(polish, first, length=_POLISHING_STEPS)
    lengths, curvature, scales = steps[0], steps[1][-1], steps[2][-1]
    offset, hessians = optimum - point, steps[3] * (scales[:, None] * scales[None])[None]
    # Newton's method is fast only at a regular optimum: at a kink it goes back and forth, and where
    # the curvature vanishes, the Hessian keeps shrinking.
    has_settled = lengths[-2:].max() <= jnp.maximum(1e-3 * jnp.abs(offset).max(), 30 * eps**0.75)
    is_steady = jnp.abs(hessians[-1] - hessians[-2]).max() < 0.1
    is_stationary = (jnp.abs(offset).max() < _FURTHEST) & (curvature > -(eps**0.5))
    is_stationary &= has_settled | (
        ~is_steady & (lengths[-1] < lengths[-2]) & (lengths[-2] < _FURTHEST)
    )
    is_isolated = is_stationary & has_settled & is_steady & (curvature > _LEAST_CURVATURE * eps)
    return Examined(offset, (multipliers != 0) | is_equality, scales, is_stationary, is_isolated)


def tangents(
    problem: Problem, point: Array, parameters: Any, changes: Any, found: Examined
) -> tuple[Array, Array]:
    """The changes of the optimum `point` and of its value, which are linear in `changes`.

    They mean nothing unless `found` says that they exist. They can be differentiated again.
    """
    rows, scales = _jacobian(problem, point, parameters), found.scales
    flat = _Frame.of(rows[1:], jnp.zeros((len(point),) * 2, rows.dtype), found.is_active, scales)
    multipliers = jnp.where(found.is_active, -matmul(rows[0] * scales, flat.inverse), 0)
    hessian = jax.jacfwd(lambda x: _slope(problem, x, parameters, multipliers))(point)
    frame = _Frame.of(rows[1:], hessian, found.is_active, scales)

    both = lambda args: (problem(point, args), _slope(problem, point, args, multipliers))
    drifts, push = jax.jvp(both, (parameters,), (changes,))[1]
    shifts = jnp.where(found.is_active, drifts[1:], 0)
    across = -matmul(frame.inverse, shifts)
    force = matmul(frame.along, scales * push + matmul(frame.hessian, across))
    reduced = jnp.where(found.is_isolated, frame.reduced, jnp.eye(len(point), dtype=rows.dtype))
    move = scales * (across - matmul(frame.along, matmul(jnp.linalg.inv(reduced), force)))
    gain = drifts[0] + matmul(multipliers, shifts)  # the envelope theorem
    return move, gain
