"""MOEA/D."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.pareto import breeding
from evojax_pop.algorithms.pareto import directions as reference
from evojax_pop.algorithms.pareto.base import ParetoAlgorithm, ParetoMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators import crossover
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static

_LEAST_WEIGHT, _PENALTY, _END_RATE, _ALIKE = 1e-4, 5.0, 1e-3, 30
_FAR = 100  # usual gaps, beyond which a value counts as a penalty and sets no scale


class Extent(Struct):
    """What MOEA/D knows of the front's range, from the points with the least violation."""

    ideal: Array
    ends: Array  # the values of the point that is best in each objective
    tier: Array


class MOEAD(ParetoAlgorithm):
    """Splits the front into one problem for each member, which neighboring problems help to solve.

        g_i(x)   = max_j f_j(x) / d_ij, for the direction d_i and values measured from the best ones
        child    = mutation(crossover(two members of a problem's neighborhood))
        member_i <- whichever has the least violation, and then the least g_i, of itself and the
                    children of the neighborhoods that it belongs to

    While the objectives' ranges lie within a factor of 30, the values keep their units, as in the
    paper. Otherwise each is scaled to its range. The problems take turns to breed, `offspring` of
    them in each step. The other arguments are those of `NSGA2`, and the default crossover is
    `SBX(eta=20)`.

    Args:
        directions: How many evenly spread directions there are, or your own as the rows of a
            table. By default there are `pop_size`. Members share directions if there are fewer,
            and take an even sample of them if there are more.
        neighbors: The size of a neighborhood.
        local_rate: The probability that parents come from the neighborhood, not from anywhere.
        decomposition: "tchebycheff" is the `g` above. "pbi" is the length along the direction plus
            five times the distance from it. The default is "pbi" for more than two objectives.

    Example:
        >>> f = lambda x: (x**2, (x - 2) ** 2)
        >>> front = ep.pareto(f, ep.Box(-5, 5), ep.MOEAD(40), generations=30)
        >>> round(float(front.best()), 1)
        1.0

    Reference: Zhang and Li (2007), MOEA/D: A Multiobjective Evolutionary Algorithm Based on
    Decomposition.
    """

    crossover_rate: Number = 1.0
    directions: Any = static(None, kw_only=True)
    neighbors: int = static(20, kw_only=True)
    local_rate: Number = dataclasses.field(default=0.9, kw_only=True)
    decomposition: str | None = static(None, kw_only=True)

    _usual_sbx: ClassVar[Any] = crossover.SBX(eta=20.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(directions=reference.checked(self, self.directions))
        checks.count(self, "neighbors", self.neighbors, 2)
        checks.probability(self, "local_rate", self.local_rate)
        checks.option(self, "decomposition", self.decomposition, (None, "tchebycheff", "pbi"))

    def _problems(self, fitness: Fitness) -> tuple[np.ndarray, Array]:
        """Each member's direction and neighborhood."""
        lines = reference.resolved(self, self.directions, trade_offs.objectives(fitness).shape[1])
        if len(lines) > self.pop_size and not isinstance(self.directions, tuple):
            lines = reference.spread(self.pop_size, lines.shape[1])
        lines = lines[np.linspace(0, len(lines) - 1, self.pop_size).round().astype(int)]
        count = min(self.neighbors, self.pop_size)
        return lines, jnp.asarray(_neighborhoods(tuple(map(tuple, lines.tolist())), count))

    def _breeders(self, memory: ParetoMemory) -> Array:
        """The problems whose turn it is. Those of one batch lie far apart."""
        count, size = len(memory.parents), self.pop_size
        return (
            jnp.asarray(np.arange(count) * size // count, jnp.int32) + memory.batches % size
        ) % size

    def _first_own(self, space: Space, memory: ParetoMemory) -> Extent:
        self._problems(memory.fitness)  # to refuse them at once
        values = trade_offs.objectives(memory.fitness)[0]
        ends = jnp.tile(values[None], (len(values), 1))
        return Extent(values, ends, trade_offs.tiers(memory.fitness)[0])

    def _costs(self, points: Array, lines: Array) -> Array:
        if self.decomposition == "tchebycheff" or (not self.decomposition and lines.shape[-1] == 2):
            return (points / jnp.maximum(lines, _LEAST_WEIGHT)).max(axis=-1)
        units = lines / jnp.linalg.norm(lines, axis=-1, keepdims=True)
        length = (points * units).sum(axis=-1, keepdims=True)
        return length[..., 0] + _PENALTY * jnp.linalg.norm(points - length * units, axis=-1)

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Extent]:
        count, size = len(memory.parents), self.pop_size
        lines, neighborhoods = self._problems(both)
        tiers, (extent, nadir) = trade_offs.tiers(both), _measured(memory.own, both, count)
        points = trade_offs.scaled(trade_offs.objectives(both), extent.ideal, nadir)

        members = jnp.arange(size, dtype=jnp.int32)
        reached = rows(neighborhoods, self._breeders(memory))
        problems = jnp.concatenate([reached.ravel(), members])
        children = jnp.repeat(jnp.arange(count, dtype=jnp.int32), reached.shape[1])
        claimants = jnp.concatenate([children, count + members])
        costs = self._costs(
            rows(points, claimants), rows(jnp.asarray(lines, points.dtype), problems)
        )
        least = lambda scores: jax.ops.segment_min(scores, problems, size)
        own_tiers = rows(tiers, claimants)
        costs = jnp.where(own_tiers == rows(least(own_tiers), problems), costs, jnp.inf)
        winners = least(jnp.where(costs == rows(least(costs), problems), claimants, count + size))
        # The first points take a place each, or a few lucky ones would fill the whole population.
        founders = members - jnp.minimum(memory.batches, size) * count
        is_founding = memory.batches < -(-size // count)
        is_new = (founders >= 0) & (founders < count)
        return jnp.where(is_founding, jnp.where(is_new, founders, count + members), winners), extent

    def _bred(self, key: Array, space: Space, memory: ParetoMemory) -> tuple[ParetoMemory, Array]:
        near_key, far_key, local_key, breeding_key = random.split(key, 4)
        reached = rows(self._problems(memory.fitness)[1], self._breeders(memory))
        count, width = reached.shape
        near = jnp.take_along_axis(reached, breeding.two_of(near_key, count, width).T, axis=1).T
        is_local = random.bernoulli(local_key, self.local_rate, (1, count))
        pairs = jnp.where(is_local, near, breeding.two_of(far_key, count, self.pop_size))
        children = self._children(breeding_key, space, memory.population, pairs)
        return memory.replace(parents=pairs[0]), children


@functools.lru_cache(maxsize=1)  # a run asks several times, and a huge population takes seconds
def _neighborhoods(lines: tuple[tuple[float, ...], ...], count: int) -> np.ndarray:
    return reference.neighbors(np.array(lines), count)


def _measured(extent: Extent, both: Fitness, children: int) -> tuple[Extent, Array]:
    """The new extent, and the values that are scaled to 1.

    Scaling feeds back: a part of the front that the members lose is no longer looked for. So the
    ranges include the ends that were once found, and like ranges share one scale.
    """
    tier, (contends, contending) = trade_offs.tiers(both).min(), trade_offs.contenders(both)
    remembered = lambda old: jnp.where(tier == extent.tier, old, jnp.inf)
    ideal = jnp.minimum(remembered(extent.ideal), contending.min(axis=0))
    known = jnp.concatenate([remembered(extent.ends), contending])
    low, gaps = trade_offs.usual_gaps(known)
    is_penalty = ((known - low[None] > _FAR * gaps[None]) & (gaps[None] > 0)).any(axis=1)
    known = jnp.where((is_penalty & ~is_penalty.all())[:, None], jnp.inf, known)
    ends = known[trade_offs.blurred(known, low, gaps, _END_RATE).argmin(axis=0)]
    is_member = contends & ((jnp.arange(len(both)) >= children) | ~contends[children:].any())
    is_member &= ~is_penalty[len(extent.ends) :]
    worst = jnp.max(contending, axis=0, where=is_member[:, None], initial=-jnp.inf)
    nadir = jnp.maximum(worst, ends.max(axis=0))
    ranges = jnp.where(contends.any(), nadir, 0) - jnp.where(contends.any(), ideal, 0)
    are_alike = ranges.max() / _ALIKE < ranges.min()
    return Extent(ideal, ends, tier), jnp.where(are_alike, ideal + ranges.max(), nadir)
