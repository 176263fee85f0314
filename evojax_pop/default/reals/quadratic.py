"""A guess at the optimum, from a separable quadratic fitted to recent evaluations."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support.structs import Struct

_REACH = 100  # in standard deviations of the evaluated points


class Samples(Struct):
    """The latest batches, enough of them to fit 2 n + 1 coefficients."""

    points: Array
    fitness: Fitness

    @classmethod
    def empty(cls, space: Space, batch: int, fitness: Fitness) -> "Samples":
        """Room for 3 (n + 1) points or more."""
        count = -(-3 * (space.size + 1) // batch) * batch
        return cls(jnp.zeros((count, space.size), space.dtype), fitness.unevaluated(count))

    def add(self, points: Array, fitness: Fitness) -> "Samples":
        """The samples with a new batch in place of the oldest."""
        kept = slice(len(points), None)
        return Samples(jnp.vstack([self.points[kept], points]), self.fitness[kept].join(fitness))

    def least_point(self, space: Space) -> Array:
        """The model's minimizer in the space. Where it does not curve up, that is far downhill."""
        center, spread = self.points.mean(axis=0), self.points.std(axis=0)
        z = (self.points - center[None]) / along(jnp.where(spread > 0, spread, 1), self.points)
        features = jnp.hstack([z, z * z - 1, jnp.ones_like(z[:, :1])])
        values = self.fitness.scalar()
        values = ((values - values.min()) / jnp.ptp(values)).astype(space.dtype)
        ridge = 100 * jnp.finfo(space.dtype).eps * jnp.eye(features.shape[1], dtype=space.dtype)
        fit = jnp.linalg.solve(matmul(features.T, features) + ridge, matmul(values, features))
        slope, curvature = fit[: space.size], fit[space.size : -1]
        steps = -slope / jnp.maximum(2 * curvature, jnp.abs(slope) / _REACH)
        return bounds.clip(space, center + spread * jnp.nan_to_num(steps))
