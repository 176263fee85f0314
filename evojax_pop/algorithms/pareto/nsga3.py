"""NSGA-III."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.pareto import directions as reference
from evojax_pop.algorithms.pareto.base import ParetoAlgorithm, ParetoMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.kernels import random, sorting
from evojax_pop.kernels.indexing import first_of, in_blocks, placed, rows
from evojax_pop.operators import crossover
from evojax_pop.support.structs import Struct, static

_ON_AN_AXIS = 1e-3  # a value below this share of its range counts as 0


class Scale(Struct):
    """What NSGA-III knows of the front's extent, from the points with the least violation."""

    ideal: Array
    extremes: Array  # the values of the point that is nearest to each axis
    tier: Array


class NSGA3(ParetoAlgorithm):
    """A genetic algorithm that spreads its population along directions; for many objectives.

        children   = mutation(crossover(pair)), from tournaments of two by violation
        values     are scaled so that the front's ideal point is 0 and it meets each axis at 1
        population <- the best fronts of the population and the children; from the last of those,
                      points for the directions that have the fewest so far

    The other arguments are those of `NSGA2`, and the default crossover is `SBX(eta=30)`.

    Args:
        directions: How many evenly spread directions there are, or your own as the rows of a
            table. By default there are `pop_size`, and any number works with any `pop_size`.

    Example:
        >>> f = lambda x: jnp.sum((x[None] - jnp.eye(3)) ** 2, axis=1)
        >>> front = ep.pareto(f, ep.Box(-1, 2, shape=3), ep.NSGA3(45), generations=60)
        >>> bool((front.fun.min(axis=0) < 0.02).all())
        True

    Reference: Deb and Jain (2014), An Evolutionary Many-Objective Optimization Algorithm Using
    Reference-Point-Based Nondominated Sorting Approach.
    """

    directions: Any = static(None, kw_only=True)

    _usual_sbx: ClassVar[Any] = crossover.SBX(eta=30.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(directions=reference.checked(self, self.directions))

    def _first_own(self, space: Any, memory: ParetoMemory) -> Scale:
        values = trade_offs.objectives(memory.fitness)
        reference.resolved(self, self.directions, values.shape[1])  # to refuse them at once
        extremes = jnp.tile(values[:1], (values.shape[1], 1))
        return Scale(values[0], extremes, trade_offs.tiers(memory.fitness)[0])

    def _standing(self, memory: ParetoMemory) -> Array:
        return trade_offs.tiers(memory.fitness)

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Scale]:
        values, ranks = trade_offs.objectives(both), trade_offs.fronts(both)
        is_ahead, is_last = trade_offs.last_front(ranks, self.pop_size)
        scale, nadir = _rescaled(memory.own, both, ranks == 0)
        lines = reference.resolved(self, self.directions, values.shape[1])
        niches, distances = _associated(trade_offs.scaled(values, scale.ideal, nadir), lines)
        turns = _turns(key, niches, distances, is_ahead, is_last, len(lines))
        stays = sorting.ranks(turns) < self.pop_size - is_ahead.sum()
        return first_of(is_ahead | (stays & is_last), self.pop_size), scale


def _rescaled(scale: Scale, fitness: Fitness, leads: Array) -> tuple[Scale, Array]:
    """The new scale, and where the plane through its extremes meets the axes."""
    tier, contending = trade_offs.tiers(fitness).min(), trade_offs.contenders(fitness)[1]
    remembered = lambda old: jnp.where(tier == scale.tier, old, jnp.inf)
    ideal = jnp.minimum(remembered(scale.ideal), contending.min(axis=0))
    worst = jnp.max(contending, axis=0, where=leads[:, None], initial=-jnp.inf)
    known = jnp.concatenate(
        [remembered(scale.extremes), jnp.where(leads[:, None], contending, jnp.inf)]
    )
    unit, identity = trade_offs.scaled(known, ideal, worst), jnp.eye(len(ideal), dtype=ideal.dtype)
    rounded = jnp.where(unit < _ON_AN_AXIS, 0, unit)
    nearest = (rounded[None] * jnp.where(identity > 0, 1, 1e6)[:, None]).max(axis=2).argmin(axis=1)
    corners = unit[nearest]
    is_regular = jnp.abs(jnp.linalg.det(corners)) > 1e-6
    slopes = jnp.linalg.solve(jnp.where(is_regular, corners, identity), jnp.ones_like(ideal))
    is_usable = is_regular & (slopes > 1e-3).all() & jnp.isfinite(worst).all()
    share = 1 / jnp.where(is_usable, slopes, 1)
    low, high = (jnp.where(is_usable, end, 0) for end in (ideal, worst))
    nadir = jnp.where(is_usable, low + share * (high - low), worst)
    return Scale(ideal, known[nearest], tier), nadir


def _associated(points: Array, lines: np.ndarray) -> tuple[Array, Array]:
    """The index of the line that is nearest to each point, and the squared distance from it."""
    units = jnp.asarray(lines / np.linalg.norm(lines, axis=1, keepdims=True), points.dtype)
    if lines.shape[1] == 2:  # the nearest angle can be looked up
        angles = np.arctan2(lines[:, 1], lines[:, 0])
        order = np.argsort(angles)
        borders = jnp.asarray((angles[order][1:] + angles[order][:-1]) / 2, points.dtype)
        found = sorting.places(
            jnp.append(borders, jnp.inf), jnp.arctan2(points[:, 1], points[:, 0])
        )
        niches = rows(jnp.asarray(order, jnp.int32), found)
    else:
        # Points on the unit sphere, since float32 could not tell close lines by their cosines.
        lengths = jnp.maximum(jnp.linalg.norm(points, axis=1, keepdims=True), 1e-30)
        gaps = lambda point: sum(jnp.square(point[j] - units[:, j]) for j in range(len(point)))
        nearest = lambda point: lax.argmin(gaps(point), 0, jnp.int32)
        niches = in_blocks(nearest, points / lengths, len(points), len(lines))
    of_niche = rows(units, niches)
    return niches, jnp.square(
        points - (points * of_niche).sum(axis=1, keepdims=True) * of_niche
    ).sum(axis=1)


def _turns(
    key: Array, niches: Array, distances: Array, is_ahead: Array, is_last: Array, count: int
) -> list[Array]:
    """Keys for the order in which the points of the last front are taken.

    The paper takes one point at a time, for a random one of the emptiest niches: the nearest point
    if the niche is empty, and any point otherwise. So a point's turn is how full its niche is then.
    """
    filled = rows(jax.ops.segment_sum(is_ahead.astype(jnp.int32), niches, count), niches)
    distances = jnp.where(is_last, distances, jnp.inf)
    is_nearest = distances == rows(jax.ops.segment_min(distances, niches, count), niches)
    within, between = (random.bits(key, (2, len(niches))) >> 2).astype(jnp.int32)
    niches = jnp.where(is_last, niches, count)
    order = sorting.order([niches, jnp.where(is_nearest & (filled == 0), -1, within)])
    niche, place = rows(niches, order), jnp.arange(len(niches), dtype=jnp.int32)
    waiting = place - lax.cummax(jnp.where(niche != jnp.roll(niche, 1), place, 0))
    return [jnp.where(is_last, filled + placed(waiting, order), 2 * len(niches)), between]
