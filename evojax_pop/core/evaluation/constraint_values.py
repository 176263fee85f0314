"""Each constraint's own value, in columns whose number is fixed when a run starts."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.host.parsing import BOOLEANS
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.support.structs import Struct

KINDS = ("inequality", "equality")
_MOST_SPARE_COLUMNS = 1024


class ConstraintValues(Struct):
    """One kind of constraint at each point of a batch.

    Attributes:
        columns: The values, padded with zeros. If there are more values than columns, neighbors
            share a column, which holds the worst miss among them.
        tolerance: For each of `columns`.
        violation: The sum of the misses.
        count: How many values there are.
    """

    columns: Any
    tolerance: Any
    violation: Any
    count: Any


def widths(constraints: Constraints, outputs: dict[str, Any], space: Space) -> tuple[int, int]:
    """The columns for both kinds, given one point's `outputs` of those functions that JAX traces.

    The others may return any number of values, so they get room in proportion to the space.
    """
    size = space.with_pinned().size if space.kind == "real" else min(space.size, 40)
    spare = {"inequality": 32 + 6 * size, "equality": 8 + size}

    def width(kind: str) -> int:
        if kind in outputs:
            return max(sum(leaf.size for leaf in jax.tree.leaves(outputs[kind])), 1)
        if kind == "equality" and np.size(constraints.tolerance) > 1:
            return max(np.size(constraints.tolerance), min(spare[kind], _MOST_SPARE_COLUMNS))
        return min(spare[kind], _MOST_SPARE_COLUMNS)

    first, second = (width(kind) if kind in constraints.kinds else 0 for kind in KINDS)
    return first, second


def _leaves(kind: str, outputs: Any, count: int) -> list[Any]:
    leaves = jax.tree.leaves(outputs, is_leaf=lambda node: node is None)
    for leaf in leaves:
        if leaf is None:
            raise TypeError(f"Constraints: {kind} must return real numbers, got None.")
        if leaf.dtype == np.bool_:
            raise TypeError(f"Constraints: {kind} returned booleans. {BOOLEANS}")
        if leaf.dtype.kind == "c":
            raise TypeError(f"Constraints: {kind} must return real numbers, got {leaf.dtype}.")
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"Constraints: a batched {kind} must return one row for each point, but {count} "
                f"points gave shape {leaf.shape}. Stack the constraints on the last axis."
            )
    return leaves


def side_by_side(
    kind: str, outputs: Any, count: int, dtype: DTypeLike, xp: ModuleType = jnp
) -> Any:
    """The stacked outputs for `count` points as one matrix, with a row for each."""
    parts = [leaf.reshape(count, leaf.size // count) for leaf in _leaves(kind, outputs, count)]
    return xp.concatenate([xp.zeros((count, 0), dtype), *(p.astype(dtype) for p in parts)], axis=1)


def _tolerances(outputs: Any, tolerance: Any, xp: ModuleType) -> Any:
    """One for each equality."""
    shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(outputs)]
    total, given = sum(map(math.prod, shapes)), xp.asarray(tolerance)
    if given.size in (1, total):
        return xp.broadcast_to(given.ravel(), (total,))
    try:
        return xp.concatenate([xp.broadcast_to(given, shape).ravel() for shape in shapes])
    except ValueError:
        raise ValueError(
            f"Constraints: tolerance has {given.size} entries, but equality returns {total} "
            "values. Give one tolerance for all, or one for each."
        ) from None


def read(
    kind: str,
    outputs: Any,
    tolerance: Any,
    shape: tuple[int, int],
    dtype: DTypeLike,
    xp: ModuleType = jnp,
) -> ConstraintValues:
    """The reading, with columns of this `shape`, for the stacked outputs of a constraint."""
    (count, width), is_equality = shape, kind == "equality"
    values = side_by_side(kind, outputs, count, dtype, xp)
    total = values.shape[1]
    allowed = _tolerances(outputs, tolerance, xp) if is_equality else xp.zeros(total)
    allowed = xp.broadcast_to(allowed.astype(dtype), values.shape)
    misses = xp.abs(values) - allowed if is_equality else values
    violation = xp.maximum(misses, 0).sum(axis=1)
    if total > width:
        share = -(-total // width)
        misses = xp.pad(misses, [(0, 0), (0, -total % share)], mode="edge")
        values = misses.reshape(count, -1, share).max(axis=2)
        values, allowed = xp.maximum(values, 0) if is_equality else values, xp.zeros_like(values)
    padded = lambda part: xp.pad(part, [(0, 0), (0, width - part.shape[1])])
    return ConstraintValues(
        padded(values), padded(allowed), violation, xp.full(count, total, np.int32)
    )


def passing(
    constraints: Constraints | None, measured: dict[str, Any], dtype: DTypeLike, xp: ModuleType
) -> Any:
    """Which points meet the `measured` constraints, if those go first; else None."""
    if constraints is None or not constraints.first:
        return None

    def violation(kind: str) -> Any:
        if isinstance(reading := measured[kind], ConstraintValues):
            return reading.violation
        count = len(jax.tree.leaves(reading)[0])
        return read(kind, reading, constraints.tolerance, (count, 1), dtype, xp).violation

    misses = [violation(kind) for kind in KINDS if jax.tree.leaves(measured.get(kind))]
    return sum(misses) == 0 if misses else None


class Ranges(NamedTuple):
    """All constraints in one form: `lower <= values <= upper`, on the last axis."""

    values: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, fitness: Fitness) -> "Ranges":
        """The inequalities and then the equalities of a `Fitness` that has their values."""
        parts = []
        if (values := fitness.inequality) is not None:
            parts.append((values, jnp.full_like(values, -jnp.inf), jnp.zeros_like(values)))
        if fitness.equality is not None and fitness.tolerance is not None:
            parts.append((fitness.equality, -fitness.tolerance, fitness.tolerance))
        return cls(*(jnp.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    @property
    def misses(self) -> Array:
        """By how much each constraint is missed; 0 where it is met, and NaN for NaN."""
        below = jnp.where(jnp.isinf(self.lower), 0, self.lower - self.values)
        return jnp.maximum(jnp.maximum(self.values - self.upper, below), 0)


def value_and_constraints(fitness: Fitness) -> Array:
    """For each point, a row with the objective's value and then those of the constraints."""
    return jnp.concatenate([fitness.value[:, None], Ranges.of(fitness).values], axis=1)


def with_values(fitness: Fitness, values: Array) -> Fitness:
    """With other columns, which come as in `Ranges`."""
    count = 0 if fitness.inequality is None else fitness.inequality.shape[-1]
    parts = zip(KINDS, (values[..., :count], values[..., count:]), strict=True)
    return fitness.replace(**{k: part for k, part in parts if getattr(fitness, k) is not None})


def with_columns(outputs: dict[str, Any], fitness: Fitness) -> dict[str, Any]:
    """One point's `outputs`, with the constraints' values from the columns of its `fitness`."""

    def filled(returned: Any, columns: Array) -> Any:
        if isinstance(returned, ConstraintValues):
            return returned.replace(columns=columns)
        leaves, structure = jax.tree.flatten(returned)
        ends = np.cumsum([0, *map(np.size, leaves)])
        if ends[-1] > len(columns):  # neighbors share a column
            return returned
        parts = zip(leaves, ends, ends[1:], strict=False)
        return jax.tree.unflatten(
            structure, [columns[a:b].reshape(np.shape(x)) for x, a, b in parts]
        )

    kinds = (kind for kind in KINDS if kind in outputs)
    return outputs | {kind: filled(outputs[kind], getattr(fitness, kind)) for kind in kinds}


def in_units(fitness: Fitness, units: Array) -> tuple[Fitness, Array]:
    """The fitness with a violation that is free of the constraints' scales, and those scales.

    A constraint's unit is its mean size in the first batch in which it has one; until then it is 0.
    """
    assert fitness.violation is not None
    ranges = Ranges.of(fitness)
    is_known = jnp.isfinite(ranges.values)
    shares = jnp.abs(ranges.values) / jnp.maximum(is_known.sum(axis=0), 1).astype(units.dtype)[None]
    units = jnp.where(units > 0, units, jnp.sum(shares, axis=0, where=is_known))
    scaled = (ranges.misses / jnp.where(units > 0, units, 1)[None]).sum(axis=1)
    limits = jnp.finfo(scaled.dtype)
    is_plain = (fitness.violation == 0) | jnp.isinf(fitness.violation)
    scaled = jnp.where(is_plain, fitness.violation, jnp.clip(scaled, limits.tiny, limits.max))
    unrelaxed = None if fitness.unrelaxed is None else scaled
    return fitness.replace(violation=scaled, unrelaxed=unrelaxed), units


_STIFFNESS = 0.4  # the relative rise of a price for a miss of one deviation


class Prices(NamedTuple):
    """Each has a number for each column of the constraints.

    Attributes:
        offset: What is taken off its values.
        is_anchored: Whether its value in the last row is taken off too.
        is_priced: Whether it then adds to the objective, as in an augmented Lagrangian, and counts
            as met.
    """

    offset: Array
    is_anchored: Array
    is_priced: Array
    price: Array
    deviation: Array

    def applied(self, fitness: Fitness) -> Fitness:
        """The fitness that the search ranks by."""
        assert fitness.violation is not None
        values, is_priced = Ranges.of(fitness).values, self.is_priced[None]
        offset = self.offset + jnp.where(self.is_anchored, values[-1], 0)
        values -= jnp.where(jnp.isfinite(offset), offset, 0)[None]
        unit = jnp.where(self.is_priced, self.deviation, 1)[None]
        is_priced &= jnp.isfinite(values)
        misses = jnp.where(is_priced, jnp.maximum(values / unit, -1 / _STIFFNESS), 0)
        costs = self.price[None] * unit * misses * (1 + _STIFFNESS * misses / 2)
        priced = with_values(fitness, jnp.where(is_priced, -10 * unit, values))
        violation = jnp.where(fitness.violation < jnp.inf, Ranges.of(priced).misses.sum(1), jnp.inf)
        unrelaxed = None if priced.unrelaxed is None else violation
        return priced.replace(
            value=priced.value + costs.sum(1), violation=violation, unrelaxed=unrelaxed
        )
