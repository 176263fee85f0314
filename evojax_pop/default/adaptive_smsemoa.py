"""The default for several objectives."""

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.pareto import breeding
from evojax_pop.algorithms.pareto.base import ParetoAlgorithm, ParetoMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.space import Space, along
from evojax_pop.kernels import dominance, random, sorting
from evojax_pop.kernels.indexing import in_blocks, positions, rows
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Struct

# Infeasible members, which lead a population along its constraints and across gaps in them.
#
# Reference: Ray, Singh, Isaacs and Smith (2009), Infeasibility Driven Evolutionary Algorithm.


def chosen(fitness: Fitness, others: Array, count: int) -> tuple[Array, Array]:
    """The indices of `count` points beside `others`, and the numbers of their fronts.

    Those go first that no feasible one of the others dominates. Half are chosen by the objectives
    alone, and run ahead across gaps. For the rest, the logarithm of the violation is one more
    objective, which keeps them near the border.
    """
    assert fitness.violation is not None
    values, size = trade_offs.objectives(fitness), len(fitness)
    feasible = rows(jnp.where(fitness.violation[:, None] == 0, values, jnp.inf), others)
    is_beaten = lambda point: (feasible <= point[None]).all(axis=1).any()
    is_taken = jnp.zeros(size, bool).at[others].set(True)
    promises = (fitness.violation > 0) & jnp.isfinite(fitness.violation) & ~is_taken
    promises &= ~in_blocks(is_beaten, values, size, feasible.size)
    misses = jnp.log(jnp.where(promises, fitness.violation, 1)).astype(values.dtype)
    values = jnp.where(promises[:, None], values, jnp.inf)
    values = trade_offs.blurred(values, *trade_offs.usual_gaps(values), trade_offs.ROUNDING)
    with_misses = jnp.column_stack([values, jnp.where(promises, misses, jnp.inf)])
    ahead, ahead_ranks = _best(values, is_taken, count // 2)
    near, near_ranks = _best(with_misses, is_taken.at[ahead].set(True), count - len(ahead))
    first = jnp.append(ahead, near)
    return first, jnp.where(rows(promises, first), jnp.append(ahead_ranks, near_ranks), size)


def _best(values: Array, is_taken: Array, count: int) -> tuple[Array, Array]:
    """The indices and fronts of `count` free points, by their fronts and then by their room."""
    ranks = dominance.ranks(values, copies_fall_behind=True)
    room = sorting.float_key(-dominance.crowding(values, ranks))
    first = sorting.order([jnp.where(is_taken, len(values), ranks), room])[:count]
    return first, rows(ranks, first)


# Of the children, by crossover; by differences in all variables, wide or among neighbors; by
# differences in a few variables; and by a step in one. The rest goes to whichever is gaining.
_LEAST_SHARES = (0.4, 0.05, 0.05, 0.05, 0.1)
_LEAST_RATE = 1e-3  # of exchange between objectives; see `trade_offs.blurred`
_ONE_SCOUT_IN = 4  # members, if there are constraints
_DECAY = 0.95  # of the tallies, in each step
_SAMPLED = 8  # members, of which the nearest counts as a neighbor


class Tally(Struct):
    fronts: Array  # of the members
    ways: Array  # by which each candidate was bred
    gains: Array  # for each way
    uses: Array


class AdaptiveSMSEMOA(ParetoAlgorithm):
    """Survival by hypervolume, as in `SMSEMOA`, and five ways to breed reals that compete.

    Crossover and changes of a few variables suit problems whose variables are independent, and
    escape their local fronts. Differential evolution in all variables follows rotated valleys.
    """

    def __repr__(self) -> str:
        return described(self, pop_size=self.pop_size, offspring=self.offspring)

    def _first_own(self, space: Space, memory: ParetoMemory) -> Tally:
        nothing = jnp.zeros(len(_LEAST_SHARES), jnp.float32)
        fronts = jnp.zeros(self.pop_size, jnp.int32)
        return Tally(fronts, jnp.zeros_like(memory.parents), nothing, nothing)

    def _standing(self, memory: ParetoMemory) -> Array:
        return memory.own.fronts

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Tally]:
        spare = 0 if both.violation is None else self.pop_size // _ONE_SCOUT_IN
        kept, fronts = trade_offs.survivors(both, self.pop_size - spare, _LEAST_RATE)
        if spare:
            survivors = chosen(both, kept, spare)
            kept, fronts = jnp.append(kept, survivors[0]), jnp.append(fronts, survivors[1])
        tally, count = memory.own, len(memory.parents)
        was_bred = memory.batches >= -(-self.pop_size // count)
        gains = jnp.where(was_bred, _gains(both, kept, count), 0)
        used = jax.nn.one_hot(tally.ways, len(_LEAST_SHARES), dtype=gains.dtype)
        return kept, tally.replace(
            fronts=fronts,
            gains=_DECAY * tally.gains + (gains[:, None] * used).sum(axis=0),
            uses=_DECAY * tally.uses + used.sum(axis=0),
        )

    def _bred(self, key: Array, space: Space, memory: ParetoMemory) -> tuple[ParetoMemory, Array]:
        if space.is_bits_or_order:
            return super()._bred(key, space, memory)
        way_key, pairing_key, crossing_key, moving_key = random.split(key, 4)
        tally, count = memory.own, len(memory.parents)
        ways = _ways(way_key, tally)
        pairs = breeding.winners(pairing_key, tally.fronts, (2, count))
        children = self._children(crossing_key, space, memory.population, pairs)
        for way, moved in enumerate(_moved(moving_key, space, memory, pairs), 1):
            children = jnp.where(ways[:, None] == way, moved, children)
        return memory.replace(parents=pairs[0], own=tally.replace(ways=ways)), children


def _gains(both: Fitness, kept: Array, count: int) -> Array:
    """Each child's share of the step's progress: how far it is from being dominated by a member."""
    stays = jnp.zeros(len(both), bool).at[kept].set(True)
    contends, values = trade_offs.contenders(both)
    unit = trade_offs.normalized(values, contends & stays)
    lead = lambda child: (unit[count:] - child[None]).max(axis=1).min()
    leads = jnp.clip(in_blocks(lead, unit[:count], count, unit[count:].size), 0, 1)
    gains = jnp.where(stays[:count], 1e-6 + jnp.where(contends[:count], leads, 0), 0)
    return (gains / jnp.maximum(gains.sum(), 1e-6)).astype(jnp.float32)


def _ways(key: Array, tally: Tally) -> Array:
    least = jnp.array(_LEAST_SHARES, jnp.float32)
    rates = (tally.gains + 1e-3) / (tally.uses + 1)
    borders = jnp.cumsum(least + (1 - least.sum()) * rates / rates.sum())[None, :-1]
    luck = random.uniform(key, (len(tally.ways), 1), jnp.float32)
    return (luck > borders).sum(axis=1, dtype=jnp.int32)


def _neighbors(key: Array, fitness: Fitness, own: Array) -> tuple[Array, Array]:
    """Two different members whose values are near those of each of `own`, which may be one."""
    size = len(fitness)
    unit = trade_offs.normalized(trade_offs.objectives(fitness), jnp.isfinite(fitness.value))
    others = (
        own[None, :, None] + 1 + random.integers(key, (2, len(own), _SAMPLED), size - 1)
    ) % size
    gaps = jnp.square(rows(unit, others) - rows(unit, own)[None, :, None]).sum(axis=-1)
    first, second = jnp.take_along_axis(others, gaps.argmin(axis=-1)[..., None], axis=-1)[..., 0]
    return first, jnp.where(first == second, own, second)


def _moved(key: Array, space: Space, memory: ParetoMemory, pairs: Array) -> list[Array]:
    """The children by each way but crossover."""
    far_key, near_key, own_key, place_key, gene_key, step_key, cell_key = random.split(key, 7)
    population, count = memory.population, pairs.shape[1]
    base, mate = rows(population, pairs)
    length, is_own, reach = random.uniform(own_key, (3, count, 1), base.dtype)
    factor = jnp.minimum(2 ** (3.5 * length - 2.5), 1)
    gap = lambda first, second: factor * (rows(population, first) - rows(population, second))
    wide = gap(*breeding.two_of(far_key, count, len(population)))
    near = gap(*_neighbors(near_key, memory.fitness, pairs[0]))
    is_the_one = positions(base) == random.integers(place_key, (count, 1), space.size)
    is_hit = is_the_one | random.bernoulli(gene_key, 1 / space.size, base.shape)
    few = jnp.where(is_hit, jnp.where(is_own < 0.5, base, mate) + wide, base)
    step = along(space.geometry.scale, base) * 10 ** (-0.3 - 2.7 * reach**2)
    step *= jnp.where(is_the_one, random.normal(step_key, base.shape, base.dtype), 0)
    return [base + wide, base + near, few, base + breeding.lengthened(cell_key, step, space)]
