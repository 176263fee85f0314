"""Orderings of a set."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import positions, scatter_each
from evojax_pop.spaces import rounding
from evojax_pop.spaces.integer import Discrete
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced


class Permutation(Discrete):
    """The orderings of `0 ... n - 1`. The objective receives an `int32` vector.

    Example:
        >>> misplaced = lambda order: jnp.abs(order - jnp.arange(6)).sum()
        >>> ep.minimize(misplaced, ep.Permutation(6), ep.GA(), generations=50).x.tolist()
        [0, 1, 2, 3, 4, 5]
    """

    n: int = static()
    kind: ClassVar[str] = "permutation"

    def __post_init__(self) -> None:
        checks.count(self, "n", self.n, most=checks.MOST_VARIABLES)

    @property
    def size(self) -> int:
        return self.n

    def from_unit(self, unit: Array) -> Array:
        return jnp.argsort(unit, axis=-1).astype(jnp.int32)

    def to_unit(self, genomes: Array) -> Array:
        return (scatter_each(genomes, positions(genomes)).astype(self.dtype) + 0.5) / self.n

    def loose_unit(self, key: Array, unit: Array) -> Array:
        shift = 0.4 * random.symmetric(key, unit.shape, unit.dtype) / self.n
        return 0.5 + (unit + shift - 0.5) / 2

    def decode(self, genome: Array) -> Array:
        return genome

    @property
    def is_its_own_genome(self) -> bool:
        return True

    def encode(self, x: Any) -> Array:
        # The ranks of an ordering are itself, and those of any traced x are an ordering.
        return jnp.argsort(jnp.argsort(jnp.asarray(x), axis=-1), axis=-1).astype(jnp.int32)

    def check_points(self, x: Any, name: str) -> None:
        points = rounding.as_array(name, x)
        rounding.batch_shape(name, points, (self.n,))
        if not is_traced(points) and np.any(np.sort(points) != np.arange(self.n)):
            raise ValueError(f"{name} must hold each of 0 ... {self.n - 1} once, got {points}.")
