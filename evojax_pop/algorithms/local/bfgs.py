"""A quadratic model that learns from slopes, and the step that it recommends."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels import loops
from evojax_pop.kernels.linalg import diagonal, matmul, solve_positive

_LEAST_RESCALING = 0.3
_FLATTENING = 4  # of the model, after a step along which the function curved down


def updated(
    hessian: Array, step: Array, change: Array, is_first: Array, has_gained: Array
) -> Array:
    """The Hessian once the gradient has changed by `change` over `step`.

    BFGS is slow to unlearn curvature that is too high, so the whole model is first scaled down
    where it was too steep (Oren and Luenberger, 1974).
    """
    length = jnp.linalg.norm(step)
    direction, change = (part * (1 / jnp.where(length > 0, length, 1)) for part in (step, change))
    pushed = matmul(hessian, direction)
    believed, found = matmul(direction, pushed), matmul(direction, change)
    factor = jnp.where(is_first, found / believed, jnp.clip(found / believed, _LEAST_RESCALING, 1))
    learnt = factor * (hessian - jnp.outer(pushed, pushed / believed)) + jnp.outer(
        change, change / found
    )
    is_sound = (found > 0) & (believed > 0) & jnp.isfinite(learnt).all()
    return jnp.where(
        is_sound, learnt, hessian / jnp.where(has_gained, _FLATTENING, 1).astype(step.dtype)
    )


def _newton_step(hessian: Array, gradient: Array, is_held: Array) -> Array:
    """The step to the model's least point, with the coordinates that a bound holds kept still."""
    # With ones on the diagonal, the factorization does not depend on the variables' scales.
    root = jnp.sqrt(jnp.abs(diagonal(hessian)))
    identity, size = jnp.eye(len(root), dtype=root.dtype), len(root)
    matrix = jnp.where(
        is_held[:, None] | is_held[None], identity, hessian / root[:, None] / root[None]
    )
    downhill = jnp.where(is_held, 0, -gradient / root)
    solved = solve_positive(matrix + size * jnp.finfo(root.dtype).eps * identity, downhill)
    return jnp.nan_to_num(jnp.where(jnp.isfinite(solved).all(), solved, downhill) / root)


def step(hessian: Array, gradient: Array, least: Array, most: Array) -> Array:
    """A step between `least` and `most` toward the model's least point.

    It heads for that point, and whenever it meets a bound, holds the coordinate there and aims
    anew. Further constraints would be held in the same way.
    """

    def leg(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, is_held, _ = carry
        aim = _newton_step(hessian, gradient + matmul(hessian, taken), is_held)
        end = jnp.where(aim > 0, most, least)
        shares = jnp.where(aim == 0, 2, (end - taken) / jnp.where(aim == 0, 1, aim))
        share = jnp.clip(shares.min(), 0, 1)
        is_met = shares <= share
        return jnp.where(is_met, end, taken + share * aim), is_held | is_met, is_met.any()

    is_held = ((least >= 0) & (gradient >= 0)) | ((most <= 0) & (gradient <= 0))
    first = jnp.zeros_like(gradient), is_held, jnp.ones((), bool)
    return loops.while_loop(lambda carry: carry[2], leg, first)[0]


def projected_step(hessian: Array, gradient: Array, least: Array, most: Array) -> Array:
    """Like `step`, with one factorization and no loop.

    A coordinate goes to its bound if its own slope and curvature would take it there (Bertsekas,
    1982). Newton's step in the others ends at the first bound that it meets.
    """
    alone = -gradient / jnp.maximum(jnp.abs(diagonal(hessian)), jnp.finfo(gradient.dtype).tiny)
    is_held = (alone <= least) | (alone >= most)
    taken = jnp.where(is_held, jnp.clip(alone, least, most), 0)
    aim = taken + _newton_step(hessian, gradient + matmul(hessian, taken), is_held)
    clipped = jnp.clip(aim, least, most)
    is_cut = (clipped != aim) & (clipped != 0)
    share = jnp.where(is_cut, clipped / jnp.where(is_cut, aim, 1), 1).min()
    return jnp.clip(share * aim, least, most)
