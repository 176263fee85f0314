"""Between the genomes of any space and the surrogate's settings."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import Integers, Levels, Reals, laid_out, point_count
from evojax_pop.core.space import Space, along
from evojax_pop.kernels import loops
from evojax_pop.kernels.linalg import matmul
from evojax_pop.spaces.integer import Discrete
from evojax_pop.spaces.product import Product
from evojax_pop.support.structs import Struct, static

# The surrogate's view of a space: one number for each variable, usually between 0 and 1.
#
# A row of these numbers is a setting. A discrete variable takes the middle of its value's cell.


MODEL_DTYPE = jnp.float32  # a model's error is far above its rounding, in any run
_UNROLLED = 16  # variables


def _columns(settings: Array, origin: Array) -> Array:
    """A row for each variable, measured from a trial so that close settings keep their digits."""
    return (settings - origin[None]).astype(MODEL_DTYPE).T


class Variables(Struct):
    """What each column of a setting is. All fields are arrays, so kinds share compiled programs.

    Attributes:
        levels: The number of values; infinite for a real variable.
        is_unordered: Whether no value lies between two others.
        log_start: For cells on a log scale, the first value in steps; else 0. None if all are 0.
        lower: The least allowed number, which is below 0 where the space is open.
        upper: The greatest.
        conditions: For each depth of branching and each variable, the column that must hold a
            certain digit for the variable to count, and that digit or -1. None without branches.
        has_reals: Whether that is known beforehand, which spares the code that counts settings.
    """

    levels: Array
    is_unordered: Array
    log_start: Array | None
    lower: Array
    upper: Array
    conditions: tuple[Array, Array] | None = None
    has_reals: bool = static(False)

    @property
    def is_real(self) -> Array:
        """Whether each variable is continuous."""
        return jnp.isinf(self.levels)

    def _counts(self, like: Array) -> Array:
        return along(jnp.where(self.is_real, 1, self.levels), like)

    def _log_grid(self, like: Array) -> tuple[Array, Array, Array]:
        """Which variables are on a log scale, its lower edge, and the log of its range."""
        assert self.log_start is not None
        edge = jnp.maximum(self.log_start, 1) - 0.5
        span = jnp.log1p(self._counts(edge) / edge)
        return along(self.log_start > 0, like), along(edge, like), along(span, like)

    def digits(self, settings: Array) -> Array:
        """The number of each discrete value, counted from 0, as floats."""
        place = settings * self._counts(settings)
        if self.log_start is not None:
            is_log, edge, span = self._log_grid(settings)
            place = jnp.where(is_log, edge * jnp.expm1(settings * span), place)
        return jnp.clip(jnp.floor(place), 0, self._counts(settings) - 1)

    def from_digits(self, digits: Array) -> Array:
        """The settings of discrete values."""
        settings = (digits + 0.5) / self._counts(digits)
        if self.log_start is None:
            return settings
        is_log, edge, span = self._log_grid(digits)
        return jnp.where(is_log, jnp.log1p((digits + 0.5) / edge) / span, settings)

    def snapped(self, numbers: Array) -> Array:
        """The nearest settings."""
        inside = jnp.clip(numbers, along(self.lower, numbers), along(self.upper, numbers))
        return jnp.where(along(self.is_real, inside), inside, self.from_digits(self.digits(inside)))

    def is_active(self, settings: Array) -> Array:
        """Whether each entry lies in the branches that its setting takes."""
        if self.conditions is None:
            return jnp.ones(settings.shape, bool)
        columns, digits = self.conditions
        found = self.digits(settings).astype(digits.dtype)[:, columns]
        return ((found == digits[None]) | (digits[None] < 0)).all(axis=1)

    def at_rest(self, settings: Array) -> Array:
        """With the middle value in every branch that is not taken, so that those tell nothing."""
        if self.conditions is None:
            return settings
        middle = self.snapped(jnp.full_like(settings, 0.5))
        return jnp.where(self.is_active(settings), settings, middle)

    def cells(self, settings: Array) -> Array:
        """The distance to the next value; 0 for real variables."""
        digits = self.digits(settings)
        width = self.from_digits(digits + 1) - self.from_digits(digits)
        return jnp.where(along(self.is_real, width), 0, width)

    def _gaps(self, index: Any, a: Array, b: Array) -> Array:
        """The squared gaps between all columns in these variables; 1 between unlike options."""
        gaps = jnp.square(a[index][..., :, None] - b[index][..., None, :])
        is_unordered = self.is_unordered[index][..., None, None]
        stretch, cap = (jnp.where(is_unordered, *two) for two in ((1e8, 1), (1, 1e30)))
        return jnp.minimum(jnp.asarray(stretch, gaps.dtype) * gaps, jnp.asarray(cap, gaps.dtype))

    def distances(self, weights: Array, a: Array, b: Array) -> Array:
        """The weighted sums of the squared gaps between all rows of `a` and of `b`."""
        first, second = _columns(a, b[0]), _columns(b, b[0])
        # Term by term, the sum vectorizes and needs no array of all gaps.
        add = lambda index, total: total + weights[index] * self._gaps(index, first, second)
        zeros = jnp.zeros((len(a), len(b)), MODEL_DTYPE)
        in_turn = lambda: loops.fori_loop(0, len(weights), add, zeros, unroll=_UNROLLED)
        if len(weights) <= _UNROLLED:
            return in_turn()
        at_once = lambda: (weights[:, None, None] * self._gaps(slice(None), first, second)).sum(0)
        return loops.platform_dependent(cpu=in_turn, default=at_once)

    def summed_gaps(self, factors: Array, settings: Array) -> Array:
        """For each variable, the sum of its squared gaps between `settings` times `factors`."""
        columns = _columns(settings, settings[0])
        products = factors[None] * self._gaps(slice(None), columns, columns)
        by_rows = lambda: matmul(products, jnp.ones(len(settings), MODEL_DTYPE)).sum(axis=1)
        return loops.platform_dependent(cpu=by_rows, default=lambda: products.sum(axis=(1, 2)))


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
        padded = [branch + ((0, -1),) * (depth - len(branch)) for branch in self._branches]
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
        variables = Variables(*fields).replace(
            conditions=self._conditions(), has_reals=not self.is_discrete
        )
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
        for part, genes in zip(self._parts, jnp.split(genomes, ends[:-1], axis=1), strict=True):
            genes = part.space.from_unit(genes) if self._is_in_the_cube(part) else genes
            found.append(part.numbers(genes).astype(self._space.dtype))
        numbers = jnp.concatenate(found, axis=1)
        settings = jnp.where(self._is_digit(numbers), self.variables.from_digits(numbers), numbers)
        return self.variables.at_rest(settings)

    def genomes(self, settings: Array) -> Array:
        """A genome for each setting."""
        numbers = jnp.where(self._is_digit(settings), self.variables.digits(settings), settings)
        ends, found = np.cumsum([part.width for part in self._parts]), []
        for part, columns in zip(self._parts, jnp.split(numbers, ends[:-1], axis=1), strict=True):
            genomes = part.genomes(columns)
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
