"""A Gaussian process over the settings and the rung, which sees short and whole trainings at once.

The best scores that the finished trials had at each rung count as equal. The length that the
process learns for the rung says how far a short training can be trusted.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.model import Model
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.surrogate import MEMORY
from evojax_pop.algorithms.surrogate.variables import Variables
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels.linalg import matmul

_STEPS = 5  # of learning the lengths, in each fit
# How far apart the rungs are taken to lie. Few whole trainings could not do without the short ones.
_NEAREST, _FURTHEST, _FOR_EACH_WHOLE_TRAINING = 0.25, 1.5, 0.125


def _with_a_rung(variables: Variables, levels: int) -> Variables:
    """With one more variable, which the process heeds if it has several `levels`."""
    longer = lambda own, last: jnp.append(own, jnp.full((*own.shape[:-1], 1), last, own.dtype), -1)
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
