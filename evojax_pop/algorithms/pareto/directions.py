"""Any number of evenly spread directions in the space of the objectives."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from evojax_pop.support import checks

Directions = int | tuple[tuple[float, ...], ...] | None
_MOST_RELAXED, _RELAXING_STEPS = 500, 150
_BLOCK = 64


def checked(owner: Any, directions: Any) -> Directions:
    """A count, or the rows of a table in a form that can key a compiled program."""
    if directions is None or np.ndim(directions) == 0:
        checks.count(owner, "directions", directions, optional=True)
        return directions
    table = np.asarray(directions, float)
    is_sound = table.ndim == 2 and len(table) and np.isfinite(table).all() and (table >= 0).all()
    if not (is_sound and table.any(axis=1).all()):
        raise ValueError(
            f"{type(owner).__name__}: directions must be a count, or a table with a column for "
            f"each objective whose rows are at least 0 and not all 0; got {directions!r}."
        )
    return tuple(map(tuple, table.tolist()))


def resolved(owner: Any, directions: Directions, objectives: int) -> np.ndarray:
    """Rows that sum to 1. By default there is one for each member of the population."""
    if not isinstance(directions, tuple):
        return spread(int(directions or owner.pop_size), objectives)
    table = np.array(directions)
    if table.shape[1] != objectives:
        raise ValueError(
            f"{type(owner).__name__}: directions has {table.shape[1]} columns, but there are "
            f"{objectives} objectives."
        )
    return table / table.sum(axis=1, keepdims=True)


def _lattice(parts: int, objectives: int) -> np.ndarray:
    """Das and Dennis's points: all ways to share so many equal `parts` among the objectives."""
    bars = np.array(list(itertools.combinations(range(parts + objectives - 1), objectives - 1)))
    return (np.diff(bars, prepend=-1, append=parts + objectives - 1) - 1) / parts


@functools.lru_cache(maxsize=16)
def spread(count: int, objectives: int) -> np.ndarray:
    """The lattice if one has `count` points; otherwise part of the next, pushed apart."""
    if count == 1:
        return np.full((1, objectives), 1 / objectives)
    size = lambda parts: math.comb(parts + objectives - 1, objectives - 1)
    points = _lattice(next(p for p in itertools.count(1) if size(p) >= count), objectives)
    if len(points) == count:
        return points
    rng = np.random.default_rng(0)
    points = points[
        np.sort(np.argsort(rng.random(len(points)) - (points.max(axis=1) == 1))[:count])
    ]
    return _relaxed(points, rng) if objectives < count <= _MOST_RELAXED else points


def _relaxed(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Descent on the Riesz energy (Blank and others, 2021), with the corners held still."""
    is_free, objectives = points.max(axis=1, keepdims=True) < 1, points.shape[1]
    spacing = len(points) ** (-1 / (objectives - 1))
    # A lattice in many objectives has no inner point, and no force would ever lead there.
    inward = rng.random((len(points), 1)) ** 4 * is_free * (objectives > 3)
    points = points + inward * (1 / objectives - points)
    for length in np.geomspace(0.2, 0.005, _RELAXING_STEPS) * spacing:
        gaps = points[:, None] - points[None]
        squares = np.square(gaps).sum(axis=2) + np.diag(np.full(len(points), np.inf)) + 1e-18
        pushes = (squares.min(axis=1, keepdims=True) / squares) ** (objectives + 2)
        forces = np.einsum("ij,ijk->ik", pushes, gaps)
        forces /= np.linalg.norm(forces, axis=1, keepdims=True) + 1e-18
        points = np.maximum(points + length * forces * is_free, 0)
        points /= points.sum(axis=1, keepdims=True)
    return points


def neighbors(directions: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` directions that are nearest to each, itself included."""
    (total, objectives), order = directions.shape, np.argsort(directions[:, 0], kind="stable")
    if objectives == 2:  # they lie on a line
        firsts = np.clip(np.argsort(order) - count // 2, 0, total - count)
        return order[firsts[:, None] + np.arange(count)].astype(np.int32)
    firsts, found = directions[order, 0], np.empty((total, count), np.int32)

    def squares(block: np.ndarray, others: np.ndarray) -> np.ndarray:
        gaps = sum(np.square(column[block, None] - column[others][None]) for column in directions.T)
        return np.where(block[:, None] == others[None], -1, gaps)

    margin = count + int(total ** (1 - 1 / (objectives - 1)) * math.sqrt(count))
    for start in range(0, total, _BLOCK):
        # Those that are close in the first objective show how far the nearest can be at most.
        block, near = order[start : start + _BLOCK], order[max(start - margin, 0) :]
        reach = np.partition(squares(block, near[: _BLOCK + 2 * margin]), count - 1)[:, count - 1]
        ends = directions[block[[0, -1]], 0] + 1.001 * np.sqrt(reach.max()) * np.array([-1, 1])
        others = np.sort(
            order[firsts.searchsorted(ends[0]) : firsts.searchsorted(ends[1], "right")]
        )
        own = squares(block, others)
        for row, (index, most) in enumerate(zip(block, reach, strict=True)):
            within = np.flatnonzero(own[row] <= most)
            found[index] = others[within[np.argsort(own[row, within], kind="stable")[:count]]]
    return found
