"""Candidates that are not stored: each is the mean plus noise that is drawn again from a key."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.candidates import Candidates
from evojax_pop.core.evaluation.low_rank.factored import Term, summed
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Groups, Parts, Stacks, as_row, held_like
from evojax_pop.kernels import loops, meshes, random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.buffers import computed_once
from evojax_pop.support.structs import Struct, static

MANY_NUMBERS = 2**24  # a stored population of more deserves a warning
_LONGEST_IN_THE_TABLE = 2**14
_ALWAYS_FORMED, _MOST_FORMED = 2**16, 2**22  # numbers, of all members and of one turn


def is_matrix(shape: Sequence[int]) -> bool:
    """Whether an array has two axes that factors could part."""
    return sum(length > 1 for length in shape) > 1 and 0 not in shape


def _factor_shapes(shape: tuple[int, ...], rank: int | None) -> list[tuple[int, ...]]:
    """One for each axis of a matrix, or one for a short vector. Other leaves draw on their own."""
    if rank is None or not is_matrix(shape):
        return [] if is_matrix(shape) or math.prod(shape) > _LONGEST_IN_THE_TABLE else [(1, *shape)]
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    return [(rank, *(n if at == axis else 1 for at, n in enumerate(shape))) for axis in axes]


def _with_signs(factors: list[Array]) -> Term:
    """The two longest factors stay normal. Any others keep their signs, for shorter tails."""
    others = sorted(range(len(factors)), key=lambda at: factors[at].size)[:-2]
    return tuple(jnp.sign(factor) if at in others else factor for at, factor in enumerate(factors))


def _scaled(term: Term, gain: Array) -> Term:
    """The term times `gain`, which has an entry for each rank or one for all."""
    least = min(range(len(term)), key=lambda at: term[at].size)
    gain = gain.reshape(-1, *(1,) * (term[0].ndim - 1))
    return tuple(gain * factor if at == least else factor for at, factor in enumerate(term))


def _split(table: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Into as many columns as each shape has numbers."""
    return jnp.split(table, list(itertools.accumulate(map(math.prod, shapes)))[:-1], axis=1)


def for_each_leaf(function: Callable[..., Any], groups: Groups, *parts: Sequence[Any]) -> list[Any]:
    """`map` for a function of one leaf, over parts that begin with a stack for each group."""
    rows = enumerate(zip(*parts, strict=True))
    return [(jax.vmap(function) if at < len(groups) else function)(*row) for at, row in rows]


class Perturbations(Struct, Candidates, meshes.Weights):
    """A batch in which row i is `mean + signs[i] * deviations * noise` with the noise of i // 2.

    It has the `shape` and the length of the array of genomes that it stands for.

    Attributes:
        mean: The searched leaves of a point, as the parts of `Stacks` with these `groups`.
        deviations: For each leaf, a number or an array that broadcasts against it.
        is_given: Whether a row is one of the user's own genomes instead; its sign is then 0.
        starts: Room for such genomes in the first rows.
        injected: The same, for the last rows.
    """

    mean: list[Array]
    deviations: list[Array]
    key: Array
    signs: Array
    is_given: Array
    rank: int | None = static()
    size: int = static()
    starts: Array | None = None
    injected: Array | None = None
    groups: Groups = static(())

    are_stored = False

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the genomes."""
        return *self.signs.shape, self.size

    def __len__(self) -> int:
        return len(self.signs)

    def rows_that_fit(self, size: int) -> int:
        if len(self) * size <= _ALWAYS_FORMED:
            return len(self)
        return max(min(_MOST_FORMED // size, len(self) // 4), 1)

    @property
    def _layouts(self) -> list[tuple[int, ...]]:
        """For each part: the length of its stack, if it is one; and a leaf's share of the table."""
        found = []
        for at, part in enumerate(self.mean):
            stacked = int(at < len(self.groups))
            width = sum(map(math.prod, _factor_shapes(part.shape[stacked:], self.rank)))
            found.append((*part.shape[:stacked], width))
        return found

    def table(self) -> Array:
        """For each pair, the normal numbers of all its factors. One draw is one kernel."""
        width = sum(map(math.prod, self._layouts))
        return random.normal(self.key, ((len(self) + 1) // 2, width), self.signs.dtype)

    def _for_each_leaf(self, function: Callable[..., Any], table: Array) -> list[Any]:
        """`function(mean, deviation, factors, number)`, for these rows of the table."""

        def of_leaf(mean: Array, deviation: Array, columns: Array, number: Any) -> Any:
            shapes = _factor_shapes(mean.shape, self.rank)
            pairs = zip(_split(columns, shapes), shapes, strict=False)
            factors = [part.reshape(len(table) * shape[0], *shape[1:]) for part, shape in pairs]
            return function(mean, deviation, _with_signs(factors), number)

        layouts = self._layouts
        # Or the compiler would spread one leaf's layout on a mesh to the others.
        pairs = zip(meshes.replicated(_split(table, layouts), self.mean), layouts, strict=True)
        columns = [jnp.moveaxis(part.reshape(len(table), *shape), 0, -2) for part, shape in pairs]
        counts = [math.prod(shape[:-1]) for shape in layouts]
        numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        numbers = [own.reshape(shape[:-1]) for own, shape in zip(numbers, layouts, strict=True)]
        return for_each_leaf(of_leaf, self.groups, self.mean, self.deviations, columns, numbers)

    def _whole(self, pair: Array, like: Array, number: Any) -> Array:
        key = random.fold(random.fold(self.key, number), pair)
        return random.normal(key, like.shape, self.signs.dtype)

    def _norm(self, leaf: Array) -> float:
        return self.rank**-0.5 if self.rank and is_matrix(leaf.shape) else 1

    def noise(self, row: Array, numbers: Array) -> list[Term]:
        """For each part, what this row adds to the mean; `numbers` is its row of the table."""

        def of_leaf(mean: Array, deviation: Array, factors: Term, number: Any) -> Term:
            term = factors or (self._whole(row // 2, mean, number)[None],)
            gain = self.signs[row] * self._norm(mean)
            if deviation.size == 1:
                return _scaled(term, gain * deviation)
            leading = (1,) * (term[0].ndim - deviation.ndim)
            return *_scaled(term, gain), deviation.reshape(leading + deviation.shape)

        terms, count = self._for_each_leaf(of_leaf, numbers[None]), len(self.groups)
        return jax.tree.map(lambda factor: factor.swapaxes(0, 1), terms[:count]) + terms[count:]

    def formed(self, space: Space) -> Array:
        return jax.vmap(lambda row: as_row(space, self.genome(space, row)))(jnp.arange(len(self)))

    @property
    def center(self) -> Parts:
        """The mean."""
        return Parts(self.mean, self.groups)

    def first(self, space: Space) -> Any:
        return self.center if self.starts is None else held_like(self.center, space, self.starts[0])

    def genome(
        self,
        space: Space,
        row: Any,
        unless: tuple[Array, Any] | None = None,
        is_split: bool = False,
    ) -> Any:
        pairs = zip(self.mean, self.noise(row, computed_once(self.table()[row // 2])), strict=True)
        found = Parts([mean + summed(term) for mean, term in pairs], self.groups)
        for first, genomes in self.given():
            at = jnp.clip(row - first, 0, len(genomes) - 1)
            is_given = self.is_given[row] & (first + at == row)
            found = select(is_given, held_like(found, space, genomes[at]), found)
        return found if unless is None else select(*unless, found)

    def given(self) -> list[tuple[int, Array]]:
        """The blocks of the user's own genomes, each with its first row."""
        blocks = [] if self.starts is None else [(0, self.starts)]
        last = self.injected
        return blocks if last is None else [*blocks, (len(self) - len(last), last)]

    def copies_of_the_mean(self, count: int) -> "Perturbations":
        """A batch of so many rows without noise."""
        signs = jnp.zeros(count, self.signs.dtype)
        return self.replace(signs=signs, is_given=signs != 0, starts=None, injected=None)

    def with_last_rows(self, genomes: Array) -> "Perturbations":
        """The room for them grows, and then stays."""
        first, starts, last = len(self) - len(genomes), self.starts, self.injected
        if starts is not None and len(starts) > first:
            starts = starts.at[first:].set(genomes[: len(starts) - first])
        if last is not None and len(last) > len(genomes):
            genomes = last.at[-len(genomes) :].set(genomes)
        is_new = jnp.arange(len(self)) >= first
        return self.replace(
            signs=jnp.where(is_new, 0, self.signs),
            is_given=self.is_given | is_new,
            starts=starts,
            injected=genomes,
        )

    def weighted_noise(self, space: Space, weights: Array) -> list[Array]:
        """For each part, the weighted sum of the rows' noise, in units of the deviations."""
        of_pairs = jnp.pad(weights * self.signs, (0, len(self) % 2)).reshape(-1, 2).sum(axis=1)
        sums = self._for_each_leaf(functools.partial(self._weighted_leaf, of_pairs), self.table())
        weights = jnp.where(self.is_given, weights, 0)
        for first, genomes in self.given():
            rows = slice(first, first + len(genomes))
            axes = [int(at < len(self.groups)) for at in range(len(sums))]
            points = jax.vmap(Stacks(space, self.groups).split, out_axes=axes)(genomes)
            add = functools.partial(_with_points, weights[rows])
            sums = for_each_leaf(add, self.groups, sums, self.mean, self.deviations, points)
            weights = weights.at[rows].set(0)
        return sums

    def _weighted_leaf(
        self, weights: Array, mean: Array, _: Array, factors: Term, number: Any
    ) -> Array:
        weights *= self._norm(mean)
        if len(factors) > 1:
            return summed(_scaled(factors, jnp.repeat(weights, self.rank or 1)))
        if factors:
            return jnp.tensordot(weights, factors[0], 1, precision="highest")
        turn = min(self.rows_that_fit(mean.size), len(weights))
        padded = jnp.pad(weights, (0, -len(weights) % turn)).reshape(-1, turn)

        def add(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            noise = jax.vmap(lambda pair: self._whole(pair, mean, number))(part[0])
            return total + summed(_scaled((noise,), part[1])), None

        pairs = jnp.arange(padded.size).reshape(padded.shape)
        return loops.scan(add, jnp.zeros_like(mean), (pairs, padded))[0]


def _with_points(
    weights: Array, total: Array, mean: Array, deviation: Array, points: Array
) -> Array:
    """`total` with the weighted noise that would have led to these `points`."""
    noise = (points - mean[None]) / jnp.where(deviation > 0, deviation, 1)
    noise = jnp.clip(noise, -6, 6)  # like a draw
    return total + jnp.tensordot(weights, noise, 1, precision="highest")
