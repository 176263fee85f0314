"""Real variables between bounds."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.core.struct import is_traced, static
from evojax_pop.spaces import arrays


class Box(Space):
    """Real numbers from `lower` to `upper`; `lower == upper` pins a variable.

    The search runs in float32, or in float64 under `jax_enable_x64` unless the bounds are
    float32 arrays. Every `sigma` is a multiple of the box's width.

    Args:
        lower: A scalar, list or array.
        upper: The same.
        shape: The shape of a point; by default that of the bounds.
        log: Search the logarithm, so that each decade gets equal attention.

    Example:
        >>> ep.Box(-5, 5, shape=(10,)).size, ep.Box([0, 1e-3], [1, 1e3]).shape
        (10, (2,))
    """

    lower: Any
    upper: Any
    shape: Any = static(None)
    log: bool = static(False)

    def __post_init__(self) -> None:
        dtype = arrays.float_dtype(self.lower, self.upper)
        with np.errstate(over="ignore"):
            lower = arrays.as_array("Box: lower", self.lower).astype(dtype)
            upper = arrays.as_array("Box: upper", self.upper).astype(dtype)
            shape = arrays.common_shape("Box", lower, upper, self.shape)
            arrays.check_order("Box", lower, upper)
            if not is_traced(lower, upper) and not np.isfinite(4 * (upper - lower)).all():
                raise ValueError(f"Box: {lower} to {upper} is too wide for {dtype}. Rescale it.")
        if self.log and not is_traced(lower) and np.any(lower <= 0):
            raise ValueError(f"Box: log=True needs lower above 0, got {lower}.")
        self._set(lower=lower, upper=upper, shape=shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def geometry(self) -> Geometry:
        lower, upper = self.lower, self.upper
        if self.log:
            lower, upper = jnp.log(lower), jnp.log(upper)
        width = upper - lower
        parts = lower, upper, width, lower + width / 2, jnp.zeros((), self.dtype)
        return Geometry(*(arrays.per_coordinate(part, self.shape) for part in parts))

    def decode(self, genome: Array) -> Array:
        x = genome.reshape(genome.shape[:-1] + self.shape).astype(self.dtype)
        return jnp.clip(jnp.exp(x), along(self.lower, x), along(self.upper, x)) if self.log else x

    def encode(self, x: Any) -> Array:
        points = jnp.asarray(x, self.dtype)
        return arrays.flatten_points(jnp.log(points) if self.log else points, self.shape)

    def check_points(self, x: Any, name: str) -> None:
        points = arrays.as_array(name, x).astype(self.dtype)
        arrays.batch_shape(name, points, self.shape)
        arrays.check_inside(name, points, self.lower, self.upper)
