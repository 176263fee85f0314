"""Real variables between bounds."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.kernels.branching import select
from evojax_pop.spaces import rounding, window
from evojax_pop.spaces.unpinned import unpinned
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced


class _Written(NamedTuple):
    """The bounds as the user wrote them. A box that went through JAX no longer has these."""

    lower: np.ndarray
    upper: np.ndarray
    are_narrow: bool


class Box(Space):
    """Real numbers from `lower` to `upper`; `lower == upper` pins a variable.

    The search runs in float32, or in float64 under `jax_enable_x64` and for an `on_host`
    objective, unless the bounds are float32 arrays. The bounds are rounded inward. Every `sigma`
    is a multiple of the box's width.

    A bound may be infinite or None. The width is then that of a window around `x0`, which grows
    as the search travels. The same holds for a bound that is so huge that it stands for "none".

    Args:
        lower: A scalar, list or array.
        upper: The same.
        shape: The shape of a point; by default that of the bounds.
        log: Search the logarithm, so that each decade gets equal attention. One flag for all
            variables, or one for each.

    Example:
        >>> ep.Box(-5, 5, shape=(10,)).size, ep.Box([0, 1e-3], [None, 1e3], log=[False, True]).shape
        (10, (2,))
    """

    lower: Any
    upper: Any
    shape: Any = static(None)
    log: Any = static(False)
    # With limits, `lower` and `upper` of the box in a run's state are the ends of the window.
    _limits: window.Limits | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        are_narrow = rounding.are_narrow(self.lower, self.upper)
        dtype = rounding.float_dtype(self.lower, self.upper)
        lower, upper = _read("lower", self.lower, -np.inf), _read("upper", self.upper, np.inf)
        self._set(shape=rounding.common_shape("Box", lower, upper, self.shape))
        rounding.check_order("Box", lower, upper, may_be_open=True)
        self._read_log(lower)
        if not is_traced(lower, upper):
            self._set(_written=_Written(lower, upper, are_narrow))
        lower, upper = rounding.inward(lower, upper, dtype)
        self._set(lower=lower, upper=upper, _limits=window.Limits.of(lower, upper, self._is_log))

    def _read_log(self, lower: Any) -> None:
        flags = np.asarray(self.log or False if np.ndim(self.log) == 0 else self.log)
        fits = flags.shape == self.shape[len(self.shape) - flags.ndim :]
        if not fits or flags.dtype.kind not in "bi":
            raise ValueError(
                f"Box: log must be True, False, or a flag for each variable of shape {self.shape}; "
                f"got {self.log!r}."
            )
        if not is_traced(lower) and np.any((lower <= 0) & (flags != 0)):
            raise ValueError(f"Box: log=True needs lower above 0, got {lower}.")
        is_mixed = flags.any() and not flags.all()
        self._set(log=_nested(flags.astype(bool).tolist()) if is_mixed else bool(flags.any()))

    @property
    def _is_log(self) -> np.ndarray:
        return np.asarray(self.log, bool)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def coding(self) -> Any:
        return ["Box", list(self.shape), self._is_log.tolist()]

    def _to_genome(self, x: Any) -> Any:
        if not isinstance(self.log, tuple):
            return jnp.log(x) if self.log else x
        x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, self.shape))
        is_log = along(self._is_log, x)
        return jnp.where(is_log, jnp.log(jnp.where(is_log, x, 1)), x)

    def _from_genome(self, x: Any) -> Any:
        if not isinstance(self.log, tuple):
            return jnp.exp(x) if self.log else x
        is_log = along(self._is_log, x)
        return jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0)), x)

    def _flat(self, *ends: Any) -> Any:
        return tuple(rounding.per_coordinate(self._to_genome(end), self.shape) for end in ends)

    @property
    def _bounds(self) -> tuple[Any, Any]:
        """The true bounds, made finite, in the user's units."""
        if self._limits is None:
            return self.lower, self.upper
        most, bounds = rounding.largest(self.dtype), (self.lower, self.upper)
        xp: Any = jnp if is_traced(bounds) else np
        lower, upper = (
            xp.where(np.isnan(limit), end, np.clip(limit, -most, most).astype(self.dtype))
            for limit, end in zip(self._limits.ends, bounds, strict=True)
        )
        return lower, upper

    @property
    def _flat_limits(self) -> Any:
        assert self._limits is not None
        return tuple(np.broadcast_to(end, self.shape).ravel() for end in self._limits.ends)

    @property
    def _window(self) -> window.Pair:
        low, high = self._flat(self.lower, self.upper)
        if self._limits is None or not self._limits.has_infinity:
            return low, high
        usual = window.first(self._flat(*self._bounds), self._flat_limits, None)
        return jnp.where(jnp.isinf(low), usual[0], low), jnp.where(jnp.isinf(high), usual[1], high)

    @property
    def geometry(self) -> Geometry:
        lower, upper = self._window
        width = upper - lower
        center, min_step = lower + width / 2, jnp.zeros(self.size, self.dtype)
        if self.is_open:
            lower, upper = window.reach((lower, upper), self._flat(*self._bounds))
        return Geometry(lower, upper, width, center, min_step)

    def from_unit(self, unit: Array) -> Array:
        low, high = self._window
        return jnp.minimum(along(low, unit) + along(high - low, unit) * unit, along(high, unit))

    def decode(self, genome: Array) -> Array:
        x = genome.reshape(genome.shape[:-1] + self.shape).astype(self.dtype)
        if not self.log:
            return x
        return rounding.kept_inside(self._from_genome(x), *(along(end, x) for end in self._bounds))

    @property
    def is_its_own_genome(self) -> bool:
        return len(self.shape) == 1 and not self.log

    def encode(self, x: Any) -> Array:
        points = jnp.asarray(x if is_traced(x) else rounding.as_array("x", x), self.dtype)
        return rounding.flatten_points(self._to_genome(points), self.shape)

    def check_points(self, x: Any, name: str) -> None:
        points = rounding.as_array(name, x)
        rounding.batch_shape(name, points, self.shape)
        lower, upper = self._bounds
        if not is_traced(points, lower, upper):
            # A point on a bound as it was written may lie just outside the rounded one.
            nearest = np.clip(points.astype(float), lower, upper)
            is_on_it = np.abs(points - nearest) <= 2 * rounding.spacing(nearest, np.dtype("f4"))
            is_on_it &= self.dtype == np.float32
            written = vars(self).get("_written", (lower, upper))
            rounding.check_inside(
                name, np.where(is_on_it, nearest, points), *_hull(written, lower, upper)
            )

    @property
    def is_open(self) -> bool:
        return self._limits is not None

    def _with_window(self, low: Array, high: Array) -> "Box":
        assert self._limits is not None
        box, ends = copy.copy(self), {}
        vars(box).pop("_written", None)
        sides = zip(("lower", "upper"), (low, high), self._limits.ends, self._bounds, strict=True)
        for name, end, limit, bound in sides:
            end = self._from_genome(end.reshape(self.shape))
            end = jnp.where(np.isnan(limit), bound, jnp.clip(end, *self._bounds))
            if not self._limits.has_infinity:  # stored states have the shapes of the bounds
                reduce = jnp.min if name == "lower" else jnp.max
                end = _reduced(reduce, end, getattr(self, name).shape)
            ends[name] = end
        box._set(**ends)
        return box

    def around(self, genomes: Array | None) -> "Box":
        if not self.is_open:
            return self
        bounds = self._flat(*self._bounds)
        if genomes is not None:  # a traced start could not be checked
            genomes = jnp.clip(jnp.nan_to_num(genomes), *(along(end, genomes) for end in bounds))
        return self._with_window(*window.first(bounds, self._flat_limits, genomes))

    def following(self, genome: Array, slack: float) -> "Box":
        if not self.is_open:
            return self
        old = self._window
        new = window.widened(old, self._flat(*self._bounds), genome.astype(self.dtype), slack)
        return select(
            ((new[0] != old[0]) | (new[1] != old[1])).any(), self._with_window(*new), self
        )

    @property
    def scouts(self) -> int:
        return 0 if self._limits is None else self._limits.scouts

    def scout(self, key: Array, genome: Array, index: Array) -> Array:
        if not self.scouts:
            return genome
        return window.scout(key, genome, self._flat(*self._bounds), self._flat_limits, index)

    def without_pinned(self) -> Space:
        if is_traced(self):
            return self
        lower, upper = vars(self).get("_written", self._bounds)[:2]
        return unpinned(self, np.broadcast_to(np.not_equal(lower, upper), self.shape).ravel())

    def as_tree(self, vectors: Array) -> Array:
        return vectors.reshape(vectors.shape[:-1] + self.shape)

    def from_tree(self, tree: Array) -> Array:
        return rounding.flatten_points(tree, self.shape)

    def in_float64(self) -> "Box":
        written = vars(self).get("_written")
        if written is None or written.are_narrow:
            return self
        return self.replace(lower=written.lower, upper=written.upper)

    def check_precision(self, name: str) -> None:
        if (written := vars(self).get("_written")) is not None:
            ends = [np.broadcast_to(end, self.shape) for end in (*written[:2], *self._bounds)]
            rounding.check_range(name, ends, self._is_log, self.dtype)


def nearest_bounds(box: Box) -> tuple[Any, Any]:
    """The bounds rounded to the nearest number instead of inward, which keeps their decimals."""
    if (written := vars(box).get("_written")) is None:
        return box.lower, box.upper
    with np.errstate(over="ignore", under="ignore"):
        return written.lower.astype(box.dtype), written.upper.astype(box.dtype)


def _read(name: str, bound: Any, no_bound: float) -> Any:
    if bound is None or isinstance(bound, list | tuple) or _holds_objects(bound):
        bound = _filled(bound, no_bound)
    array = rounding.as_array(f"Box: {name}", bound)
    return array if is_traced(array) else array.astype(float)


def _holds_objects(bound: Any) -> bool:
    return isinstance(bound, np.ndarray) and bound.dtype.kind == "O"


def _filled(bound: Any, no_bound: float) -> Any:
    if isinstance(bound, list | tuple) or (isinstance(bound, np.ndarray) and bound.ndim):
        return [_filled(item, no_bound) for item in bound]
    return no_bound if bound is None else bound


def _hull(written: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    return np.minimum(written[0], lower), np.maximum(written[1], upper)


def _nested(flags: Any) -> Any:
    return tuple(map(_nested, flags)) if isinstance(flags, list) else flags


def _reduced(reduce: Any, array: Array, shape: tuple[int, ...]) -> Array:
    """`array` reduced over the axes along which `shape` would broadcast to it."""
    padded = (1,) * (array.ndim - len(shape)) + shape
    return reduce(array, [axis for axis, n in enumerate(padded) if n == 1]).reshape(shape)
