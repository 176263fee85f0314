"""The genetic algorithm."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import BitLevels, Orders, genes_of_parts
from evojax_pop.core import bounds
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import joined_rows, positions, rows, stored_rows, take_each
from evojax_pop.operators import crossover, mutation, selection
from evojax_pop.operators.base import EVERY_KIND, Operator, two_positions
from evojax_pop.operators.niching import Clearing, Niching
from evojax_pop.operators.replacement import Brood, Elitist, Plus, Replacement
from evojax_pop.spaces.binary import Bits
from evojax_pop.spaces.integer import Discrete
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


def _discrete_parts(space: Space) -> list[tuple[Discrete, np.ndarray]]:
    """Each order with its genes, and all bits as one string."""
    found = list(genes_of_parts(space)) if space.kind == "real" and not space.is_continuous else []
    orders = [(part.space, np.array(genes)) for part, genes in found if isinstance(part, Orders)]
    bits = [gene for part, genes in found if isinstance(part, BitLevels) for gene in genes]
    return orders + ([(Bits(len(bits)), np.array(bits))] if bits else [])


def by_parts(space: Space, operator_for: Callable[[Space], Any]) -> Any:
    """One crossover or mutation for `space`, made of the `operator_for` each kind of part."""
    if not (parts := _discrete_parts(space)):
        return operator_for(space)

    def operator(key: Array, *arguments: Any) -> Any:
        parents = arguments[:-1]
        as_tuple = lambda value: value if isinstance(value, tuple) else (value,)
        children = as_tuple(operator_for(space)(key, *parents, space))
        for index, (part, genes) in enumerate(parts):
            segments = (part.from_unit(genomes[:, genes]) for genomes in parents)
            found = as_tuple(operator_for(part)(random.fold(key, index), *segments, part))
            children = tuple(
                jnp.asarray(child).at[:, genes].set(part.to_unit(new).astype(child.dtype))
                for child, new in zip(children, found, strict=True)
            )
        return children if len(parents) > 1 else children[0]

    return operator


_DEFAULTS: dict[str, dict[str, Any]] = {
    "real": {"crossover": crossover.SBX(), "mutation": mutation.Polynomial()},
    "bits": {"crossover": crossover.Uniform(), "mutation": mutation.BitFlip()},
    "permutation": {
        "crossover": crossover.Order(),
        "mutation": mutation.Sometimes(mutation.Inversion(), 0.3),
    },
}
_FAMILIES = {
    "selection": selection.Selection,
    "crossover": crossover.Crossover,
    "mutation": mutation.Mutation,
}


class GAMemory(Struct):
    population: Array
    fitness: Fitness
    parents: Array
    generation: Array


class GA(Algorithm):
    """A genetic algorithm for reals, bits, permutations and mixed spaces.

        parents    = selection(population), in pairs
        children   = mutation(crossover(pair) with probability crossover_rate, else the pair)
        population <- replacement(population, children)

    Args:
        pop_size: By default 100.
        selection: From `ep.selection`, or a function; by default a tournament of 3.
        crossover: From `ep.crossover`, or a function. By default `SBX` for reals, `Uniform`
            for bits and `Order` for permutations, also where they are parts of a space.
        mutation: From `ep.mutation`, or a function. By default `Polynomial` for reals, `BitFlip`
            for bits, and an `Inversion` in 30% of permutations.
        crossover_rate: The probability that a pair is crossed.
        replacement: From `ep.replacement`. By default `Elitist(1)`, or `Plus()` with `Clearing`.
        niching: One method from `ep.niching`, or a tuple. Crowding is its own replacement.

    Example:
        >>> ga = ep.GA(64, selection=ep.selection.Tournament(4), crossover=ep.crossover.TwoPoint())
        >>> int(ep.maximize(jnp.sum, ep.Bits(30), ga, generations=100).fun)
        30

    Reference: Goldberg (1989), Genetic Algorithms in Search, Optimization and Machine Learning.
    """

    pop_size: int | None = static(None)
    selection: Any = selection.Tournament(3)
    crossover: Any = None
    mutation: Any = None
    crossover_rate: Number = 0.9
    replacement: Replacement | None = None
    niching: Any = None

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.probability(self, "crossover_rate", self.crossover_rate)
        if self.selection is None:
            self._set(selection=GA.selection)
        for name, family in _FAMILIES.items():
            operator = getattr(self, name)
            is_function = callable(operator) and not isinstance(operator, Operator | type)
            if operator is not None and not is_function:
                checks.instance(self, name, operator, family, f"an operator from ep.{name}")
        for method in self._niching:
            checks.instance(self, "niching", method, Niching, "ep.niching.Clearing(radius)")
        if self.replacement is not None:
            checks.instance(
                self, "replacement", self.replacement, Replacement, "ep.replacement.Elitist(2)"
            )
        if len(schemes := self._schemes) > 1:
            names = " and ".join(type(scheme).__name__ for scheme in schemes)
            raise ValueError(f"GA: {names} each decide who survives. Give only one of them.")
        self._replacement.brood_size(self._size)

    @property
    def _size(self) -> int:
        return self.pop_size or 100

    @property
    def _niching(self) -> tuple[Niching, ...]:
        given = self.niching if isinstance(self.niching, tuple | list) else [self.niching]
        extra: list[Any] = [self.replacement] if isinstance(self.replacement, Niching) else []
        return tuple(method for method in [*given, *extra] if method is not None)

    @property
    def _schemes(self) -> list[Any]:
        operators = [] if isinstance(self.replacement, Niching | None) else [self.replacement]
        return [
            *operators,
            *(method for method in self._niching if isinstance(method, Replacement)),
        ]

    @property
    def _replacement(self) -> Replacement:
        clears = any(isinstance(method, Clearing) for method in self._niching)
        return next(iter(self._schemes), Plus() if clears else Elitist())

    def _operator(self, name: str, space: Space) -> Any:
        given = getattr(self, name)
        return by_parts(space, lambda part: _DEFAULTS[part.kind][name]) if given is None else given

    def check(self, space: Space) -> None:
        for operator in (self.selection, self.crossover, self.mutation, *self._niching):
            if isinstance(operator, Operator):
                operator.check(space)

    def batch_size(self, space: Space) -> int:
        return self._replacement.brood_size(self._size)

    def population_size(self, space: Space) -> int:
        return self._size if self._replacement.parents_survive else self.batch_size(space)

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> GAMemory:
        vacant = self._size - len(points)  # the places reserved for elites
        members = jnp.arange(self.batch_size(space), dtype=jnp.int32)
        return GAMemory(
            population=jnp.resize(points, (self._size, space.size)) if vacant else points,
            fitness=fitness.join(fitness.unevaluated(vacant)),
            parents=jnp.stack([members, members]),
            generation=jnp.zeros((), jnp.int32),
        )

    def origins(self, memory: GAMemory, points: Array) -> Array:
        return rows(memory.population, memory.parents[0])

    def evolve(
        self, key: Array, space: Space, memory: GAMemory, points: Array, fitness: Fitness
    ) -> tuple[GAMemory, Array]:
        survival_key, pairing_key, breeding_key = random.split(key, 3)
        population, fitness = self._survivors(survival_key, space, memory, points, fitness)
        pairs = self._pairs(pairing_key, space, population, fitness, (len(points) + 1) // 2)
        parents = jnp.concatenate([pairs, pairs[::-1]], axis=1)[:, : len(points)]
        memory = GAMemory(population, fitness, parents, memory.generation + 1)
        return memory, self._children(breeding_key, space, memory, pairs)

    def _survivors(
        self, key: Array, space: Space, memory: GAMemory, points: Array, fitness: Fitness
    ) -> tuple[Array, Fitness]:
        def judge(genomes: Array, fitness: Fitness) -> Fitness:
            for method in self._niching:
                fitness = method.judge(space, genomes, fitness)
            return fitness

        old = memory.population, memory.fitness
        survivors = self._replacement(
            key, Brood(*old, points, fitness, memory.parents, space, judge)
        )
        founders = points, fitness
        if (count := len(points)) < self._size:
            founders = old[0].at[:count].set(points), old[1].put(slice(count), fitness)
        return select(memory.generation == 0, founders, survivors)

    def _pairs(
        self, key: Array, space: Space, population: Array, fitness: Fitness, count: int
    ) -> Array:
        operator = self.selection
        for method in self._niching:
            fitness, operator = method.prepare(space, population, fitness, operator)
        values = fitness if isinstance(operator, selection.Selection) else fitness.scalar()
        pick = lambda key, count: operator(key, values, count).astype(jnp.int32)
        pick_key, *keys = random.split(key, 1 + len(self._niching))
        pairs = pick(pick_key, 2 * count).reshape(2, count)
        for method, own_key in zip(self._niching, keys, strict=True):
            pairs = method.pair(own_key, space, population, pairs, pick)
        return pairs

    def _children(self, key: Array, space: Space, memory: GAMemory, pairs: Array) -> Array:
        rate_key, cross_key, mutation_key, *keys = random.split(key, 3 + len(self._niching))
        population = memory.population
        couple = rows(population, pairs[0]), rows(population, pairs[1])
        crossed = tuple(self._operator("crossover", space)(cross_key, *couple, space))
        is_crossed = random.row_choices(rate_key, self.crossover_rate, pairs.shape[1:])
        first, second = select(is_crossed, crossed, couple)
        if space.kind == "permutation":  # its mutations gather, which is fastest from a real array
            children = stored_rows(first, second)
        else:
            children = joined_rows(first, second)
        children = children[: memory.parents.shape[1]]

        def mutate(key: Array, genomes: Array) -> Array:
            return self._operator("mutation", space)(key, genomes, space).astype(population.dtype)

        children = mutate(mutation_key, children)
        survivors = population if self._replacement.parents_survive else population[:0]
        for method, own_key in zip(self._niching, keys, strict=True):
            # Copies show only after the repair, which may move several children to one corner.
            children = bounds.repair(
                self.bounds, own_key, space, children, self.origins(memory, children)
            )
            refresh_key = random.split(own_key)[0]
            children = method.refresh(
                refresh_key, space, children, survivors, memory.generation, mutate
            )
        return children


# How many ones go and how many come. Equal numbers keep the count.
_EXCHANGES = (*[(1, 1)] * 6, (1, 0), (1, 0), (0, 1), (0, 1), (2, 1), (1, 2), (2, 2), (0, 0))


def _some_of(luck: Array, allowed: Array, count: Array) -> Array:
    """In each row, the `count` luckiest of the allowed genes; `count` is at most 2."""
    scores = jnp.where(allowed, luck, -1)
    is_first = positions(scores) == jnp.argmax(scores, axis=1, keepdims=True)
    is_second = positions(scores) == jnp.argmax(jnp.where(is_first, -1, scores), 1, keepdims=True)
    return allowed & ((is_first & (count > 0)) | (is_second & (count > 1)))


def exchanged(key: Array, bits: Array) -> Array:
    """A few ones traded for zeros, however rare either is; or, at times, any number of flips."""
    kind_key, luck_key, rate_key = random.split(key, 3)
    count, size = bits.shape
    going, coming = jnp.array(_EXCHANGES)[random.integers(kind_key, (count,), len(_EXCHANGES))].T
    luck = random.uniform(luck_key, bits.shape)
    flips = _some_of(luck, bits == 1, going[:, None]) | _some_of(luck, bits == 0, coming[:, None])
    # The number of flips has a heavy tail (Doerr et al., 2017).
    rate = jnp.minimum(1 / (size * (1 - random.uniform(rate_key, (count, 1)))), 0.5)
    flips |= (going + coming == 0)[:, None] & (luck < rate)
    return bits ^ flips.astype(bits.dtype)


def rearranged(key: Array, orders: Array) -> Array:
    """A swap, a reversal, or a move of a short or a long run of items to another place."""
    kind_key, place_key, shift_key = random.split(key, 3)
    count, size = orders.shape
    first, last = two_positions(place_key, (count, 1), size)
    place, kind = positions(orders), random.integers(kind_key, (count, 1), 6)
    length = last - first + 1
    shift = jnp.where(kind == 5, random.integers(shift_key, (count, 1), length), 7 - 2 * kind)
    source = jnp.where(kind < 3, first + last - place, first + (place - first + shift) % length)
    is_end, is_within = (place == first) | (place == last), (place >= first) & (place <= last)
    return take_each(orders, jnp.where(jnp.where(kind == 0, is_end, is_within), source, place))
