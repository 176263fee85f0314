"""The parts of any space by their kind, each with one number for each of its variables."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Space, along
from evojax_pop.kernels import loops
from evojax_pop.spaces.binary import BitGenome
from evojax_pop.spaces.choice import Choice
from evojax_pop.spaces.integer import Integer
from evojax_pop.spaces.one_of import OneOf
from evojax_pop.spaces.permutation import Permutation
from evojax_pop.spaces.product import Product
from evojax_pop.spaces.unpinned import Unpinned
from evojax_pop.support.tracing import is_traced

_UNBOUNDED_WIDTH = 4  # in scales


class Reals:
    """One part of a space. Its `numbers` are digits if it is discrete, and else settings."""

    def __init__(self, space: Any) -> None:
        self.space, self.width = space, space.size

    def _frame(self) -> tuple[Array, Array]:
        geometry = self.space.geometry
        return geometry.center, geometry.divisor * (
            1 if self.space.is_bounded else _UNBOUNDED_WIDTH
        )

    def columns(self) -> tuple[Any, ...]:
        """The fields of `Variables`."""
        geometry = self.space.geometry
        ends = self.numbers(geometry.lower), self.numbers(geometry.upper)
        return jnp.where(geometry.scale > 0, jnp.inf, 1), False, 0, *ends

    def count(self) -> float:
        """The number of points, as far as it is known outside a compiled program."""
        return math.inf

    def numbers(self, genomes: Array) -> Array:
        center, width = (along(part, genomes) for part in self._frame())
        return (genomes - center) / width + 0.5

    def genomes(self, numbers: Array) -> Array:
        center, width = (along(part, numbers) for part in self._frame())
        lower, upper = (along(end, numbers) for end in self.space.geometry[:2])
        least, most = (self.numbers(end) for end in (lower, upper))
        inside = jnp.clip(center + (numbers - 0.5) * width, lower, upper)
        return jnp.where(numbers <= least, lower, jnp.where(numbers >= most, upper, inside))


class Levels(Reals):
    is_unordered = False

    def levels(self) -> Any:
        raise NotImplementedError

    def log_start(self) -> Any:
        return 0

    def columns(self) -> tuple[Any, ...]:
        return self.levels(), self.is_unordered, self.log_start(), 0, 1

    def count(self) -> float:
        if is_traced(self.space):
            return math.inf
        return math.prod(np.broadcast_to(self.levels(), self.width).astype(float).tolist())


class Integers(Levels):
    def _flat(self, values: Any) -> Any:
        return (jnp if is_traced(values) else np).broadcast_to(values, self.space.shape).ravel()

    def levels(self) -> Any:
        return self._flat(self.space._last_digit + 1)

    def log_start(self) -> Any:
        return self._flat(self.space.lower / self.space.step) if self.space.log else 0

    def numbers(self, genomes: Array) -> Array:
        return self.space._digits(genomes).reshape(genomes.shape)

    def genomes(self, numbers: Array) -> Array:
        digits = numbers.astype(self.space.lower.dtype).reshape(-1, *self.space.shape)
        return self.space.encode(along(self.space.lower, digits) + self.space.step * digits)


class Options(Levels):
    is_unordered = True

    def __init__(self, space: Choice) -> None:
        self.space, self.width = space, 1

    def levels(self) -> Any:
        return self.space.size

    def numbers(self, genomes: Array) -> Array:
        return jnp.argmax(genomes, axis=1, keepdims=True)

    def genomes(self, numbers: Array) -> Array:
        return numbers == jnp.arange(self.space.size, dtype=numbers.dtype)[None]


class BitLevels(Levels):
    is_unordered = True

    def levels(self) -> Any:
        return 2

    def numbers(self, genomes: Array) -> Array:
        return genomes

    def genomes(self, numbers: Array) -> Array:
        return numbers.astype(jnp.int8)


class Orders(Levels):
    """Digit i counts the smaller items that come after item i, so a step of 1 is a small move."""

    def levels(self) -> Any:
        return np.arange(1, self.width + 1)

    def numbers(self, genomes: Array) -> Array:
        places = jnp.argsort(genomes, axis=1)
        is_smaller = np.tri(self.width, k=-1, dtype=bool)[None]
        return (is_smaller & (places[:, None, :] > places[:, :, None])).sum(axis=2)

    def genomes(self, numbers: Array) -> Array:
        def insert(item: Array, places: Array) -> Array:
            place = item - numbers[:, item, None].astype(jnp.int32)
            return (places + (places >= place)).at[:, item].set(place[:, 0])

        places = loops.fori_loop(
            jnp.int32(0), self.width, insert, jnp.zeros(numbers.shape, jnp.int32)
        )
        return jnp.argsort(places, axis=1).astype(jnp.int32)


_KINDS = {Integer: Integers, Choice: Options, BitGenome: BitLevels, Permutation: Orders}


def _plain(part: Space) -> Space:
    """For integers of which some are pinned, a space of the others, which has the same genomes."""
    if not (isinstance(part, Unpinned) and isinstance(part.whole, Integer) and part.size):
        return part
    free, places = copy.copy(part.whole), np.flatnonzero(part.is_free)
    for name in ("lower", "upper"):
        bound = getattr(part.whole, name)
        ends = (jnp if is_traced(bound) else np).broadcast_to(bound, part.whole.shape)
        free._set(**{name: ends.ravel()[places]})
    free._set(shape=places.shape)
    return free


def _coded(space: Space) -> Reals:
    space = _plain(space)
    return next((v for k, v in _KINDS.items() if isinstance(space, k)), Reals)(space)


Branches = tuple[tuple[int, int], ...]  # the columns that choose them, each with its digit


def laid_out(
    space: Space, first: int = 0, within: Branches = ()
) -> Iterator[tuple[Reals, Branches]]:
    """The parts that have genes, in order, if the space begins at the column `first`."""
    if not isinstance(space, Product):
        yield from [(_coded(space), within)] if space.size else []
        return
    parts = [(part, within) for part in space._spaces]
    if isinstance(space, OneOf) and space.parts[0].size:
        taking = lambda name: (*within, (first, space.names.index(name)))
        parts[1:] = [(space._branch(name), taking(name)) for name in sorted(space.names)]
    for part, inside in parts:
        for found in laid_out(part, first, inside):
            first += found[0].width
            yield found


def genes_of_parts(space: Space) -> Iterator[tuple[Reals, range]]:
    """The parts that have genes, each with the places of those in the genome."""
    first = 0
    for part, _ in laid_out(space):
        yield part, range(first, first := first + part.space.size)


def point_count(space: Space) -> float:
    """The number of points in the space; infinite if a bound is traced."""
    if isinstance(space, OneOf):
        return sum(point_count(space._branch(name)) for name in space.names)
    if isinstance(space, Product):
        return math.prod(map(point_count, space._spaces))
    return _coded(space).count() if space.size else 1
