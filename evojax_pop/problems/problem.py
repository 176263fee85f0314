"""A test function with its box and its optima, and ways to disguise it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels.linalg import matmul
from evojax_pop.spaces.box import Box


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function of a vector, with its usual box and its global minima.

    Attributes:
        name: The function's name.
        function: The function itself.
        half_width: The box is `[-half_width, half_width]` in every coordinate.
        optima: The global minimizers, one in each row.
        minimum: The value there.

    Example:
        >>> problem = ep.problems.rastrigin(10).shifted(seed=1).rotated(seed=2)
        >>> float(problem(problem.optimum))
        0.0
    """

    name: str
    function: Callable[[Array], Array] = dataclasses.field(repr=False)
    half_width: float
    optima: np.ndarray = dataclasses.field(repr=False)
    minimum: float = 0.0

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.shape != self.optimum.shape:
            raise ValueError(f"{self.name} takes shape {self.optimum.shape}, got {x.shape}.")
        return self.function(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float))

    @property
    def space(self) -> Box:
        """The function's usual box."""
        return Box(-self.half_width, self.half_width, shape=self.optimum.shape)

    @property
    def optimum(self) -> np.ndarray:
        """A global minimizer."""
        return self.optima[0]

    def shifted(self, seed: int = 0, *, to: Any = None) -> "Problem":
        """The function moved so that `optimum` is `to`, or random in the inner 80% of the box."""
        if to is None:
            to = np.random.default_rng(seed).uniform(-0.8, 0.8, len(self.optimum)) * self.half_width
        return self._moved(np.broadcast_to(np.asarray(to, float), self.optimum.shape), None)

    def rotated(self, seed: int = 0) -> "Problem":
        """The function turned about `optimum` by a uniformly random orthogonal matrix."""
        q, r = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(self.optimum),) * 2))
        return self._moved(self.optimum, q * np.sign(np.diag(r)))

    def _moved(self, to: np.ndarray, rotation: np.ndarray | None) -> "Problem":
        def function(x: Array) -> Array:
            offset = x - to.astype(x.dtype)
            if rotation is not None:
                offset = matmul(jnp.asarray(rotation, x.dtype), offset)
            return self.function(offset + self.optimum.astype(x.dtype))

        offsets = self.optima - self.optimum
        optima = to + (offsets if rotation is None else offsets @ rotation)
        inside = (np.abs(optima) <= self.half_width).all(axis=1)
        if not inside[0]:
            raise ValueError(f"{self.name}: to must lie within +-{self.half_width}, got {to}.")
        return dataclasses.replace(self, function=function, optima=optima[inside])
