"""Differential evolution that learns F and CR from their successes."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.differential.de import binomial_mask
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.base import best_claims
from evojax_pop.support import checks, jax_settings
from evojax_pop.support.structs import Number, Struct, static

LEAST_SIZE = 4


class SHADEMemory(Struct):
    population: Array  # sorted, best first, at the end of each generation
    fitness: Fitness
    size: Array
    archive: Array
    archived: Array
    history: Array  # rows of (F, CR)
    next_entry: Array
    settings: Array  # each pending trial's (F, CR)
    cursor: Array  # the parent of the first pending trial
    successes: Array  # this generation's sums of gain * (1, F, CR, F^2, CR^2)
    steps: Array


class SHADE(Algorithm):
    """Success-history based adaptive differential evolution.

        F ~ Cauchy(M_F[r], 0.1) above 0 and cut at 1;  CR ~ N(M_CR[r], 0.1) cut to [0, 1]
        mutant = x + F (pbest - x) + F (a - b), with b from the population or the archive

    r is a random entry of the history, and pbest is among the best p N with p uniform on
    [2 / N, 0.2]. Beaten parents enter the archive. After each generation one entry becomes the
    Lehmer mean of the successful F and the mean of their CR, weighted by their gains.

    Args:
        pop_size: By default 10 n, between 20 and 100.
        history_size: The number of entries; by default `pop_size`.
        archive_rate: The archive's size, as a multiple of the population's.

    Example:
        >>> problem = ep.problems.rastrigin(5)
        >>> bool(ep.minimize(problem, problem.space, ep.SHADE(), max_evals=30_000).fun < 1e-3)
        True

    Reference: Tanabe and Fukunaga (2013), Success-History Based Parameter Adaptation for
    Differential Evolution.
    """

    pop_size: int | None = static(None)
    history_size: int | None = static(None)
    archive_rate: float = static(1.0)
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, LEAST_SIZE, optional=True)
        checks.count(self, "history_size", self.history_size, optional=True)
        checks.number(self, "archive_rate", self.archive_rate, 0)

    def population_size(self, space: Space) -> int:
        return self.pop_size or min(max(10 * space.size, 20), 100)

    def batch_size(self, space: Space) -> int:
        return self.population_size(space)

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> SHADEMemory:
        count, zero = len(points), jnp.zeros((), jnp.int32)
        return SHADEMemory(
            population=points,
            fitness=fitness,
            size=zero + count,
            archive=jnp.zeros((max(round(self.archive_rate * count), 1), space.size), space.dtype),
            archived=zero,
            history=jnp.full((self.history_size or count, 2), 0.5, space.dtype),
            next_entry=zero,
            settings=jnp.zeros((self.batch_size(space), 2), space.dtype),
            cursor=zero,
            successes=jnp.zeros(5, fitness.value.dtype),
            steps=zero + count // self.batch_size(space) - 1,
        )

    def _parents(self, memory: SHADEMemory) -> Array:
        return (memory.cursor + jnp.arange(len(memory.settings), dtype=jnp.int32)) % memory.size

    def origins(self, memory: SHADEMemory, points: Array) -> Array:
        return rows(memory.population, self._parents(memory))

    def evolve(
        self, key: Array, space: Space, memory: SHADEMemory, points: Array, fitness: Fitness
    ) -> tuple[SHADEMemory, Array]:
        archive_key, trial_key = random.split(key)
        is_first = memory.settings[0, 0] == 0  # F is 0 only before the first trial
        memory = self._select(archive_key, memory, points, fitness)
        if len(points) == len(memory.population):
            memory = self._end_generation(space, memory)
        else:
            is_over = is_first | (memory.cursor >= memory.size)
            memory = rarely(is_over, lambda old: self._end_generation(space, old), memory)
        return self._trials(trial_key, memory)

    def _capacity(self, size: Array) -> Array:
        return jnp.round(self.archive_rate * size).astype(jnp.int32)

    def _select(
        self, key: Array, memory: SHADEMemory, points: Array, fitness: Fitness
    ) -> SHADEMemory:
        slots, total = self._parents(memory), len(memory.population)
        old = memory.fitness.take(slots)
        replaces = fitness.no_worse_than(old) & self._may_replace(slots, fitness, total)
        succeeds = fitness.better_than(old) & ~jax_settings.is_missing(old.value)
        gain = old.value - fitness.value
        if old.violation is not None and fitness.violation is not None:
            gain = jnp.where(
                old.violation > fitness.violation, old.violation - fitness.violation, gain
            )
        largest = math.sqrt(jnp.finfo(gain.dtype).max)
        gain = jnp.where(succeeds, jnp.minimum(gain, largest), 0)
        terms = [jnp.ones_like(memory.settings[:, :1]), memory.settings, memory.settings**2]

        # Beaten parents fill the archive, and then overwrite random entries.
        capacity, is_beaten = self._capacity(memory.size), succeeds & replaces
        free = memory.archived + jnp.cumsum(is_beaten, dtype=jnp.int32) - 1
        entries = jnp.where(
            free < capacity, free, random.integers(key, free.shape, jnp.maximum(capacity, 1))
        )
        # Of two parents for one entry only the later is written, so that the result is defined.
        writers = jnp.where(is_beaten, jnp.arange(len(points), dtype=jnp.int32), -1)
        last = jnp.full(len(memory.archive), -1, jnp.int32).at[entries].max(writers, mode="drop")
        entries = jnp.where(is_beaten & (last[entries] == writers), entries, len(memory.archive))
        beaten, slots = rows(memory.population, slots), jnp.where(replaces, slots, total)
        return memory.replace(
            population=memory.population.at[slots].set(points, mode="drop"),
            fitness=memory.fitness.put(slots, fitness),
            archive=memory.archive.at[entries].set(beaten, mode="drop"),
            archived=jnp.minimum(free[-1] + 1, capacity),
            successes=memory.successes + (gain[:, None] * jnp.hstack(terms)).sum(axis=0),
            cursor=memory.cursor + len(points),
            steps=memory.steps + 1,
        )

    def _end_generation(self, space: Space, memory: SHADEMemory) -> SHADEMemory:
        gain, f, cr, f_squared, cr_squared = memory.successes
        old = memory.history[memory.next_entry]
        entry = jnp.stack([f_squared / f, self._mean_cr(old[1], gain, cr, cr_squared)])
        entry = jnp.where(f > 0, entry.astype(space.dtype), old)
        order, size = memory.fitness.order(), self._next_size(space, memory)
        fitness = memory.fitness.take(order)
        return memory.replace(
            population=rows(memory.population, order),
            fitness=select(jnp.arange(len(order)) < size, fitness, fitness.unevaluated(len(order))),
            size=size,
            archived=jnp.minimum(memory.archived, self._capacity(size)),
            history=memory.history.at[memory.next_entry].set(entry),
            next_entry=(memory.next_entry + (f > 0)) % len(memory.history),
            cursor=jnp.zeros_like(memory.cursor),
            successes=jnp.zeros_like(memory.successes),
        )

    def _may_replace(self, slots: Array, fitness: Fitness, total: int) -> Any:
        return True

    def _mean_cr(self, old: Array, gain: Array, cr: Array, cr_squared: Array) -> Array:
        return cr / gain

    def _next_size(self, space: Space, memory: SHADEMemory) -> Array:
        return memory.size

    def _leader_share(self, key: Array, count: int, size: Array) -> Any:
        return 2 / size + (0.2 - 2 / size) * random.uniform(key, (count,))

    def _trials(self, key: Array, memory: SHADEMemory) -> tuple[SHADEMemory, Array]:
        entry_key, f_key, cr_key, share_key, leader_key, pair_key, mask_key = random.split(key, 7)
        own, population = self._parents(memory), memory.population
        count, dtype = len(own), population.dtype
        mean_f, mean_cr = rows(
            memory.history, random.integers(entry_key, (count,), len(memory.history))
        ).T
        # Inverting the distribution function above 0 is the same as drawing again until F > 0.
        lowest = jnp.arctan(-mean_f / 0.1)
        angle = lowest + (math.pi / 2 - 1e-6 - lowest) * random.uniform(f_key, (count,), dtype)
        f = jnp.clip(mean_f + 0.1 * jnp.tan(angle), 1e-6, 1)[:, None]
        cr = jnp.clip(mean_cr + 0.1 * random.normal(cr_key, (count,), dtype), 0, 1)[:, None]

        share = self._leader_share(share_key, count, memory.size)
        leaders = jnp.maximum(jnp.round(share * memory.size).astype(jnp.int32), 2)
        leader = rows(population, random.integers(leader_key, (count,), leaders))
        a, b = random.distinct(pair_key, [own], [memory.size, memory.size + memory.archived])
        from_archive = rows(memory.archive, jnp.maximum(b - memory.size, 0))
        second = select(b < memory.size, rows(population, b % memory.size), from_archive)
        parents = rows(population, own)
        mutants = parents + f * (leader - parents + rows(population, a) - second)
        trials = jnp.where(binomial_mask(mask_key, cr, parents), mutants, parents)
        return memory.replace(settings=jnp.hstack([f, cr])), trials

    def center(self, space: Space, search: Search) -> Array:
        memory = search.memory
        is_alive = jnp.arange(len(memory.population)) < memory.size
        return memory.population.mean(axis=0, where=is_alive[:, None])


_TERMINAL = -1.0  # a history entry that gives CR = 0 from then on


class LSHADE(SHADE):
    """SHADE whose population shrinks linearly to 4 over the budget.

        N = round(pop_size + (4 - pop_size) nfev / max_evals)

    CR is averaged by the Lehmer mean too, and an entry whose successes all had CR = 0 stays 0.
    Shapes cannot shrink, so one step evaluates `batch` trials and a generation spans several
    steps; a trial replaces its parent at the end of its step. No evaluation is padding. In
    `population`, the rows that were dropped have the value NaN.

    Args:
        pop_size: The first size; by default 18 n.
        history_size: The number of entries in the history.
        archive_rate: The archive's size, as a multiple of the population's.
        p: The share of the population that pbest is drawn from.
        max_evals: The budget to plan for. By default that of `minimize`, or else 10,000 n.
        batch: The trials in a step; by default about 8 to 18, and a divisor of `pop_size`.

    Example:
        >>> problem = ep.problems.rastrigin(5)
        >>> bool(ep.minimize(problem, problem.space, ep.LSHADE(), max_evals=50_000).fun < 1e-3)
        True

    Reference: Tanabe and Fukunaga (2014), Improving the Search Performance of SHADE Using Linear
    Population Size Reduction.
    """

    history_size: int | None = static(6)
    archive_rate: float = static(2.6)
    p: Number = 0.11
    max_evals: Number | None = None
    batch: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability(self, "p", self.p)
        checks.count(self, "batch", self.batch, optional=True)
        if self.max_evals is not None:
            checks.positive(self, "max_evals", self.max_evals)

    def with_budget(self, max_evals: Any) -> Self:
        return self if self.max_evals is not None else self.replace(max_evals=float(max_evals))

    def population_size(self, space: Space) -> int:
        return max(self.pop_size or 18 * space.size, self.batch or 0)

    def batch_size(self, space: Space) -> int:
        size = self.population_size(space)
        return self.batch or next((count for count in range(8, size) if size % count == 0), size)

    def _may_replace(self, slots: Array, fitness: Fitness, total: int) -> Any:
        return best_claims(slots, fitness, total)  # a batch may outnumber the population

    def _mean_cr(self, old: Array, gain: Array, cr: Array, cr_squared: Array) -> Array:
        return jnp.where((old == _TERMINAL) | (cr == 0), _TERMINAL, cr_squared / cr)

    def _next_size(self, space: Space, memory: SHADEMemory) -> Array:
        budget = 1e4 * space.size if self.max_evals is None else self.max_evals
        spent = jnp.minimum(memory.steps.astype(space.dtype) * len(memory.settings) / budget, 1)
        first = len(memory.population)
        return jnp.minimum(
            jnp.round(first + (LEAST_SIZE - first) * spent).astype(jnp.int32), memory.size
        )

    def _leader_share(self, key: Array, count: int, size: Array) -> Any:
        return self.p
