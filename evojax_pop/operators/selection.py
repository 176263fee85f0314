"""Selection of parents: `selection(key, fitness, count)` gives `count` indices.

`fitness` is an array of values to minimize. Any function with this signature can stand in.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_pop.core.fitness import Fitness, sort_keys
from evojax_pop.kernels import random, sorting
from evojax_pop.kernels.branching import select
from evojax_pop.operators.base import Operator
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


class Gap(Struct):
    """Weights `max(f) - f`."""

    def __call__(self, values: Array) -> Array:
        return jnp.nanmax(values) - values


class Reciprocal(Struct):
    """Weights `1 / (f - c)`, for a `c` below every value; one at or below `c` takes all."""

    c: Number = 0.0

    def __post_init__(self) -> None:
        checks.number(self, "c", self.c)

    def __call__(self, values: Array) -> Array:
        return 1 / jnp.maximum(values - self.c, 1e-30)


class SigmaScaled(Struct):
    """Weights `max(0, 1 + (mean(f) - f) / (c std(f)))`, which hold the pressure steady."""

    c: Number = 2.0

    def __post_init__(self) -> None:
        checks.positive(self, "c", self.c)

    def __call__(self, values: Array) -> Array:
        gap = Gap()(values)
        gap = gap / jnp.nanmax(gap)  # squares of raw values could overflow
        return jnp.maximum(1 + (gap - jnp.nanmean(gap)) / (self.c * jnp.nanstd(gap)), 0)


def selection_weights(rule: Callable[[Array], Array], fitness: Fitness) -> Array:
    """Weights in [0, 1], not all zero. `rule` sees NaN where there is no usable value."""
    usable = fitness.value < jnp.inf
    weights = rule(jnp.where(usable, fitness.scalar(), jnp.nan))
    weights = jnp.where(usable & (weights > 0), jnp.nan_to_num(weights), 0)
    equal = (usable | ~usable.any()).astype(weights.dtype)
    return jnp.where(weights.max() > 0, weights / weights.max(), equal)


__all__ = [
    "SUS",
    "Gap",
    "LinearRank",
    "Reciprocal",
    "Roulette",
    "Selection",
    "SigmaScaled",
    "Tournament",
    "Truncation",
]


class Selection(Operator):
    """Base of the selection operators."""

    def __call__(self, key: ArrayLike, fitness: Fitness | ArrayLike, count: int) -> Array:
        """The indices of `count` parents."""
        raise NotImplementedError

    def probabilities(self, fitness: Fitness | ArrayLike) -> Array:
        """Each individual's chance in one pick."""
        raise NotImplementedError

    def pressure(self, fitness: Fitness | ArrayLike) -> Array:
        """The best individual's chance over the average chance."""
        chances = self.probabilities(fitness)
        return chances[Fitness.of(fitness).argbest()] / chances.mean()


def _standings(fitness: Fitness) -> tuple[Array, Array]:
    """How many are better than each, and how many tie with it, itself included."""
    ahead = fitness[:, None].better_than(fitness[None, :])
    better, worse = ahead.sum(axis=0, dtype=float), ahead.sum(axis=1, dtype=float)
    return better, len(fitness) - better - worse


class Truncation(Selection):
    """Uniform among the best `k`; by default the better half.

    Example:
        >>> ep.selection.Truncation(1)(0, jnp.array([3.0, 1.0, 2.0]), 4).tolist()
        [1, 1, 1, 1]
    """

    k: int | None = static(None)

    def __post_init__(self) -> None:
        checks.count(self, "k", self.k, optional=True)

    def _kept(self, size: int) -> int:
        if self.k is not None and self.k > size:
            raise ValueError(f"Truncation: k={self.k} needs a pop_size of at least k, got {size}.")
        return self.k or max(size // 2, 1)

    def __call__(self, key: ArrayLike, fitness: Fitness | ArrayLike, count: int) -> Array:
        fitness = Fitness.of(fitness)
        kept = self._kept(len(fitness))
        return sorting.at_places(sort_keys(fitness), random.integers(key, (count,), kept))

    def probabilities(self, fitness: Fitness | ArrayLike) -> Array:
        fitness = Fitness.of(fitness)
        kept = self._kept(len(fitness))
        return (fitness.ranks() < kept).astype(float) / kept


class Tournament(Selection):
    """The best of `k` individuals drawn with replacement."""

    k: int = static(2)

    def __post_init__(self) -> None:
        checks.count(self, "k", self.k)

    def __call__(self, key: ArrayLike, fitness: Fitness | ArrayLike, count: int) -> Array:
        fitness = Fitness.of(fitness)
        entrants = random.integers(key, (self.k, count), len(fitness))
        field: Any = entrants, fitness.take(entrants)
        while (size := len(field[0])) > 1:  # a knockout; with an odd size the middle plays twice
            half = (size + 1) // 2
            first, second = (
                [part[at] for part in field] for at in (slice(half), slice(-half, None))
            )
            field = select(second[1].better_than(first[1]), second, first)
        return field[0][0]

    def probabilities(self, fitness: Fitness | ArrayLike) -> Array:
        fitness = Fitness.of(fitness)
        better, tied = _standings(fitness)
        none_from = lambda count: (1 - count / len(fitness)) ** self.k
        return (none_from(better) - none_from(better + tied)) / tied


class LinearRank(Selection):
    """Chances fall linearly with rank, from `best / N` to `(2 - best) / N`; `best` is in [1, 2]."""

    best: Number = 1.8

    def __post_init__(self) -> None:
        checks.number(self, "best", self.best, 1, 2)

    def __call__(self, key: ArrayLike, fitness: Fitness | ArrayLike, count: int) -> Array:
        # A duel of two, which the better wins with chance best / 2, has exactly these chances.
        fitness = Fitness.of(fitness)
        first_key, second_key, upset_key = random.split(key, 3)
        first = random.integers(first_key, (count,), len(fitness))
        if len(fitness) == 1:
            return first
        (second,) = random.distinct(second_key, [first], [len(fitness)])
        better_wins = random.bernoulli(upset_key, self.best / 2, (count,))
        first_is_better = fitness.take(first).better_than(fitness.take(second))
        return jnp.where(first_is_better == better_wins, first, second)

    def probabilities(self, fitness: Fitness | ArrayLike) -> Array:
        fitness = Fitness.of(fitness)
        if len(fitness) == 1:
            return jnp.ones(1)
        better, tied = _standings(fitness)
        place = (better + (tied - 1) / 2) / (len(fitness) - 1)
        return (self.best - 2 * (self.best - 1) * place) / len(fitness)


class Roulette(Selection):
    """Independent picks with chances in proportion to `weights(values)`.

    Equal values get equal weights. NaN and infinite values get none unless all are such.

    Args:
        weights: `Gap()`, `Reciprocal(c)`, `SigmaScaled(c)` or a function of the values.
    """

    weights: Any = Gap()

    def __call__(self, key: ArrayLike, fitness: Fitness | ArrayLike, count: int) -> Array:
        edges = jnp.cumsum(self.probabilities(fitness))
        pointers = self._pointers(key, count, edges.dtype) * edges[-1]
        # The last edge is left out, so that rounding cannot point past the end.
        return sorting.places(edges[:-1], pointers, "right")

    def _pointers(self, key: ArrayLike, count: int, dtype: DTypeLike) -> Array:
        return random.uniform(key, (count,), dtype)

    def probabilities(self, fitness: Fitness | ArrayLike) -> Array:
        weights = selection_weights(self.weights, Fitness.of(fitness))
        return weights / weights.sum()


class SUS(Roulette):
    """Stochastic universal sampling: one spin of a roulette with evenly spaced pointers.

    Each individual is picked its expected number of times, rounded up or down. The picks come
    in random order.
    """

    def _pointers(self, key: ArrayLike, count: int, dtype: DTypeLike) -> Array:
        spin_key, order_key = random.split(key)
        slots = random.permutation(order_key, (count,)).astype(dtype)
        return (slots + random.uniform(spin_key, (), dtype)) / count
