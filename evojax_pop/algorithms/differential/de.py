"""Differential evolution."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import positions, rows
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static

_BASES = ("rand", "best", "current-to-best", "current-to-pbest")
_STRATEGIES = [f"{b}/{pairs}/{c}" for b in _BASES for pairs in (1, 2) for c in ("bin", "exp")]


class DEMemory(Struct):
    population: Array
    fitness: Fitness


def binomial_mask(key: Array, rate: Any, points: Array) -> Array:
    """Each gene with probability `rate`, and one gene of each row for certain."""
    gene_key, forced_key = random.split(key)
    forced = random.integers(forced_key, (len(points), 1), points.shape[1])
    return random.bernoulli(gene_key, rate, points.shape) | (positions(points) == forced)


def exponential_mask(key: Array, rate: Any, points: Array) -> Array:
    """A cyclic run of genes in each row that goes on with probability `rate`."""
    start_key, length_key = random.split(key)
    count, size = points.shape
    offset = positions(points) - random.integers(start_key, (count, 1), size)
    offset = jnp.where(offset < 0, offset + size, offset).astype(points.dtype)
    u = 1 - random.uniform(length_key, (count, 1), points.dtype)
    return (offset == 0) | (offset * jnp.log(rate) >= jnp.log(u))


class DE(Algorithm):
    """Differential evolution.

    For each parent x, with a, b, c distinct others, "rand/1/bin" does:

        mutant = a + F (b - c)
        trial  = mutant's gene with probability CR, and at one random place; else x's gene
        x      <- trial, if it is no worse

    All trials of a generation are made from the same parents.

    Args:
        pop_size: By default 5 n, between 20 and 200.
        F: The difference weight, or a pair `(low, high)` to draw it from in each generation.
        CR: The crossover rate.
        strategy: "base/pairs/crossover". The base is "rand", "best", "current-to-best"
            (`x + F (best - x)`) or "current-to-pbest"; 1 or 2 differences are added; the
            crossover is "bin" or "exp", which takes one cyclic run of genes.
        p: The share of the population that "current-to-pbest" draws its leader from.

    Example:
        >>> result = ep.minimize(lambda x: x @ x, ep.Box(-2, 5, shape=5), ep.DE(), generations=300)
        >>> bool(result.fun < 1e-6)
        True

    Reference: Storn and Price (1997), Journal of Global Optimization 11, 341-359.
    """

    pop_size: int | None = static(None)
    F: Number | tuple[Number, Number] = (0.5, 0.9)
    CR: Number = 0.9
    strategy: str = static("rand/1/bin")
    p: Number = 0.1
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strategy.count("/") == 1:
            self._set(strategy=self.strategy + "/bin")
        checks.option(self, "strategy", self.strategy, _STRATEGIES)
        checks.count(self, "pop_size", self.pop_size, self._others + 1, optional=True)
        if isinstance(self.F, tuple | list):
            checks.option(self, "the length of a range for F", len(self.F), (2,))
            self._set(F=tuple(self.F))
        for weight in self.F if isinstance(self.F, tuple) else [self.F]:
            checks.number(self, "F", weight, 0, 2)
        checks.probability(self, "CR", self.CR)
        checks.probability(self, "p", self.p)

    @property
    def _others(self) -> int:
        base, pairs, _ = self.strategy.split("/")
        return 2 * int(pairs) + (base == "rand")

    def batch_size(self, space: Space) -> int:
        return self.pop_size or min(max(5 * space.size, 20), 200)

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> DEMemory:
        return DEMemory(points, fitness)

    def origins(self, memory: DEMemory, points: Array) -> Array:
        return memory.population

    def evolve(
        self, key: Array, space: Space, memory: DEMemory, points: Array, fitness: Fitness
    ) -> tuple[DEMemory, Array]:
        memory = select(fitness.no_worse_than(memory.fitness), DEMemory(points, fitness), memory)
        mutant_key, mask_key = random.split(key)
        mask = binomial_mask if self.strategy.endswith("bin") else exponential_mask
        mutants = self._mutants(mutant_key, memory)
        return memory, jnp.where(mask(mask_key, self.CR, points), mutants, memory.population)

    def _mutants(self, key: Array, memory: DEMemory) -> Array:
        index_key, weight_key, leader_key = random.split(key, 3)
        parents, count = memory.population, len(memory.population)
        weight = self.F
        if isinstance(weight, tuple):
            low, high = weight
            weight = low + (high - low) * random.uniform(weight_key, (), parents.dtype)
        members = jnp.arange(count, dtype=jnp.int32)
        others = [
            rows(parents, i) for i in random.distinct(index_key, [members], [count] * self._others)
        ]
        base = self.strategy.split("/")[0]
        if base == "rand":
            mutants = others.pop()
        elif base == "current-to-pbest":
            leaders = jnp.maximum(jnp.round(self.p * count), 1).astype(jnp.int32)
            chosen = rows(memory.fitness.order(), random.integers(leader_key, (count,), leaders))
            mutants = rows(parents, chosen)
        else:
            mutants = rows(parents, memory.fitness.top(1))
        if base.startswith("current"):
            mutants = parents + weight * (mutants - parents)
        for first, second in zip(others[::2], others[1::2], strict=True):
            mutants = mutants + weight * (first - second)
        return mutants
