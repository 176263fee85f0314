"""What a search is shown of constraints that are to be met in the mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.constraint_values import Ranges, with_values
from evojax_pop.core.fitness import Fitness

_STIFFNESS = 0.4  # the relative rise of a price for a miss of one deviation


class Prices(NamedTuple):
    """Each has a number for each column of the constraints.

    Attributes:
        offset: What is taken off its values.
        is_anchored: Whether its value in the last row is taken off too.
        is_priced: Whether it then adds to the objective, as in an augmented Lagrangian, and counts
            as met.
    """

    offset: Array
    is_anchored: Array
    is_priced: Array
    price: Array
    deviation: Array

    def applied(self, fitness: Fitness) -> Fitness:
        """The fitness that the search ranks by."""
        assert fitness.violation is not None
        values, is_priced = Ranges.of(fitness).values, self.is_priced[None]
        offset = self.offset + jnp.where(self.is_anchored, values[-1], 0)
        values -= jnp.where(jnp.isfinite(offset), offset, 0)[None]
        unit = jnp.where(self.is_priced, self.deviation, 1)[None]
        is_priced &= jnp.isfinite(values)
        misses = jnp.where(is_priced, jnp.maximum(values / unit, -1 / _STIFFNESS), 0)
        costs = self.price[None] * unit * misses * (1 + _STIFFNESS * misses / 2)
        own = with_values(fitness, jnp.where(is_priced, -10 * unit, values))
        violation = jnp.where(fitness.violation < jnp.inf, Ranges.of(own).misses.sum(1), jnp.inf)
        unrelaxed = None if own.unrelaxed is None else violation
        return own.replace(value=own.value + costs.sum(1), violation=violation, unrelaxed=unrelaxed)
