"""What spaces of discrete values share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space

# At this standard deviation, about 1% of samples leave a cell of width 1 from its middle.
MIN_STEP = 0.2


def unit_geometry(size: int, dtype: np.dtype) -> Geometry:
    """The unit cube, as the code of something discrete."""
    return Geometry(*(jnp.full(size, value, dtype) for value in (0, 1, 1, 0.5, MIN_STEP)))


class Discrete(Space):
    """A space whose genome holds integers. In a mixed space it is coded in the unit cube."""

    def to_unit(self, genomes: Array) -> Array:
        """Points of the unit cube that `from_unit` maps to `genomes`."""
        raise NotImplementedError

    def loose_unit(self, key: Array, unit: Array) -> Array:
        """Random points of the unit cube for the same genomes, near those for other genomes."""
        raise NotImplementedError
