"""Cuckoo search."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.kernels import draws
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.replacement import Brood
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


class CuckooMemory(Struct):
    population: Array
    fitness: Fitness
    sources: Array  # the nest that each candidate flew from
    targets: Array  # and the nest that it lands in


def levy(key: Array, shape: tuple[int, ...], index: Number, dtype: jnp.dtype) -> Array:
    """Mantegna's approximation of a Levy-stable law: `u / |v|^(1 / index)` for normal u, v."""
    index = jnp.asarray(index, dtype)
    log_ratio = gammaln(1 + index) - gammaln((1 + index) / 2) - (index - 1) / 2 * math.log(2)
    variance = jnp.exp(log_ratio) * jnp.sin(math.pi * index / 2) / index
    u, v = (draws.normal(part, shape, dtype) for part in draws.split(key))
    return u * jnp.exp(jnp.log(variance / jnp.abs(v)) / index)


class Cuckoo(Algorithm):
    """Cuckoo search, with all flights of a generation at once.

        egg = x + step_size L (a - b), with heavy-tailed L in each coordinate and random nests a, b

    A share of the nests lays an egg, which replaces a random nest when it is better. The worst
    share is abandoned for flights from the survivors. Of two eggs in one nest the better stays.
    The difference of nests makes flights shrink as the population closes in.

    Args:
        pop_size: The number of nests; by default 50.
        step_size: The factor on each flight.
        abandon: The share of nests that is abandoned in each generation.
        laying: The share that lays an egg. By default it is the rest, so that a generation
            evaluates `pop_size` points.
        flight: "levy" or "cauchy".
        index: The Levy exponent, above 0 and below 2.

    Example:
        >>> problem = ep.problems.egg_crate()
        >>> bool(ep.minimize(problem, problem.space, ep.Cuckoo(), max_evals=20_000).fun < 1e-3)
        True

    Reference: Yang and Deb (2009), Cuckoo Search via Levy Flights, arXiv:1003.1594.
    """

    pop_size: int | None = static(None)
    step_size: Number = 0.5
    abandon: float = static(0.25)
    laying: float | None = static(None)
    flight: str = static("levy")
    index: Number = 1.5
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.positive(self, "step_size", self.step_size)
        checks.probability(self, "abandon", self.abandon)
        if self.laying is not None:
            checks.number(self, "laying", self.laying, 0, 1, exclusive=True)
        checks.option(self, "flight", self.flight, ("levy", "cauchy"))
        checks.number(self, "index", self.index, 0, 1.999, exclusive=True)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The numbers of nests, of eggs and of abandoned nests."""
        nests = self.pop_size or 50
        abandoned = min(round(self.abandon * nests), nests - 1)
        eggs = nests - abandoned if self.laying is None else max(round(self.laying * nests), 1)
        return nests, eggs, abandoned

    def batch_size(self, space: Space) -> int:
        return sum(self._counts[1:])

    def population_size(self, space: Space) -> int:
        return max(self._counts[0], self.batch_size(space))

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> CuckooMemory:
        nests = self._counts[0]
        own = jnp.arange(self.batch_size(space), dtype=jnp.int32) % nests
        return CuckooMemory(points[:nests], fitness[:nests], own, own)

    def origins(self, memory: CuckooMemory, points: Array) -> Array:
        return rows(memory.population, memory.sources)

    def evolve(
        self, key: Array, space: Space, memory: CuckooMemory, points: Array, fitness: Fitness
    ) -> tuple[CuckooMemory, Array]:
        layer_key, survivor_key, target_key, pair_key, flight_key = draws.split(key, 5)
        count, eggs, abandoned = self._counts
        # An abandoned nest counts as empty, so whatever lands there is better.
        vacated = memory.fitness.put(memory.targets[eggs:], fitness.unevaluated(abandoned))
        brood = Brood(memory.population, vacated, points, fitness)
        nests, fitness = brood.challenge(memory.targets, only_if_better=True)

        order, kept = fitness.order(), count - abandoned
        layers = draws.permutation(layer_key, (count,))[:eggs]
        survivors = rows(order, draws.integers(survivor_key, (abandoned,), kept))
        sources = jnp.concatenate([layers, survivors])
        targets = jnp.concatenate([draws.integers(target_key, (eggs,), count), order[kept:]])
        first = draws.integers(draws.split(pair_key)[0], sources.shape, count)
        (second,) = draws.distinct(draws.split(pair_key)[1], [first], [count])
        reach = jnp.abs(rows(nests, first) - rows(nests, second))
        reach = jnp.maximum(reach, along(space.geometry.min_step, reach))
        if self.flight == "levy":
            lengths = levy(flight_key, points.shape, self.index, space.dtype)
        else:
            lengths = draws.cauchy(flight_key, points.shape, space.dtype)
        memory = CuckooMemory(nests, fitness, sources, targets)
        return memory, rows(nests, sources) + self.step_size * lengths * reach
