"""The values and slopes of the objective and the constraints at one point, gathered over batches.

Only real variables move. The discrete ones keep the values of the first genome.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.local import differences
from evojax_pop.core import bounds
from evojax_pop.core.evaluation.constraint_values import value_and_constraints
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.support.structs import Struct

_CAREFUL_WIDTH = 30  # of central differences, as a multiple of forward ones


def reals(space: Space, genomes: Array) -> Array:
    """The real variables, on the last axis."""
    return genomes if space.is_continuous else genomes[..., np.flatnonzero(space.is_real)]


def ends(space: Space) -> tuple[Array, Array]:
    """The bounds of the real variables."""
    return reals(space, space.geometry.lower), reals(space, space.geometry.upper)


class Probe(Struct):
    """See `differences` for the slots."""

    genome: Array
    unit: Array  # of lengths: the space's scale at the start
    point: Array
    moves: Array
    values: Array  # a row for each slot
    filled: Array
    is_careful: Array  # whether the differences are central, and derivatives are distrusted

    @classmethod
    def first(cls, space: Space, genome: Array, blank: Fitness) -> "Probe":
        """A probe of `genome`, for batches like `blank`."""
        point, rows = reals(space, genome), value_and_constraints(blank)
        values = jnp.zeros((2 * len(point) + 1 + len(rows), rows.shape[1]), rows.dtype)
        unit, zero = reals(space, space.geometry.divisor), jnp.zeros((), jnp.int32)
        probe = cls(genome, unit, point, point, values, zero, zero > 0)
        return probe.at(space, point, jnp.zeros(()), jnp.ones_like(point))

    def at(self, space: Space, point: Array, value: Array, curvature: Array) -> "Probe":
        """A new probe, where the objective has about this `value` and `curvature`."""
        width = jnp.where(self.is_careful, _CAREFUL_WIDTH, 1).astype(point.dtype)
        noise = jnp.finfo(point.dtype).eps * (1 + jnp.abs(value).astype(point.dtype)) * width**2
        curvature = jnp.maximum(curvature, 1).astype(point.dtype)
        moves = differences.offsets(ends(space), point, self.unit, noise, curvature)
        return self.replace(point=point, moves=moves, filled=0 * self.filled)

    def points(self, batch: int) -> Array:
        """The points of the next slots."""
        slots = self.filled + jnp.arange(batch, dtype=jnp.int32)
        return differences.points(self.point, self.moves, slots)

    def genomes(self, space: Space, genomes: Array) -> Array:
        """The whole genomes that have these real variables."""
        if not space.is_continuous:
            whole = jnp.broadcast_to(self.genome, (len(genomes), space.size))
            genomes = whole.at[:, np.flatnonzero(space.is_real)].set(genomes)
        return bounds.clip(space, genomes)

    @property
    def needs_jacobian(self) -> Array:
        """Whether derivatives at the first candidate would complete the probe."""
        return (self.filled == 0) & ~self.is_careful

    def told(self, fitness: Fitness) -> "Probe":
        """The probe with the values of its candidates. A constraint of -inf is met by far."""
        rows = value_and_constraints(fitness)
        rows = jnp.where(rows == -jnp.inf, -jnp.sqrt(jnp.finfo(rows.dtype).max), rows)
        values = lax.dynamic_update_slice_in_dim(self.values, rows, self.filled, 0)
        return self.replace(values=values, filled=self.filled + len(rows))

    @property
    def is_complete(self) -> Array:
        """Whether all differences are known."""
        return self.filled > len(self.point) * jnp.where(self.is_careful, 2, 1)

    @property
    def failed(self) -> Array:
        """For each function and variable of a complete probe, whether its difference is missing."""
        return ~jnp.isfinite(self.values[1 : len(self.point) + 1].T)

    def batches_to_come(self, batch: int) -> Array:
        """How many more it takes to complete the probe."""
        slots = 1 + len(self.point) * jnp.where(self.is_careful, 2, 1)
        return jnp.maximum(slots - self.filled + batch - 1, 0) // batch

    def slopes(self, space: Space, exact: Array, is_exact: Array) -> Array:
        """Each function's slopes for each `unit`: the `exact` ones, or else differences."""
        unit, dtype = self.unit[None], self.values.dtype
        moves = (self.moves / unit).astype(dtype)
        filled = jnp.where(self.is_careful, self.filled, 0)
        of_one = lambda values: differences.slopes(values, filled, moves, 0 * moves[0])
        slopes = jnp.where(is_exact, exact * unit.astype(dtype), jax.vmap(of_one, 1)(self.values))
        return jnp.where((reals(space, space.geometry.scale) > 0)[None], slopes, 0)
