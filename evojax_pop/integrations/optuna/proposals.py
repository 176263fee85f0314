"""The compiled part of the sampler: from the trials so far to settings that are worth trying."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_pop.algorithms.surrogate import screening
from evojax_pop.algorithms.surrogate.coding import Variables
from evojax_pop.algorithms.surrogate.front_model import FrontModel
from evojax_pop.algorithms.surrogate.model import Model
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import random

MOST_PENDING, _SHORTLIST, _RANDOM = 32, 32, 32


class Evidence(NamedTuple):
    """A study in arrays of fixed shapes. Its numbers are those of `Column`, and NaN if absent."""

    variables: Variables
    numbers: Any
    fitness: Fitness
    is_used: Any
    pending: Any  # the numbers of the trials that are running
    pending_count: Any
    fixed: Any  # the numbers that the new trial was enqueued with
    may_detour: Any
    governors: Any  # None if every trial has every parameter


def _settings(variables: Variables, numbers: Array) -> Array:
    """An absent parameter stands in the middle, or is one more option."""
    settings = jnp.where(variables.is_real[None], numbers, variables.from_digits(numbers))
    return jnp.where(jnp.isnan(numbers), _absent(variables), settings)


def _absent(variables: Variables) -> Array:
    return jnp.where(variables.is_unordered, 0, 0.5).astype(variables.levels.dtype)[None]


def _without_inactive(evidence: Evidence, known: Array, settings: Array) -> Array:
    """A setting lacks what the trial lacks that is nearest to it in the governing parameter."""
    is_free = evidence.governors == jnp.arange(settings.shape[1])

    def is_active(column: Array, settings: Array) -> Array:
        governor = evidence.governors[column]
        gaps = jnp.abs(settings[:, governor, None] - known[None, :, governor])
        nearest = jnp.argmin(jnp.where(evidence.is_used[None], gaps, jnp.inf), axis=1)
        return ~jnp.isnan(evidence.numbers[nearest, column]) | is_free[column]

    for _ in range(2):  # for branches within branches
        actives = lax.map(lambda column, s=settings: is_active(column, s), jnp.arange(len(is_free)))
        settings = jnp.where(actives.T, settings, _absent(evidence.variables))
    return settings


@jax.jit
def shortlist(key: ArrayLike, evidence: Evidence, shapes: Shape, steps: Any) -> tuple[Array, Shape]:
    """The numbers of the most promising new settings, best first, and the learnt `shapes`."""
    variables = evidence.variables
    known = _settings(variables, evidence.numbers)
    trials = variables, known, evidence.fitness, evidence.is_used, shapes, steps
    model: Model | FrontModel
    if evidence.fitness.objectives is None:
        model, shapes = Model.fit(*trials, may_detour=evidence.may_detour)
    else:
        model, shapes = FrontModel.fit(random.fold(key, 0), *trials)

    def judge(settings: Array) -> tuple[Array, Array]:
        fixed = evidence.fixed[None]
        settings = jnp.where(jnp.isnan(fixed), settings, _settings(variables, fixed))
        if evidence.governors is not None:
            settings = _without_inactive(evidence, known, settings)
        is_apart = (
            variables.distances(jnp.ones(len(variables.levels), jnp.float32), settings, known)
            > 1e-13
        )
        return settings, (is_apart | ~evidence.is_used[None]).all(axis=1)

    breeding_key, random_key = random.split(key)
    randoms = screening.random_settings(random_key, variables, _RANDOM)
    given = jnp.concatenate([_settings(variables, evidence.pending), randoms])
    pool = screening.bred(breeding_key, model, given, screening.pool_size(1) + MOST_PENDING, judge)
    assert pool.belief is not None
    suppose = lambda index, pair: pair[0].supposing(
        pool.settings, pair[1], jnp.reshape(index, 1), len(known) + index
    )
    first = model, screening.with_room(pool.belief, MOST_PENDING)
    model, belief = lax.fori_loop(0, evidence.pending_count, suppose, first)
    is_open = pool.is_new & (jnp.arange(len(pool.settings)) >= MOST_PENDING)
    best = Fitness(jnp.where(is_open, -model.promise(belief), jnp.inf)).top(_SHORTLIST)
    chosen = pool.settings[best]
    return jnp.where(variables.is_real[None], chosen, variables.digits(chosen)), shapes
