"""Shares of a whole."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space
from evojax_pop.spaces import rounding
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced

_SUM_TOLERANCE = 1e-4  # for a starting point


class Simplex(Space):
    """`n` weights that are at least 0 and sum to 1, such as those of a portfolio or a mixture.

    Every point that is evaluated is such a vector, up to the rounding of the sum, and a weight can
    be exactly 0. Random points are uniform. Every `sigma` is a multiple of 3 / n, or of 1 if that
    is less.

    Example:
        >>> variances = jnp.array([1.0, 2.0, 2.0])
        >>> result = ep.minimize(lambda w: variances @ w**2, ep.Simplex(3), max_evals=1000)
        >>> tuple(round(weight, 2) for weight in result.x.tolist())
        (0.5, 0.25, 0.25)
    """

    n: int = static()

    def __post_init__(self) -> None:
        checks.count(self, "n", self.n, most=checks.MOST_VARIABLES)

    @property
    def size(self) -> int:
        return self.n

    @property
    def geometry(self) -> Geometry:
        # A genome is the weights times any factor, so that no weight is special and each can be 0.
        lower, scale = (1, 0) if self.n == 1 else (0, min(3 / self.n, 1))
        parts = lower, 1, scale, 1 / self.n, 0
        return Geometry(*(jnp.full(self.n, part, self.dtype) for part in parts))

    def from_unit(self, unit: Array) -> Array:
        return self.settled(-jnp.log1p(-jnp.minimum(unit, 1 - jnp.finfo(unit.dtype).eps)))

    @property
    def is_redundant(self) -> bool:
        return True

    def settled(self, genomes: Array) -> Array:
        total = genomes.sum(axis=-1, keepdims=True)
        # Beyond this, the reciprocal by which XLA may multiply would overflow.
        is_empty = total < 4 * jnp.finfo(genomes.dtype).tiny
        shares = jnp.minimum(genomes / jnp.where(is_empty, 1, total), 1)
        return jnp.where(is_empty, 1 / self.n, shares)

    def gauge(self, genome: Array) -> Array:
        return genome.sum(keepdims=True) - 1

    def strays(self, genomes: Array, deviations: Array) -> Array:
        variance = jnp.maximum(jnp.square(deviations).sum(), jnp.finfo(genomes.dtype).eps ** 2)
        # Some room is free, or a distribution would grow ever flatter along the sum.
        return jnp.maximum(jnp.square(genomes.sum(axis=-1) - 1) / variance - 0.5, 0)

    def decode(self, genome: Array) -> Array:
        return self.settled(genome)

    def encode(self, x: Any) -> Array:
        return jnp.asarray(x if is_traced(x) else rounding.as_array("x", x), self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        points = rounding.as_array(name, x)
        rounding.batch_shape(name, points, (self.n,))
        rounding.check_inside(name, points, 0, 1)
        if not is_traced(points) and np.any(np.abs(points.sum(axis=-1) - 1) > _SUM_TOLERANCE):
            raise ValueError(
                f"{name} must sum to 1 in a Simplex, but sums to {points.sum(axis=-1)}. "
                "Divide it by its sum."
            )
