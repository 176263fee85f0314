"""A genetic algorithm for bits and permutations that crosses infeasible ground."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.genetic import ga
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.constraint_values import Ranges, value_and_constraints
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import loops, random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.indexing import rows
from evojax_pop.kernels.linalg import finite_spread, inner, matmul
from evojax_pop.operators import crossover
from evojax_pop.support.structs import Struct, static

MOST_EFFECTS = 2**22
_CHAIN = 6  # flips
_MOST_MARKUP = 10  # of the prices in a chain, so that some chains end on feasible ground
_EFFECTS_WEIGHED = 2**15  # for one flip of one child


def learnt(effects: Array, flips: Array, changes: Array) -> Array:
    """The effects, a row for each bit, once these signed `flips` have caused these `changes`.

    Each row of flips shares its error among its bits (Kaczmarz, 1937). For linear functions, the
    effects become exact.
    """
    is_known = jnp.isfinite(changes).all(axis=1, keepdims=True)
    flips = jnp.where(is_known, flips, 0).astype(effects.dtype)
    errors = jnp.where(is_known, changes, 0) - matmul(flips, effects)
    # Rows that flip the same bits must share the work, or together they would overshoot.
    overlaps = jnp.abs(inner(flips, flips)).sum(axis=1, keepdims=True)
    moved = effects + matmul(flips.T, errors / jnp.maximum(overlaps, 1))
    return jnp.where(jnp.isfinite(moved), moved, 0)


def improved(
    key: Array,
    effects: Array,
    prices: Array,
    limits: tuple[Array, Array],
    parents: tuple[Array, Array],
    children: Array,
) -> Array:
    """The children after the best beginning of a chain of flips, as far as `effects` can tell.

    `parents` are their genomes and values. No bit flips twice, so a child keeps what is new in it,
    and a chain may go through worse points (Kernighan and Lin, 1970).
    """
    size, dtype = children.shape[1], effects.dtype
    values = parents[1] + matmul((children - parents[0]).astype(dtype), effects)
    count = min(max(_EFFECTS_WEIGHED // effects.shape[1], 16), size)
    key, price_key = random.split(key)
    factors = _MOST_MARKUP ** random.uniform(price_key, (len(children), 1), dtype)
    chosen = jnp.arange(size) if count == size else random.permutation(key, (size,))[:count]
    bits, effects = children[:, chosen], effects[chosen]
    signs = (1 - 2 * bits).astype(dtype)

    def merit(values: Array) -> Array:
        excesses = values[..., 1:]
        misses = Ranges(excesses, *(jnp.broadcast_to(end, excesses.shape) for end in limits)).misses
        return values[..., 0] + factors * (misses * jnp.broadcast_to(prices, excesses.shape)).sum(
            axis=-1
        )

    def flip(_: Array, carry: Any) -> Any:
        values, flipped, least, best = carry
        merits = merit(values[:, None] + signs[:, :, None] * effects[None])
        merits = jnp.where(flipped | (bits != parents[0][:, chosen]), jnp.inf, merits)
        is_next = jnp.arange(count)[None] == jnp.argmin(merits, axis=1, keepdims=True)
        values, flipped = values + matmul(jnp.where(is_next, signs, 0), effects), flipped | is_next
        found = merits.min(axis=1)
        return values, flipped, *select(found < least, (found, flipped), (least, best))

    none = jnp.zeros(bits.shape, bool)
    best = loops.fori_loop(0, _CHAIN, flip, (values, none, merit(values[:, None])[:, 0], none))[3]
    return children.at[:, chosen].set(bits ^ best.astype(bits.dtype))


_FEASIBLE_SHARE = 0.25  # of the population, which the prices aim for
_RISE, _FALL = 0.15, 0.1  # of the prices' logarithms in a step
_PRICE_RANGE = 30  # of those logarithms
_CROSSOVER_RATE = 0.5

Limits = tuple[Array, Array]


class PricedMemory(Struct):
    population: Array  # sorted, best first
    fitness: Fitness
    values: Array  # of the objective and then each constraint
    parents: Array  # of the candidates
    effects: Array | None
    first_prices: Array  # 0 until known
    markups: Array  # the logarithms of the prices over the first ones
    best: Fitness  # of this run
    waited: Array
    record: Fitness
    record_genome: Array

    @property
    def prices(self) -> Array:
        return self.first_prices * jnp.exp(self.markups)


class PricedGA(Algorithm):
    """Parents and children compete by `value + prices @ misses`, and copies come last.

    While too few members are feasible, the price of each constraint that they miss rises. Otherwise
    all prices fall (Bean and Hadj-Alouane, 1992). So the population keeps crossing the border, and
    an infeasible child survives if its value is worth the miss. A run that stalls starts again,
    either at random or near the record.
    """

    pop_size: int = static()

    space_kinds: ClassVar[tuple[str, ...]] = ("bits", "permutation")

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    @property
    def reads_constraints(self) -> bool:
        return True

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> PricedMemory:
        values, blank = jnp.full_like(value_and_constraints(fitness), jnp.inf), fitness.plain()
        zeros, shape = jnp.zeros_like(values[0, 1:]), (space.size, values.shape[1])
        has_effects = space.kind == "bits" and math.prod(shape) <= MOST_EFFECTS
        return PricedMemory(
            population=points,
            fitness=blank,
            values=values,
            parents=jnp.zeros(len(points), jnp.int32),
            effects=jnp.zeros(shape, values.dtype) if has_effects else None,
            first_prices=zeros,
            markups=zeros,
            best=blank.unevaluated(),
            waited=jnp.zeros((), jnp.int32),
            record=blank.unevaluated(),
            record_genome=points[0],
        )

    def evolve(
        self, key: Array, space: Space, memory: PricedMemory, points: Array, fitness: Fitness
    ) -> tuple[PricedMemory, Array]:
        breeding_key, restart_key = random.split(key)
        limits = Ranges.of(fitness[0])[1:]
        if memory.effects is not None:
            flips = points - rows(memory.population, memory.parents)
            changes = value_and_constraints(fitness) - rows(memory.values, memory.parents)
            memory = memory.replace(effects=learnt(memory.effects, flips, changes))
        memory = _survivors(_with_first_prices(memory, fitness), points, fitness, limits)
        memory = _with_records(_repriced(memory, limits), points, fitness)
        parents, children = _children(breeding_key, space, memory, limits)
        patience = 30 + 20 * space.size // self.pop_size
        restart = lambda both: _restarted(restart_key, space, both[0])
        return rarely(
            memory.waited > patience, restart, (memory.replace(parents=parents), children)
        )


def _misses(values: Array, limits: Limits) -> Array:
    return Ranges(values[:, 1:], limits[0][None], limits[1][None]).misses


def _with_first_prices(memory: PricedMemory, fitness: Fitness) -> PricedMemory:
    values, gains = Ranges.of(fitness).values, finite_spread(fitness.value)
    spreads = finite_spread(values)
    sizes = jnp.where(spreads > 0, spreads, jnp.nan_to_num(jnp.abs(values[0])))
    prices = jnp.where(
        sizes > 0, jnp.where(gains > 0, gains, 1) / jnp.where(sizes > 0, sizes, 1), 0
    )
    return memory.replace(
        first_prices=jnp.where(memory.first_prices > 0, memory.first_prices, prices)
    )


def _survivors(
    memory: PricedMemory, points: Array, fitness: Fitness, limits: Limits
) -> PricedMemory:
    # Children come first, so that they win ties and the population drifts across plateaus.
    genomes = jnp.concatenate([points, memory.population])
    both = fitness.plain().join(memory.fitness)
    values = jnp.concatenate([value_and_constraints(fitness), memory.values])
    merits = both.value + matmul(_misses(values, limits), memory.prices)
    prints, place = random.fingerprints(genomes), jnp.arange(len(genomes))
    is_copy = (prints[:, None] == prints[None]).all(axis=2) & (place[None] < place[:, None])
    is_unusable = ~(merits < jnp.inf)
    assert both.violation is not None
    rank = jnp.where(is_unusable, 2, is_copy.any(axis=1)).astype(merits.dtype)
    kept = Fitness(jnp.where(is_unusable, both.violation, merits), rank).top(len(points))
    return memory.replace(
        population=rows(genomes, kept), fitness=both.take(kept), values=rows(values, kept)
    )


def _repriced(memory: PricedMemory, limits: Limits) -> PricedMemory:
    is_missed, dtype = _misses(memory.values, limits) > 0, memory.markups.dtype
    shares = is_missed.astype(dtype).mean(axis=0)
    is_too_cheap = (~is_missed.any(axis=1)).astype(dtype).mean() < _FEASIBLE_SHARE
    change = jnp.where(is_too_cheap, _RISE * shares / jnp.maximum(shares.max(), 1e-9), -_FALL)
    return memory.replace(markups=jnp.clip(memory.markups + change, -_PRICE_RANGE, _PRICE_RANGE))


def _with_records(memory: PricedMemory, points: Array, fitness: Fitness) -> PricedMemory:
    if fitness.unrelaxed is not None:  # stored with no slack to forgive, as prices need none
        fitness = Fitness(fitness.value, fitness.unrelaxed, fitness.unrelaxed)
    index = fitness.argbest()
    leader = fitness.plain()[index]
    strict = lambda kept: kept if kept.unrelaxed is None else kept.replace(violation=kept.unrelaxed)
    is_gain, is_record = (leader.better_than(strict(kept)) for kept in (memory.best, memory.record))
    return memory.replace(
        best=select(is_gain, leader, memory.best),
        waited=jnp.where(is_gain, 0, memory.waited + 1),
        record=select(is_record, leader, memory.record),
        record_genome=jnp.where(is_record, points[index], memory.record_genome),
    )


def _mutated(key: Array, space: Space, genomes: Array) -> Array:
    mutate = ga.exchanged if space.kind == "bits" else ga.rearranged
    return mutate(key, genomes)


def _children(
    key: Array, space: Space, memory: PricedMemory, limits: Limits
) -> tuple[Array, Array]:
    """The index of each child's first parent, and the children."""
    pick_key, cross_key, plan_key, mutation_key, chain_key = random.split(key, 5)
    count = len(memory.population)
    first, second = random.integers(pick_key, (2, 2, count), count).min(axis=1)
    parents = rows(memory.population, first), rows(memory.population, second)
    cross = crossover.Uniform() if space.kind == "bits" else crossover.Order()
    crosses, rests = random.uniform(plan_key, (2, count))
    children = select(crosses < _CROSSOVER_RATE, cross(cross_key, *parents, space)[0], parents[0])
    is_new = (children != parents[0]).any(axis=1) & (children != parents[1]).any(axis=1)
    children = select(is_new & (rests < 0.5), children, _mutated(mutation_key, space, children))
    if memory.effects is None:
        return first, children
    half = slice(count // 2)  # the others keep the search going where effects mislead
    known = parents[0][half], rows(memory.values, first[half])
    guided = improved(chain_key, memory.effects, memory.prices, limits, known, children[half])
    return first, children.at[half].set(guided)


def _restarted(key: Array, space: Space, memory: PricedMemory) -> tuple[PricedMemory, Array]:
    sample_key, share_key, mask_key = random.split(key, 3)
    count = len(memory.population)
    fresh = space.sample(sample_key, count)
    record = jnp.broadcast_to(memory.record_genome, fresh.shape)
    if space.kind == "bits":
        near = jnp.where(random.bernoulli(mask_key, 0.3, fresh.shape), fresh, record)
    else:
        near = crossover.Order()(mask_key, record, fresh, space)[0]
    memory = memory.replace(
        fitness=memory.fitness.unevaluated(count),
        values=jnp.full_like(memory.values, jnp.inf),
        best=memory.best.unevaluated(),
        waited=0 * memory.waited,
        markups=0 * memory.markups,
    )
    return memory, jnp.where(random.uniform(share_key) < 0.5, near, fresh)
