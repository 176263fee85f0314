"""Strings of bits."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import draws
from evojax_pop.spaces.bounds import arrays
from evojax_pop.spaces.discrete import Discrete
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced


class BitGenome(Discrete):
    """A space whose genome is a string of bits."""

    kind: ClassVar[str] = "bits"

    def from_unit(self, unit: Array) -> Array:
        return (unit >= 0.5).astype(jnp.int8)

    def to_unit(self, genomes: Array) -> Array:
        return 0.25 + 0.5 * genomes.astype(self.dtype)

    def loose_unit(self, key: Array, unit: Array) -> Array:
        firmness = 0.01 + 0.2 * draws.uniform(key, unit.shape, unit.dtype)
        return 0.5 + jnp.where(unit >= 0.5, firmness, -firmness)


class Bits(BitGenome):
    """`n` bits. The objective receives an `int32` vector of zeros and ones.

    Example:
        >>> int(ep.maximize(jnp.sum, ep.Bits(20), ep.GA(), generations=100).fun)
        20
    """

    n: int = static()

    def __post_init__(self) -> None:
        checks.count(self, "n", self.n, most=checks.MOST_VARIABLES)

    @property
    def size(self) -> int:
        return self.n

    def decode(self, genome: Array) -> Array:
        return genome.astype(jnp.int32)

    def encode(self, x: Any) -> Array:
        return (jnp.asarray(x) >= 0.5).astype(jnp.int8)  # bits, whatever a traced x holds

    def check_points(self, x: Any, name: str) -> None:
        points = arrays.as_array(name, x)
        arrays.batch_shape(name, points, (self.n,))
        if not is_traced(points) and not np.isin(points, (0, 1)).all():
            raise ValueError(f"{name} must hold only zeros and ones, got {points}.")
