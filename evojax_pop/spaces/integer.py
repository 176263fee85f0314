"""Whole numbers between bounds."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.core.struct import is_traced, static
from evojax_pop.spaces import arrays
from evojax_pop.spaces.discrete import MIN_STEP


def _check_whole(label: str, values: Any) -> None:
    if not is_traced(values) and np.any(values != np.round(values)):
        raise ValueError(f"{label} must hold whole numbers, got {values}.")


class Integer(Space):
    """Whole numbers from `lower` to `upper`, both included. The objective receives integers.

    Every algorithm can search them: the genome is a real number that is rounded.

    Example:
        >>> result = ep.minimize(lambda k: jnp.abs(k - 7), ep.Integer(1, 20), max_evals=200)
        >>> int(result.x)
        7
    """

    lower: Any
    upper: Any
    shape: Any = static(None)

    def __post_init__(self) -> None:
        lower = arrays.as_array("Integer: lower", self.lower)
        upper = arrays.as_array("Integer: upper", self.upper)
        shape = arrays.common_shape("Integer", lower, upper, self.shape)
        arrays.check_order("Integer", lower, upper)
        limit = 2 ** (jnp.finfo(jnp.result_type(float)).nmant - 1)
        for name, bound in (("lower", lower), ("upper", upper)):
            _check_whole(f"Integer: {name}", bound)
            if not is_traced(bound) and np.abs(bound).max() > limit:
                raise ValueError(
                    f"Integer: {name} must be within +-{limit} at this precision, got {bound}. "
                    "Enable jax_enable_x64, or search a coarser grid."
                )
        whole = jnp.result_type(int)
        self._set(lower=lower.astype(whole), upper=upper.astype(whole), shape=shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_continuous(self) -> bool:
        return False

    @property
    def geometry(self) -> Geometry:
        is_free = jnp.asarray(self.upper > self.lower, self.dtype)
        # Half a cell beyond each end gives the ends the same share as the other values.
        lower = self.lower.astype(self.dtype) - is_free / 2
        upper = self.upper.astype(self.dtype) + is_free / 2
        parts = lower, upper, upper - lower, (lower + upper) / 2, MIN_STEP * is_free
        return Geometry(*(arrays.per_coordinate(part, self.shape) for part in parts))

    @property
    def coding(self) -> Any:
        return ["Integer", list(self.shape)]

    def in_float64(self) -> "Integer":
        return self.replace()

    def decode(self, genome: Array) -> Array:
        x = jnp.round(genome.reshape(genome.shape[:-1] + self.shape)).astype(self.lower.dtype)
        return jnp.clip(x, along(self.lower, x), along(self.upper, x))

    def encode(self, x: Any) -> Array:
        return arrays.flatten_points(jnp.asarray(x).astype(self.dtype), self.shape)

    def check_points(self, x: Any, name: str) -> None:
        points = arrays.as_array(name, x)
        arrays.batch_shape(name, points, self.shape)
        arrays.check_inside(name, points, self.lower, self.upper)
        _check_whole(name, points)
