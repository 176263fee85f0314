"""One of several options, in no order."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space
from evojax_pop.core.struct import is_traced, static
from evojax_pop.spaces.discrete import unit_geometry


class Choice(Space):
    """One of `options`. Each option has a score in the genome, so none lies between others.

    A JAX objective receives the option if all options are numbers, and else its index. An
    `on_host` objective, and `result.x` outside `jit`, get the option itself.

    Example:
        >>> space = ep.Choice(["relu", "tanh", "gelu"])
        >>> ep.minimize(lambda i: jnp.array([3.0, 1.0, 2.0])[i], space, max_evals=100).x
        'tanh'
    """

    options: Sequence[Any] = static()

    def __post_init__(self) -> None:
        options: Any = self.options
        options = options.tolist() if hasattr(options, "tolist") else options
        if isinstance(options, str) or not isinstance(options, Sequence) or not options:
            raise ValueError(f"Choice: options must be a non-empty list, got {options!r}.")
        self._set(options=_Options(options))

    @property
    def size(self) -> int:
        return len(self.options)

    @property
    def is_continuous(self) -> bool:
        return False

    @property
    def geometry(self) -> Geometry:
        return unit_geometry(self.size, self.dtype)

    @property
    def _received(self) -> np.ndarray:
        """What a JAX objective receives for each option."""
        if not all(isinstance(option, numbers.Real) for option in self.options):
            return np.arange(self.size, dtype=np.int32)
        values = np.asarray(self.options)
        return np.asarray(self.options, jax.dtypes.canonicalize_dtype(values.dtype))

    def decode(self, genome: Array) -> Array:
        return jnp.asarray(self._received)[jnp.argmax(genome, axis=-1)]

    def encode(self, x: Any) -> Array:
        if is_traced(x):
            index = jnp.argmax(jnp.asarray(x)[..., None] == self._received, axis=-1)
        else:
            index = jnp.asarray(self._index(x, "x"))
        return jax.nn.one_hot(index, self.size, dtype=self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        if not is_traced(x):
            self._index(x, name)

    def present(self, x: Any) -> Any:
        options = np.fromiter(self.options, object, self.size)
        return options[np.argmax(np.asarray(x)[..., None] == self._received, axis=-1)]

    def _index(self, x: Any, name: str) -> Any:
        """The index of an option or of what a JAX objective receives for it; also of a batch."""
        for known in (self.options, self._received):
            for index, option in enumerate(known):
                if x is option or (np.shape(x) == np.shape(option) and np.all(x == option)):
                    return index
        if isinstance(x, list | tuple) or getattr(x, "ndim", 0) == 1:
            return [self._index(item, name) for item in x]
        raise ValueError(f"{name} must be one of {list(self.options)}, got {x!r}.")


class _Options(tuple[Any, ...]):
    """A tuple that tells (1, 2) from (1.0, 2.0), so that they do not share a compiled run."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, tuple)
            and list(map(type, self)) == list(map(type, other))
            and super().__eq__(other)
        )

    __hash__ = tuple.__hash__
