"""The volume that points dominate, and what each of them alone adds to it.

`gains` has a row for each point, with how far it lies below the reference point in each objective.
All are at least 0, and a row of zeros counts as absent. The exact judges also take gains that count
from a `floor` below 0, which keeps the digits of points that lie far from the reference.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.kernels import linalg, loops, random, sorting
from evojax_pop.kernels.indexing import in_blocks, placed, rows


def _descending(column: Array) -> Array:
    return sorting.order([sorting.float_key(-column)])


def _steps(column: Array, floor: float = 0) -> tuple[Array, Array]:
    """The order from the greatest down, and the drop from each to the next or to the `floor`."""
    order = _descending(column)
    ordered = rows(column, order)
    return order, ordered - jnp.append(ordered[1:], floor)


def exact(gains: Array) -> Array:
    """The volume for up to three objectives. For three, the time is quadratic."""
    if gains.shape[1] == 1:
        return gains.max()
    by_x, widths = _steps(gains[:, 0])
    if gains.shape[1] == 2:
        return (widths * lax.cummax(rows(gains[:, 1], by_x))).sum()
    by_z, depths = _steps(gains[:, 2])

    def slab(heights: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        heights = jnp.maximum(heights, jnp.where(jnp.arange(len(gains)) >= point[0], point[1], 0))
        return heights, (heights * widths).sum()

    def area(level: Array) -> Array:
        is_in = rows(sorting.inverse(by_z), by_x) <= level
        return (lax.cummax(jnp.where(is_in, rows(gains[:, 1], by_x), 0)) * widths).sum()

    points, count = (rows(sorting.inverse(by_x), by_z), rows(gains[:, 1], by_z)), len(gains)
    areas = loops.platform_dependent(
        cpu=lambda: loops.scan(slab, jnp.zeros_like(widths), points)[1],
        default=lambda: in_blocks(area, jnp.arange(count), count, count),
    )
    return (areas * depths).sum()


def rays(count: int, objectives: int) -> np.ndarray:
    """Evenly spread points on the unit cube's far faces, by Roberts's additive sequence."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / objectives)
    index = np.arange(count)[:, None]
    free = (0.5 + (index // objectives + 1) * ratio ** -np.arange(1.0, objectives)) % 1
    ends = np.concatenate([np.ones((count, 1)), np.maximum(free, 1e-9)], axis=1)
    return np.take_along_axis(ends, (np.arange(objectives) - index) % objectives, axis=1)


def reaches(gains: Array, inverse_rays: Array) -> Array:
    """How far each ray, on the first axes, runs inside each point's box."""
    found = inverse_rays[..., :1] * gains[:, 0]
    for objective in range(1, gains.shape[1]):
        found = jnp.minimum(found, inverse_rays[..., objective, None] * gains[:, objective])
    return found


def estimated(gains: Array, samples: int) -> Array:
    """The volume in any number of objectives, as the mean power of the rays' lengths inside it."""
    count, objectives = gains.shape
    sides = gains.max(axis=0)
    unit = gains / jnp.where(sides > 0, sides, 1)[None]
    samples = -(-samples // objectives) * objectives
    inverse_rays = jnp.asarray(1 / rays(samples, objectives), gains.dtype)
    lengths = in_blocks(lambda ray: reaches(unit, ray).max(), inverse_rays, samples, count)
    return sides.prod() * (lengths**objectives).mean()


class Stakes(NamedTuple):
    """What is lost with each point, and the pairs in which the loss of one raises the other's."""

    losses: Array
    owners: Array
    rivals: Array


Judge = Callable[[Array], Stakes]  # for the points that are marked as present


def in_a_plane(gains: Array, floor: float) -> Judge:
    """Exact losses for two objectives, among points of which none dominates another."""
    order, count = _descending(gains[:, 0]), len(gains)
    x, y = (jnp.append(rows(column, order), floor) for column in gains.T)
    place = jnp.arange(count, dtype=jnp.int32)

    def along_the_front(is_present: Array) -> Stakes:
        is_there = rows(is_present, order)
        marks = jnp.where(is_there, -place, 1), jnp.where(is_there, place, count)[::-1]
        before, after = linalg.running_min(jnp.stack(marks, axis=1))[:-1].T
        before, after = jnp.append(-1, -before), jnp.append(after[::-1], count)
        losses = (x[:-1] - x[after]) * (y[:-1] - y[before])
        return Stakes(placed(losses, order), order, rows(order, jnp.minimum(after, count - 1)))

    if count > sorting.MOST_PAIRED:
        return along_the_front
    places = sorting.inverse(order)

    def by_pairs(is_present: Array) -> Stakes:
        is_before, is_after = places[None] < places[:, None], places[None] > places[:, None]
        before = jnp.where(is_present[None] & is_before, places[None], -1).max(axis=1)
        after = jnp.where(is_present[None] & is_after, places[None], count).min(axis=1)
        losses = (gains[:, 0] - x[after]) * (gains[:, 1] - y[before])
        return Stakes(losses, place, rows(order, jnp.minimum(after, count - 1)))

    return functools.partial(loops.platform_dependent, cpu=along_the_front, default=by_pairs)


def in_space(gains: Array, floor: float) -> Judge:
    """Exact losses for three objectives, from the two highest points over each cell of a grid."""
    (by_x, widths), (by_z, depths) = _steps(gains[:, 0], floor), _steps(gains[:, 2], floor)
    by_y, count = _descending(gains[:, 1]), len(gains)
    heights, owner_of = jnp.append(rows(gains[:, 1], by_y), floor), jnp.append(by_y, 0)
    columns, levels = (rows(sorting.inverse(order), by_z) for order in (by_x, by_y))

    def slab(tops: tuple[Array, Array], point: tuple[Array, Array]) -> tuple[tuple, tuple]:
        new = jnp.where(jnp.arange(count) >= point[0], point[1], count)
        tops = jnp.minimum(tops[0], new), jnp.minimum(tops[1], jnp.maximum(tops[0], new))
        return tops, tops

    def in_turn(present_levels: Array) -> tuple[Array, Array]:
        nobody = jnp.full(count, count, jnp.int32)
        return loops.scan(slab, (nobody, nobody), (columns, present_levels))[1]

    def at_once(present_levels: Array) -> tuple[Array, Array]:
        new = jnp.where(jnp.arange(count)[None] >= columns[:, None], present_levels[:, None], count)
        first = lax.cummin(new)
        former = jnp.pad(first[:-1], ((1, 0), (0, 0)), constant_values=count)
        return first, lax.cummin(jnp.maximum(former, new))

    def judge(is_present: Array) -> Stakes:
        present_levels = jnp.where(rows(is_present, by_z), levels, count)
        first, second = loops.platform_dependent(present_levels, cpu=in_turn, default=at_once)
        cells = (rows(heights, first) - rows(heights, second)) * jnp.outer(depths, widths)
        losses = linalg.by_group(cells.ravel(), first.ravel(), count)
        second = jnp.where(second < count, second, first)
        pairs = (rows(owner_of, level).ravel() for level in (first, second))
        return Stakes(placed(losses, by_y), *pairs)

    return judge


def along_rays(gains: Array, samples: int) -> Judge:
    """Estimated losses, from the two points that reach furthest along each ray."""
    count, objectives = gains.shape
    lengths = reaches(gains, jnp.asarray(1 / rays(samples, objectives), gains.dtype)).T

    def in_turn(is_present: Array) -> tuple[Array, ...]:
        def challenge(tops: tuple, point: tuple) -> tuple[tuple, None]:
            (first, owner, second, rival), (reach, is_there, index) = tops, point
            reach = jnp.where(is_there, reach, 0)
            rival = jnp.where(reach > first, owner, jnp.where(reach > second, index, rival))
            owner = jnp.where(reach > first, index, owner)
            second = jnp.maximum(second, jnp.minimum(first, reach))
            return (jnp.maximum(first, reach), owner, second, rival), None

        nothing = jnp.zeros(samples, gains.dtype), jnp.zeros(samples, jnp.int32)
        points = lengths, is_present, jnp.arange(count, dtype=jnp.int32)
        return loops.scan(challenge, 2 * nothing, points)[0]

    def at_once(is_present: Array) -> tuple[Array, ...]:
        present = jnp.where(is_present[:, None], lengths, 0)
        owners = lax.argmax(present, 0, jnp.int32)
        others = jnp.where(jnp.arange(count)[:, None] == owners[None], 0, present)
        return present.max(axis=0), owners, others.max(axis=0), lax.argmax(others, 0, jnp.int32)

    def judge(is_present: Array) -> Stakes:
        first, owners, second, rivals = loops.platform_dependent(
            is_present, cpu=in_turn, default=at_once
        )
        losses = linalg.by_group(first**objectives - second**objectives, owners, count)
        return Stakes(losses, owners, jnp.where(second > 0, rivals, owners))

    return judge


def by_nearness(gains: Array) -> Judge:
    """A cheap stand-in: the square of how far the nearest point is from dominating each one.

    Reference: Li, Yang and Liu (2014), Shift-based density estimation.
    """
    count, index = len(gains), jnp.arange(len(gains), dtype=jnp.int32)
    low_bits = 2 ** count.bit_length() - 1  # of a distance, which give way to the rival's index

    def judge(is_present: Array) -> Stakes:
        def nearest(point: tuple[Array, Array]) -> Array:
            leads = (jnp.maximum(point[0][j] - gains[:, j], 0) for j in range(gains.shape[1]))
            key = sorting.float_key(
                sum((lead * lead for lead in leads), jnp.zeros_like(point[0][0]))
            )
            is_other = is_present & (index != point[1])
            return jnp.where(is_other, key & ~low_bits | index, jnp.iinfo(key.dtype).max).min()

        keys = in_blocks(nearest, (gains, index), count, count)
        rivals = jnp.minimum(keys & low_bits, count - 1).astype(jnp.int32)
        return Stakes(
            jnp.square(jnp.maximum(gains - rows(gains, rivals), 0)).sum(axis=1), index, rivals
        )

    return judge


MOST_WEIGHED = 1000  # points whose volumes are compared in three objectives or more
_RAYS_PER_POINT = 16
_ORDERLY_ROUNDS = 10
_ROUNDS_AT_ONCE = 8  # on an accelerator, whose host waits for the condition of each turn


def by_volume(gains: Array, floor: float = 0) -> Judge:
    """The best judge that is affordable for so many points and objectives."""
    count, objectives = gains.shape
    if objectives == 2:
        return in_a_plane(gains, floor)
    if count > MOST_WEIGHED:
        return by_nearness(gains)
    if objectives == 3:
        return in_space(gains, floor)
    return along_rays(gains - floor, _RAYS_PER_POINT * count)


def thinned(judge: Judge, is_present: Array, is_safe: Array, room: Array | int) -> Array:
    """Which points are left once the least loss has been dropped, again and again, down to `room`.

    A loss only grows when a rival goes. So a point that is among the least, and less than its
    rivals, would go in any case, and all such points go in one round. `is_safe` points go last.
    """
    count = len(is_present)
    luck = random.uniform(0, (count,))

    @jax.jit  # so that it is traced once for both forms
    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, is_present = carry
        losses, owners, rivals = judge(is_present)
        # Where losses rise evenly along a front, each point would wait for its neighbor.
        losses *= 1 + jnp.where(rounds < _ORDERLY_ROUNDS, 0, luck).astype(losses.dtype)
        keys = sorting.float_key(jnp.where(is_safe, jnp.inf, jnp.maximum(losses, 0)))
        keys = jnp.where(
            losses > 0, keys, jnp.where(is_safe, keys, -(luck * 2**24).astype(keys.dtype))
        )
        places = sorting.ranks([jnp.where(is_present, keys, jnp.iinfo(keys.dtype).max)])
        own, other = rows(places, owners), rows(places, rivals)
        later = jnp.where(own == other, count, jnp.maximum(own, other))
        waits = jnp.zeros(count + 1, bool).at[later].set(True, mode="promise_in_bounds")
        goes = (places < is_present.sum() - room) & ~rows(waits, places)
        return rounds + 1, is_present & ~goes

    def several_rounds(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return loops.fori_loop(0, _ROUNDS_AT_ONCE, lambda _, carry: one_round(carry), carry)

    is_crowded, first = lambda carry: carry[1].sum() > room, (jnp.zeros((), jnp.int32), is_present)
    return loops.platform_dependent(
        cpu=lambda: loops.while_loop(is_crowded, one_round, first)[1],
        default=lambda: loops.while_loop(is_crowded, several_rounds, first)[1],
    )
