"""What short trainings foretell of whole ones: by their curves, and by a Gaussian process."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.coding import Variables
from evojax_pop.algorithms.surrogate.model import Model
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.surrogate import MEMORY
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels.linalg import matmul

# A Gaussian process over the settings and the rung, which sees short and whole trainings at once.
#
# The best scores that the finished trials had at each rung count as equal. The length that the
# process learns for the rung says how far a short training can be trusted.


_STEPS = 5  # of learning the lengths, in each fit
# How far apart the rungs are taken to lie. Few whole trainings could not do without the short ones.
_NEAREST, _FURTHEST, _FOR_EACH_WHOLE_TRAINING = 0.25, 1.5, 0.125


def _with_a_rung(variables: Variables, levels: int) -> Variables:
    """With one more variable, which the process heeds if it has several `levels`."""
    longer = lambda array, last: jnp.append(
        array, jnp.full((*array.shape[:-1], 1), last, array.dtype), -1
    )
    rung = Variables(levels, False, None, 0, 1)  # type: ignore[arg-type]
    if variables.log_start is not None:
        rung = rung.replace(log_start=0)
    if variables.conditions is not None:
        rung = rung.replace(conditions=(0, -1))
    return jax.tree.map(longer, variables, rung)


def at_height(settings: Array, height: Array) -> Array:
    """The settings with a last column for the rung."""
    return jnp.column_stack([settings, jnp.broadcast_to(height, len(settings))])


def forecast(
    variables: Variables, settings: Array, scores: Array, is_seen: Array, shapes: Shape, finals: int
) -> tuple[Model, Array, Shape]:
    """The model, the height of the highest rung that it has seen, and its new `shapes`.

    `scores` and `is_seen` have a row for each rung and a column for each trial. A failure is inf.
    The run will have so many `finals`, which are whole trainings.
    """
    best = jnp.min(scores, axis=1, keepdims=True, where=scores[-1:] < jnp.inf, initial=jnp.inf)
    best = jnp.where(best < jnp.inf, best, 0)
    values = (scores - best + best[:1]).ravel()
    rung, trial = jnp.divmod(jnp.arange(len(values)), len(settings))
    is_seen, newest = is_seen.ravel(), is_seen.sum(axis=1, keepdims=True)
    # Of too many, the newest stay, where the last hopes have failed; and else the best.
    is_new = trial >= newest[0] - MEMORY // 8
    priority = jnp.where(is_seen, ~is_new, 2).astype(values.dtype)
    rows = Fitness(values, priority).order()[:MEMORY]
    rung, is_seen = rung[rows], is_seen[rows]

    # The prior's lengths grow with the root of the number of variables.
    reach = min(max(_FOR_EACH_WHOLE_TRAINING * finals, _NEAREST), _FURTHEST)
    heights = rung.astype(settings.dtype) * reach * math.sqrt(len(variables.levels) + 1)
    fitness = Fitness(jnp.where(is_seen, values[rows], jnp.inf))
    evidence = at_height(settings[trial[rows]], heights), fitness, is_seen
    model, shapes = Model.fit(_with_a_rung(variables, 2), *evidence, shapes, _STEPS)

    is_known = fitness.value < jnp.inf
    height = jnp.max(heights, where=is_known, initial=0)
    process = jax.tree.map(lambda leaf: leaf[0], model.processes)
    smoothed = process.values - process.noise * matmul(process.residuals, process.whitener)
    least = jnp.min(smoothed, where=is_known & (heights == height), initial=smoothed.max())
    # Offspring leave a variable of one level alone.
    return model._replace(variables=_with_a_rung(variables, 1), best=least[None]), height, shapes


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
