"""Between the genomes of any space and the surrogate's settings."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import Integers, Levels, Reals, laid_out, point_count
from evojax_pop.algorithms.surrogate.variables import Variables
from evojax_pop.core.space import Space, along
from evojax_pop.spaces.discrete import Discrete
from evojax_pop.spaces.product import Product


class Coding:
    """The settings of one space."""

    def __init__(self, space: Space) -> None:
        self._space = space
        found = list(laid_out(space))
        self._parts = [part for part, _ in found]
        self._branches = [branches for _, branches in found]

    @property
    def width(self) -> int:
        """The number of variables."""
        return sum(part.width for part in self._parts)

    @property
    def count(self) -> float:
        """The number of points in the space; infinite if a bound is traced."""
        return point_count(self._space)

    @property
    def is_discrete(self) -> bool:
        """Whether no variable is real."""
        return all(isinstance(part, Levels) for part in self._parts)

    @property
    def is_static(self) -> np.ndarray:
        """Whether each variable is a static choice, or that of a branch."""
        return np.concatenate([np.full(part.width, part.space.is_static) for part in self._parts])

    def _conditions(self) -> tuple[Array, Array] | None:
        if not (depth := max(map(len, self._branches))):
            return None
        padded = [own + ((0, -1),) * (depth - len(own)) for own in self._branches]
        table = np.repeat(np.array(padded, np.int32), [part.width for part in self._parts], axis=0)
        return jnp.asarray(table[..., 0].T), jnp.asarray(table[..., 1].T)

    @functools.cached_property
    def variables(self) -> Variables:
        """What each column is."""
        dtype = self._space.dtype
        dtypes: Any = dtype, bool, dtype, dtype, dtype
        columns = [
            [
                jnp.broadcast_to(jnp.asarray(c).astype(t), part.width)
                for c, t in zip(part.columns(), dtypes, strict=True)
            ]
            for part in self._parts
        ]
        fields: Any = (jnp.concatenate(field) for field in zip(*columns, strict=True))
        variables = Variables(*fields).replace(conditions=self._conditions())
        has_logs = any(isinstance(part, Integers) and part.space.log for part in self._parts)
        return variables if has_logs else variables.replace(log_start=None)

    def _is_in_the_cube(self, part: Reals) -> bool:
        return isinstance(self._space, Product) and isinstance(part.space, Discrete)

    def _is_digit(self, like: Array) -> Array:
        flags = [np.full(part.width, isinstance(part, Levels)) for part in self._parts]
        return along(np.concatenate(flags), like)

    def settings(self, genomes: Array) -> Array:
        """The setting for each genome."""
        ends, found = np.cumsum([part.space.size for part in self._parts]), []
        for part, own in zip(self._parts, jnp.split(genomes, ends[:-1], axis=1), strict=True):
            own = part.space.from_unit(own) if self._is_in_the_cube(part) else own
            found.append(part.numbers(own).astype(self._space.dtype))
        numbers = jnp.concatenate(found, axis=1)
        settings = jnp.where(self._is_digit(numbers), self.variables.from_digits(numbers), numbers)
        return self.variables.at_rest(settings)

    def genomes(self, settings: Array) -> Array:
        """A genome for each setting."""
        numbers = jnp.where(self._is_digit(settings), self.variables.digits(settings), settings)
        ends, found = np.cumsum([part.width for part in self._parts]), []
        for part, own in zip(self._parts, jnp.split(numbers, ends[:-1], axis=1), strict=True):
            genomes = part.genomes(own)
            genomes = part.space.to_unit(genomes) if self._is_in_the_cube(part) else genomes
            found.append(
                genomes.astype(self._space.dtype) if self._space.kind == "real" else genomes
            )
        return jnp.concatenate(found, axis=1)

    def settled(self, settings: Array) -> Array:
        """The usual settings for the same points, so that one point has one setting."""
        if not self._space.is_redundant:
            return self.variables.at_rest(settings)
        return self.settings(self._space.settled(self.genomes(settings)))
