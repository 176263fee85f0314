"""What a move changes: the items of each order, the digits of other discrete values, and reals."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import Integers, Levels, Orders, Reals, laid_out
from evojax_pop.core.space import Space
from evojax_pop.spaces.discrete import Discrete
from evojax_pop.support.tracing import is_traced


def _has_digits(part: Reals) -> bool:
    return isinstance(part, Levels) and not isinstance(part, Orders)


class Layout:
    """A row of settings has a column for each variable, however the space codes it in a genome."""

    def __init__(self, space: Space) -> None:
        self.space, self.parts = space, [part for part, _ in laid_out(space)]

    def _columns(self, entry: Any) -> Any:
        """`entry(part)` for each column of each part."""
        entries = [entry(part) for part in self.parts]
        module: Any = jnp if is_traced(entries) else np
        pairs = zip(entries, self.parts, strict=True)
        return module.concatenate([module.broadcast_to(own, part.width) for own, part in pairs])

    @functools.cached_property
    def is_item(self) -> np.ndarray:
        """Whether each column is a place in an order."""
        return self._columns(lambda part: isinstance(part, Orders))

    @functools.cached_property
    def is_digit(self) -> np.ndarray:
        """Whether each is a bit, an integer or a choice."""
        return self._columns(_has_digits)

    @functools.cached_property
    def is_integer(self) -> np.ndarray:
        """Whether each is a digit whose values lie on a scale."""
        return self._columns(lambda part: isinstance(part, Integers))

    @property
    def is_real(self) -> np.ndarray:
        """Whether each is a real variable."""
        return ~(self.is_item | self.is_digit)

    @property
    def is_heated(self) -> np.ndarray:
        """Whether each sets the temperature. A real can always move a little, so it seldom does."""
        return self.is_real if self.is_real.all() else ~self.is_real

    @functools.cached_property
    def levels(self) -> Any:
        """How many values each digit has; 1 in other columns. Traced bounds make it traced."""
        return self._columns(lambda part: part.levels() if _has_digits(part) else 1)

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column, the first column of its part and the number of them."""
        widths = np.array([part.width for part in self.parts])
        return np.repeat(np.cumsum(widths) - widths, widths), np.repeat(widths, widths)

    @property
    def scales(self) -> Array:
        """The scale of each real variable; 0 in other columns."""
        scale = lambda part: 0 if isinstance(part, Levels) else part.space.geometry.scale
        return jnp.asarray(self._columns(scale), self.space.dtype)

    def _is_in_the_cube(self, part: Reals) -> bool:
        return self.space.kind == "real" and isinstance(part.space, Discrete)

    def read(self, genomes: Array) -> Array:
        """The settings for these genomes."""
        ends, found = np.cumsum([part.space.size for part in self.parts]), []
        for part, own in zip(self.parts, jnp.split(genomes, ends[:-1], axis=1), strict=True):
            own = part.space.from_unit(own) if self._is_in_the_cube(part) else own
            found.append(part.numbers(own) if _has_digits(part) else own)
        return jnp.concatenate([own.astype(self.space.dtype) for own in found], axis=1)

    def write(self, settings: Array, dtype: Any) -> Array:
        """Genomes of this `dtype` for the settings."""
        ends, found = np.cumsum([part.width for part in self.parts]), []
        for part, own in zip(self.parts, jnp.split(settings, ends[:-1], axis=1), strict=True):
            own = part.genomes(own) if _has_digits(part) else own
            if self._is_in_the_cube(part):
                own = part.space.to_unit(own.astype(jnp.int32))
            found.append(own.astype(dtype))
        return jnp.concatenate(found, axis=1)
