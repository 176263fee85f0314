"""Weights for proportional selection, from values to minimize."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct


class Gap(Struct):
    """Weights `max(f) - f`."""

    def __call__(self, values: Array) -> Array:
        return jnp.nanmax(values) - values


class Reciprocal(Struct):
    """Weights `1 / (f - c)`, for a `c` below every value; one at or below `c` takes all."""

    c: Number = 0.0

    def __post_init__(self) -> None:
        checks.number(self, "c", self.c)

    def __call__(self, values: Array) -> Array:
        return 1 / jnp.maximum(values - self.c, 1e-30)


class SigmaScaled(Struct):
    """Weights `max(0, 1 + (mean(f) - f) / (c std(f)))`, which hold the pressure steady."""

    c: Number = 2.0

    def __post_init__(self) -> None:
        checks.positive(self, "c", self.c)

    def __call__(self, values: Array) -> Array:
        gap = Gap()(values)
        gap = gap / jnp.nanmax(gap)  # squares of raw values could overflow
        return jnp.maximum(1 + (gap - jnp.nanmean(gap)) / (self.c * jnp.nanstd(gap)), 0)


def selection_weights(rule: Callable[[Array], Array], fitness: Fitness) -> Array:
    """Weights in [0, 1], not all zero. `rule` sees NaN where there is no usable value."""
    usable = fitness.value < jnp.inf
    weights = rule(jnp.where(usable, fitness.scalar(), jnp.nan))
    weights = jnp.where(usable & (weights > 0), jnp.nan_to_num(weights), 0)
    equal = (usable | ~usable.any()).astype(weights.dtype)
    return jnp.where(weights.max() > 0, weights / weights.max(), equal)
