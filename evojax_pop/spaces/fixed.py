"""A constant among the parts of a mixed space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import Constant, is_numeric, thaw


class Fixed(Space):
    """A space without genes, whose one point is `value`. Arrays are traced, and the rest static."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> "Fixed":
        """The part for a leaf that is no space."""
        if isinstance(value, type) and issubclass(value, Space):
            raise TypeError(f"space: call the class {value.__name__} to make a space of it.")
        is_array = isinstance(value, np.ndarray | jax.Array) and is_numeric(value)
        return cls(value if is_array else Constant(value))

    def unwrapped(self) -> Any:
        """The constant itself."""
        return thaw(self.value)

    @property
    def size(self) -> int:
        return 0

    @property
    def is_bounded(self) -> bool:
        return False

    @property
    def geometry(self) -> Geometry:
        return Geometry(*[jnp.zeros(0, self.dtype)] * 5)

    def decode(self, genome: Array) -> Any:
        return self.unwrapped()

    def encode(self, x: Any) -> Array:
        return jnp.zeros(0, self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        own = self.unwrapped()
        if isinstance(own, str | int | float) and not is_traced(x):
            given = np.asarray(x)
            is_near = given.dtype.kind == "f" and not isinstance(own, str)
            is_near = is_near and np.allclose(given, own, rtol=1e-6, atol=0)
            if not (is_near or np.all(given == own)) and own == own:
                raise ValueError(f"{name} is the constant {own!r} in the space, got {x!r}.")

    def present(self, x: Any) -> Any:
        return self.unwrapped()

    def present_each(self, xs: Any, count: int) -> list[Any]:
        return [self.unwrapped()] * count
