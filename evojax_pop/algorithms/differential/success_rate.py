"""Differential evolution that steers by its rate of success, with a population for its budget."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.differential.de import binomial_mask
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.kernels.indexing import rows
from evojax_pop.support.structs import Number, Struct, static

_MOST_PER_VARIABLE, _MOST_MEMBERS = 20, 600
_HISTORY = 5
_PRESSURE = 3.0  # the best recent member is drawn e^3 times as often as the worst


class Members(Struct):
    points: Array
    fitness: Fitness

    def at(self, index: Array) -> "Members":
        return Members(rows(self.points, index), self.fitness.take(index))

    def with_rows(self, index: Array, new: "Members") -> "Members":
        """An index beyond the end writes nothing."""
        points = self.points.at[index].set(new.points, mode="drop")
        return Members(points, self.fitness.put(index, new.fitness))


class SuccessRateMemory(Struct):
    recent: Members  # the latest successes, in a ring that starts with the oldest
    ranking: Array  # the rows of those, best first
    best: Members  # in order, and then the successes of this generation
    size: Array
    parents: Members  # of the pending trials
    crossed: Array  # the share of each pending trial's genes that are new
    history: Array  # of good such shares
    sums: Array  # this generation's gains times that share, and times its square
    tried: Array  # in this generation
    successes: Array
    rate: Array  # of success, in the generation before
    steps: Array


class SuccessRateDE(Algorithm):
    """L-SRTDE (Stanovov and Semenkin, 2024), in batches of `pop_size` trials.

        mutant = x + F (pbest - x) + F (a - b),  F ~ N(0.4 + 0.25 tanh(5 rate), 0.02)

    x and a are recent successes. b is one of the N best points so far, and pbest one of the best
    0.7 N exp(-7 rate). N starts at 2 n for 100 n evaluations, grows with the root of the budget as
    in ARRDE (Muzakka et al., 2025), and shrinks linearly to one batch.
    """

    max_evals: Number
    pop_size: int = static()
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def _size(self, space: Space, steps: Array) -> Array:
        budget, batch = jnp.asarray(self.max_evals, jnp.float32), self.pop_size
        first = jnp.clip(0.2 * jnp.sqrt(space.size * budget), batch, self._room(space))
        left = jnp.maximum(1 - steps.astype(jnp.float32) * batch / budget, 0)
        return (batch + (first - batch) * left).astype(jnp.int32)

    def _room(self, space: Space) -> int:
        return max(min(_MOST_PER_VARIABLE * space.size, _MOST_MEMBERS), self.pop_size)

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> SuccessRateMemory:
        room, zero = self._room(space), jnp.zeros((), jnp.int32)
        vacant = lambda n: Members(jnp.zeros((n, space.size), space.dtype), fitness.unevaluated(n))
        return SuccessRateMemory(
            recent=vacant(room),
            ranking=jnp.arange(room, dtype=jnp.int32),
            best=vacant(2 * room + self.pop_size),
            size=self._size(space, zero),
            parents=Members(points, fitness.unevaluated(len(points))),
            crossed=jnp.zeros(len(points), jnp.float32),
            history=jnp.ones(_HISTORY, jnp.float32),
            sums=jnp.zeros(2, fitness.value.dtype),
            tried=zero,
            successes=zero,
            rate=jnp.full((), -1, jnp.float32),  # while the first population is evaluated
            steps=zero,
        )

    def origins(self, memory: SuccessRateMemory, points: Array) -> Array:
        return memory.parents.points

    def evolve(
        self, key: Array, space: Space, memory: SuccessRateMemory, points: Array, fitness: Fitness
    ) -> tuple[SuccessRateMemory, Array]:
        memory = _with_successes(memory, Members(points, fitness))
        following = lambda memory: _next_generation(memory, self._size(space, memory.steps))
        return _bred(key, space, in_place(memory.tried >= memory.size, following, memory))


def _with_successes(memory: SuccessRateMemory, trials: Members) -> SuccessRateMemory:
    old, new, nowhere = memory.parents.fitness, trials.fitness, len(memory.best.points)
    succeeds = new.no_worse_than(old) | (memory.rate < 0)
    counts = memory.successes + jnp.cumsum(succeeds, dtype=jnp.int32)
    is_gain = succeeds & jnp.isfinite(old.value) & jnp.isfinite(new.value)
    gains = jnp.abs(jnp.where(is_gain, old.value, 0) - jnp.where(is_gain, new.value, 0))
    gains = jnp.minimum(gains, jnp.sqrt(jnp.finfo(gains.dtype).max))
    crossed = memory.crossed.astype(gains.dtype)
    place = lambda index: jnp.where(succeeds, index, nowhere)
    return memory.replace(
        recent=memory.recent.with_rows(place((counts - 1) % memory.size), trials),
        best=memory.best.with_rows(place(memory.size + counts - 1), trials),
        sums=memory.sums + (gains[None] * jnp.stack([crossed, crossed**2])).sum(axis=1),
        tried=memory.tried + len(succeeds),
        successes=counts[-1],
        steps=memory.steps + 1,
    )


def _first(members: Members, count: Array) -> Fitness:
    """The fitness, without that of the rows from `count` on."""
    room = len(members.points)
    return select(jnp.arange(room) < count, members.fitness, members.fitness.unevaluated(room))


def _next_generation(memory: SuccessRateMemory, size: Array) -> SuccessRateMemory:
    """Both populations lose their worst members, down to `size`."""
    index = jnp.arange(len(memory.ranking), dtype=jnp.int32)
    size = jnp.minimum(size, memory.size)  # a resumed run may have a larger budget
    by_age = jnp.where(index < memory.size, (index + memory.successes) % memory.size, index)
    order = _first(memory.recent, memory.size).take(by_age).order()
    stays = jnp.zeros(len(index), bool).at[order].set(index < size)
    places = jnp.where(stays, jnp.cumsum(stays, dtype=jnp.int32) - 1, len(index))
    best = Members(memory.best.points, _first(memory.best, memory.size + memory.successes))
    total, squares = memory.sums
    mean = (squares / jnp.where(total > 0, total, 1)).astype(jnp.float32)
    oldest = memory.history[0]
    learnt = jnp.append(memory.history[1:], (oldest + mean) / 2)
    rate = memory.successes.astype(jnp.float32) / memory.tried.astype(jnp.float32)
    return memory.replace(
        recent=memory.recent.with_rows(places, memory.recent.at(by_age)),
        ranking=rows(places, order),
        best=best.with_rows(index, best.at(best.fitness.order()[: len(index)])),
        size=size,
        history=jnp.where(total > 0, learnt, memory.history),
        sums=jnp.zeros_like(memory.sums),
        tried=0 * size,
        successes=0 * size,
        rate=jnp.where(memory.rate < 0, 0.5, rate),
    )


def _bred(key: Array, space: Space, memory: SuccessRateMemory) -> tuple[SuccessRateMemory, Array]:
    pick_key, setting_key, mask_key, sample_key = random.split(key, 4)
    count, size = len(memory.crossed), memory.size.astype(jnp.float32)
    own, leader, a, b, entry = random.uniform(pick_key, (5, count), jnp.float32)
    among = lambda share, total: jnp.minimum(share * total, total - 1).astype(jnp.int32)
    leaders = jnp.clip(0.7 * size * jnp.exp(-7 * memory.rate), 2, size)
    rank = -jnp.log1p(a * jnp.expm1(jnp.float32(-_PRESSURE))) / _PRESSURE
    parents, best = memory.recent.at(among(own, size)), memory.best.points
    moves = rows(best, among(leader, leaders)) - parents.points - rows(best, among(b, size))
    moves += rows(memory.recent.points, rows(memory.ranking, among(rank, size)))

    weight, rate = random.normal(setting_key, (2, count), jnp.float32)
    weight = 0.4 + 0.25 * jnp.tanh(5 * memory.rate) + 0.02 * weight
    rate = jnp.clip(rows(memory.history, among(entry, _HISTORY)) + 0.05 * rate, 0, 1)
    is_new = binomial_mask(mask_key, rate[:, None], moves)
    trials = parents.points + jnp.where(is_new, weight.astype(moves.dtype)[:, None] * moves, 0)
    samples = space.sample(sample_key, count)
    parents = select(memory.rate < 0, Members(samples, parents.fitness.unevaluated(count)), parents)
    memory = memory.replace(parents=parents, crossed=is_new.mean(axis=1, dtype=jnp.float32))
    return memory, jnp.where(memory.rate < 0, samples, trials)
