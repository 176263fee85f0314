"""Where learning curves that paused early would end, so that a slow starter is not passed over."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels.linalg import matmul

_DOUBT = 2.0  # the standard deviation of a slope around its prior
_CAUTION = 0.5  # in full, a steep loss would be carried below its floor, and win a whole training


def _slope(x: Array, y: Array, counts: Array, prior: Any, doubt: float) -> Array:
    """That of y on x where they count, drawn toward a `prior` as far as the fit is poor."""
    counts &= jnp.isfinite(x + y)
    count = jnp.maximum(counts.sum(), 1).astype(x.dtype)
    both = jnp.stack([x, y])
    both = jnp.where(counts[None], both - both.sum(1, where=counts[None])[:, None] / count, 0)
    both /= jnp.maximum(abs(both).max(), 1e-30)
    (xx, xy), (_, yy) = matmul(both, both.T)
    misfit = jnp.maximum(yy - xy**2 / jnp.maximum(xx, 1e-12), 0)
    weight = (misfit + yy / count) / jnp.maximum(count - 1, 1) / doubt**2 + 1e-12
    return (xy + weight * prior) / (xx + weight)


def _usual_factor(curves: Array, pause: int, is_good: Array) -> Any:
    """The change to come, over that of the last doubling of the rounds.

    Each further doubling is taken to shrink it as the last one did among the good trials.
    """
    if pause < 3:
        return 0
    first, second, third = (
        curves[:, at - 1] for at in (max(pause // 4, 1), max(pause // 2, 2), pause)
    )
    ratio = jnp.clip(_slope(second - first, third - second, is_good, 0, _DOUBT / 2), 0, 2)
    doublings = math.log2(curves.shape[1] / pause)
    return sum(ratio ** (k + 1) * min(doublings - k, 1) for k in range(math.ceil(doublings)))


def _own_decay(curves: Array, pause: int, is_good: Array) -> tuple[Any, Any]:
    """The change to come if each curve decays exponentially, and from 0 to 1 the trust in that.

    It is earned by foretelling the last step before the pause, which noisy curves do not allow.
    """
    if (stride := (pause - 1) // 3) < 1:
        return 0, 0
    steps = jnp.diff(curves[:, pause - 1 - 3 * stride : pause : stride], axis=1)
    ratios = jnp.clip(jnp.nan_to_num(steps[:, 1:] / steps[:, :-1]), 1e-3, 0.999)
    is_good &= jnp.isfinite(steps).all(axis=1)
    miss = abs(steps[:, 2] - ratios[:, 0] * steps[:, 1]).sum(where=is_good)
    trust = 1 - 10 * miss / jnp.maximum(abs(steps[:, 2]).sum(where=is_good), 1e-30)
    ratio, left = ratios[:, 1], (curves.shape[1] - pause) / stride
    return steps[:, 2] * ratio * (1 - ratio**left) / (1 - ratio), jnp.clip(trust, 0, 1)


def projected(curves: Array, pause: int) -> Array:
    """The last score that each curve suggests by the round `pause`; inf if it has none there.

    The finished curves correct the guess, by how their ends went with their trends at the pause.
    """
    now, rounds = curves[:, pause - 1], curves.shape[1]
    if 2 <= pause < rounds:
        is_known, trend = jnp.isfinite(now), now - curves[:, pause // 2 - 1]
        middle = jnp.sort(jnp.where(is_known, now, jnp.inf))[is_known.sum() // 2]
        is_good = is_known & (now <= middle)
        change, trust = _own_decay(curves, pause, is_good)
        guess = now + jnp.nan_to_num(trust * change, posinf=0, neginf=0)
        usual = _CAUTION * (1 - trust) * _usual_factor(curves, pause, is_good)
        factor = _slope(trend, curves[:, -1] - guess, is_known, usual, _DOUBT)
        straight = (rounds - pause) / (pause - pause // 2)
        now = guess + jnp.clip(factor, -0.5, straight) * jnp.where(jnp.isfinite(trend), trend, 0)
    return jnp.where(jnp.isfinite(now), now, jnp.inf)
