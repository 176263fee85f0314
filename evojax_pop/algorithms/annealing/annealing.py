"""Simulated annealing that finds its own temperatures and moves."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.annealing import cooling
from evojax_pop.algorithms.annealing.cooling import Price
from evojax_pop.algorithms.annealing.moves import Layout, Moves, Preferences, move_gains
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static

_MOST_PAIRED = 32  # rows


def team_leaders(scores: Array, chains: Array) -> Array:
    """For each row, the one with the least score among the neighbors that share its chain."""
    count = len(scores)
    row = jnp.arange(count, dtype=jnp.int32)
    team = (row.astype(jnp.float32) * (chains.astype(jnp.float32) / count) + 1e-4).astype(jnp.int32)
    if count <= _MOST_PAIRED:
        of_team = jnp.where(team[:, None] == team[None], scores[None], jnp.inf)
        return jnp.argmin(of_team, axis=1).astype(jnp.int32)
    least = rows(jnp.full_like(scores, jnp.inf).at[team].min(scores), team)
    return rows(
        jnp.full_like(row, count).at[team].min(jnp.where(scores == least, row, count)), team
    )


def combined(origin: Array, points: Array, scores: Array, joins: Array) -> tuple[Array, Array]:
    """`origin` with the moves to all `points` that join and overlap no better one; and their count.

    A move in an order only rearranges the places that it changes, so the result is an order too.
    """
    is_changed = (points != origin[None]) & joins[:, None]
    owners = jnp.argmin(jnp.where(is_changed, scores[:, None], jnp.inf), axis=0)
    is_owner = owners[None] == jnp.arange(len(points), dtype=owners.dtype)[:, None]
    is_whole = joins & (is_owner | ~is_changed).all(axis=1)
    is_taken = is_changed & is_whole[:, None]
    taken = jnp.where(is_taken, points, 0).sum(axis=0, dtype=points.dtype)
    return jnp.where(is_taken.any(axis=0), taken, origin), is_whole.sum()


_NO_MOVE = -1  # the family of a candidate that no single move led to


class AnnealingMemory(Struct):
    population: Array  # the point of each row's chain
    fitness: Fitness
    families: Array  # of the moves to the candidates
    cursors: Array
    preferences: Preferences
    temperature: Array
    price: Price
    record_genome: Array
    record: Fitness
    is_frozen: Array
    steps: Array


class Annealing(Algorithm):
    """Simulated annealing for permutations, bits, integers and choices, also beside reals.

        A move that raises the value by d is taken with probability exp(-d / T).

    It needs no temperatures. It steers T so that ever fewer moves go uphill, from a start that the
    budget affords, and so the objective's units do not matter. It learns which moves pay, and at
    what distance: reversing a stretch of an order, swapping two items or moving some; flipping a
    bit or a run of them, or exchanging two; changing a choice; stepping an integer or a real.

    Each of the `pop_size` rows tries one move in a step. With a long budget they are so many
    chains, and the better ones take the place of their neighbors as they cool. With a short one,
    rows share a chain and take the best of their moves, and then all that gain and do not overlap.
    With constraints, chains pay a price for their violation, and keep crossing the border.

    Args:
        pop_size: The points in a step; by default 8.
        max_evals: The budget to cool over; by default that of `minimize`. Without one, and beyond
            it, it heats and cools in rounds that double in length.

    Example:
        >>> towns = jnp.exp(2j * jnp.pi * jnp.arange(20) / 20)
        >>> length = lambda order: jnp.abs(towns[order] - towns[jnp.roll(order, 1)]).sum()
        >>> result = ep.minimize(length, ep.Permutation(20), ep.Annealing(), max_evals=5000)
        >>> round(float(result.fun), 2)
        6.26

    Reference: Kirkpatrick, Gelatt and Vecchi (1983), Optimization by Simulated Annealing.
    """

    pop_size: int | None = static(None)
    max_evals: Number | None = None

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, optional=True)
        if self.max_evals is not None:
            checks.positive(self, "max_evals", self.max_evals)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 8

    def with_budget(self, max_evals: Number) -> Self:
        is_given = self.max_evals is not None and self.default is None
        return self if is_given else self.replace(max_evals=1.0 * max_evals)

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> AnnealingMemory:
        moves, zero = Moves(Layout(space)), jnp.zeros((), fitness.value.dtype)
        return AnnealingMemory(
            population=points,
            fitness=fitness,
            families=jnp.full(len(points), _NO_MOVE, jnp.int32),
            cursors=moves.first_cursors(key),
            preferences=Preferences.first(moves),
            temperature=zero,
            price=Price(zero, zero),
            record_genome=points[0],
            record=fitness.unevaluated(),
            is_frozen=jnp.zeros((), bool),
            steps=jnp.zeros((), jnp.int32),
        )

    def origins(self, memory: AnnealingMemory, points: Array) -> Array:
        return memory.population

    def adopt(
        self, space: Space, memory: AnnealingMemory, points: Array, changed: Array
    ) -> AnnealingMemory:
        return memory.replace(families=jnp.where(changed, _NO_MOVE, memory.families))

    def scatter(self, space: Space, search: Search) -> Array:
        return search.candidates

    def evolve(
        self, key: Array, space: Space, memory: AnnealingMemory, points: Array, fitness: Fitness
    ) -> tuple[AnnealingMemory, Array]:
        luck_key, family_key, move_key = random.split(key, 3)
        moves, count = Moves(Layout(space)), len(points)
        now = cooling.phase(moves, memory.steps, count, self.max_evals)
        memory = _learnt(moves, now, _with_record(memory, points, fitness), fitness)
        memory, combination, is_combined = _moved(luck_key, now, memory, points, fitness)
        families = memory.preferences.drawn(family_key, count)
        settings = moves.layout.read(memory.population)
        settings, cursors = moves.next(move_key, settings, families, memory.cursors)
        is_combined &= jnp.arange(count) == 0
        memory = memory.replace(
            families=jnp.where(is_combined, _NO_MOVE, families),
            cursors=cursors,
            is_frozen=now.is_frozen,
            steps=memory.steps + 1,
        )
        moved = moves.layout.write(settings, points.dtype)
        return memory, select(is_combined, combination[None], moved)


def _with_record(memory: AnnealingMemory, points: Array, fitness: Fitness) -> AnnealingMemory:
    best = fitness.argbest()
    broken = memory.replace(record_genome=points[best], record=fitness[best])
    return select(fitness[best].no_worse_than(memory.record), broken, memory)


def _learnt(
    moves: Moves, now: cooling.Phase, memory: AnnealingMemory, fitness: Fitness
) -> AnnealingMemory:
    """With the price, the temperature and the preferences that the moves to `fitness` suggest."""
    old, family = memory.fitness, jnp.maximum(memory.families, 0)
    counts = (memory.families != _NO_MOVE) & cooling.is_finite(fitness) & cooling.is_finite(old)
    price = memory.price.after(fitness, old, counts, memory.record, now.length)
    changes = jnp.where(counts, price.change(fitness, old), 0)
    rises = jnp.where(rows(jnp.asarray(moves.are_heated), family), jnp.maximum(changes, 0), 0)
    among = rows(jnp.asarray(moves.weights / memory.preferences.shares), family)
    temperature = cooling.steered(memory.temperature, now, moves, rises, among, memory.steps)
    gains = move_gains(changes, cooling.odds(changes, temperature), temperature)
    learnt = memory.preferences.after(moves, memory.families, gains, now.length)
    return memory.replace(price=price, temperature=temperature, preferences=learnt)


def _moved(
    key: Array, now: cooling.Phase, memory: AnnealingMemory, points: Array, fitness: Fitness
) -> tuple[AnnealingMemory, Array, Array]:
    """The memory with the chains' next points; a combination of moves, and whether to try it."""
    old, changes = memory.fitness, memory.price.change(fitness, memory.fitness)
    luck = jnp.log1p(-random.uniform(key, changes.shape, changes.dtype))
    margins = changes + jnp.where(now.is_frozen, 0, memory.temperature) * luck
    is_taken = margins <= 0
    # A move that changes nothing beats staying, so that chains drift across plateaus.
    lead = jnp.where(is_taken, margins - jnp.finfo(changes.dtype).tiny, 0)
    scores = memory.price.change(old, old[old.argbest()][None]) + lead
    # Measured from a placeholder, all values would look alike.
    scores = jnp.where(memory.steps == 0, fitness.scalar(), scores)
    leaders = team_leaders(scores, now.chains)
    population, kept = select(is_taken, (points, fitness), (memory.population, old))
    # The last descent of a round starts at the best point of all.
    returns = now.is_frozen & ~memory.is_frozen
    record = memory.record_genome[None], memory.record[None]
    population, kept = select(returns, record, (rows(population, leaders), kept.take(leaders)))

    joins = is_taken & ((changes < 0) | (jnp.arange(len(points), dtype=jnp.int32) == leaders))
    combination, count = combined(memory.population[0], points, scores, joins)
    is_one_chain = (memory.population == memory.population[:1]).all()
    is_combined = (count > 1) & is_one_chain & ~returns
    return memory.replace(population=population, fitness=kept), combination, is_combined
