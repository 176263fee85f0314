"""Real variables without bounds, around any pytree."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.kernels import random
from evojax_pop.spaces import rounding
from evojax_pop.spaces.unpinned import unpinned
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import Constant, is_constant, thaw

_MANY = 2**16  # numbers in a leaf
_STATISTICS = {("flax", "BatchStat"), ("equinox", "StateIndex"), ("equinox", "State")}


def _is_float_array(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_python_number(path: tuple[Any, ...], leaf: object) -> bool:
    """A Python int counts as a variable, except as a field of a class, where it is a size."""
    is_field = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
    return type(leaf) is float or (type(leaf) is int and not is_field)


def _settings(x0: Any) -> list[bool]:
    """For each leaf, whether it is a model's own and no weight: a Python float, or a statistic.

    A model is a node that can be called, or a module of Equinox, in a tree that has weights.
    """

    def flags(path: tuple[Any, ...], node: Any, is_in_a_model: bool) -> list[bool]:
        origins = {
            (kind.__module__.partition(".")[0], kind.__name__) for kind in type(node).__mro__
        }
        if origins & _STATISTICS or path == (jax.tree_util.DictKey("batch_stats"),):
            return [True] * len(jax.tree.leaves(node, is_leaf=is_constant))
        if is_constant(node) or jax.tree_util.all_leaves([node]):
            return [is_in_a_model and type(node) is float]
        is_in_a_model |= callable(node) or ("equinox", "Module") in origins
        children = jax.tree.leaves_with_path(node, is_leaf=lambda each: each is not node)
        return [flag for child in children for flag in flags(*child, is_in_a_model)]

    found, leaves = flags((), x0, False), jax.tree.leaves(x0, is_leaf=is_constant)
    has_weights = any(
        _is_float_array(a) and not flag for a, flag in zip(leaves, found, strict=True)
    )
    return [flag and has_weights for flag in found]


def _joined(parts: list[Array]) -> Array:
    """Along the last axis, in one operation: `jnp.concatenate` copies many parts twice."""
    dtype = jnp.result_type(*parts)
    return lax.concatenate([jnp.asarray(part, dtype) for part in parts], parts[0].ndim - 1)


class Unbounded(Space):
    """Real numbers around `x0`, which is any pytree, such as a network's weights.

    The objective receives the structure and dtypes of `x0`. Float arrays and Python numbers
    are searched. Integer arrays beside them, the int fields of a class, and leaves such as
    functions are passed through unchanged. So are a model's settings and statistics: its Python
    floats, such as a dropout rate, and the running means of batch normalization.

    Args:
        x0: The center. It is the first point of a run that is given no other. Random points are
            normal around it.
        scale: The standard deviation of random points, and the unit of every `sigma`: a number,
            or a pytree prefix of `x0` with numbers or arrays. A scale of 0 freezes a variable,
            which then costs the search nothing.

    Example:
        >>> ep.Unbounded({"w": jnp.zeros((3, 2)), "b": 0.0}, scale={"w": 0.1, "b": 1.0}).size
        7
    """

    x0: Any
    scale: Any = 1.0
    _searched: tuple[bool, ...] = static((), kw_only=True)
    _frozen: tuple[int, ...] = static((), kw_only=True)  # leaves that `without_pinned` passes by

    def __post_init__(self) -> None:
        pairs, structure = jax.tree.flatten_with_path(self.x0, is_leaf=is_constant)
        searched = [_is_float_array(leaf) or _is_python_number(path, leaf) for path, leaf in pairs]
        settings = _settings(self.x0)
        searched = [
            is_searched and not is_kept
            for is_searched, is_kept in zip(searched, settings, strict=True)
        ]
        if not any(searched):  # integer arrays alone can only have been meant as reals
            searched = [hasattr(leaf, "dtype") for _, leaf in pairs]
        dtype = rounding.float_dtype([leaf for _, leaf in pairs])
        leaves, scales = [], []
        if not is_traced(self.x0, self.scale) and not rounding.are_narrow(self.x0):
            copied = lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf
            self._set(_written=jax.tree.map(copied, (self.x0, self.scale)))
        given = self._scale_per_leaf(structure)
        for (_, leaf), scale, is_searched, is_kept in zip(
            pairs, given, searched, settings, strict=True
        ):
            if is_searched:
                wanted = jnp.result_type(leaf) if _is_float_array(leaf) else dtype
                leaf = leaf.astype(wanted) if hasattr(leaf, "astype") else np.asarray(leaf, wanted)
                checks.number(self, "x0", leaf)
                scale = rounding.as_array("Unbounded: scale", scale).astype(dtype)
                checks.number(self, "scale", scale, 0)
                if scale.shape != leaf.shape[max(leaf.ndim - scale.ndim, 0) :] and scale.size != 1:
                    raise ValueError(
                        f"Unbounded: scale of shape {scale.shape} does not fit a leaf of x0 of "
                        f"shape {leaf.shape}. Give a number or an array of the leaf's shape."
                    )
            else:
                scale = rounding.as_array("Unbounded: scale", scale if is_kept else 0).astype(dtype)
                leaf = leaf if hasattr(leaf, "dtype") or is_constant(leaf) else Constant(leaf)
            leaves.append(leaf)
            scales.append(scale)
        self._set(x0=jax.tree.unflatten(structure, leaves), _searched=tuple(searched), _frozen=())
        self._set(scale=jax.tree.unflatten(structure, scales))
        if self.size == 0:
            raise ValueError(f"Unbounded: x0 holds no real number to search, got {self.x0!r}.")

    def _scale_per_leaf(self, structure: Any) -> list[Any]:
        if jax.tree_util.treedef_is_leaf(structure):
            return [self.scale]
        scale = self.scale
        if isinstance(self.x0, list | tuple) and np.shape(getattr(scale, "T", 0)) != ():
            scale = type(self.x0)(scale)  # an array of scales for a list of numbers
        prefix: Any
        scales, prefix = jax.tree.flatten(scale)
        try:
            groups = prefix.flatten_up_to(structure.unflatten(range(structure.num_leaves)))
        except ValueError as error:
            raise ValueError(
                f"Unbounded: scale must be a number or have the structure of x0, got {scale!r}."
            ) from error
        pairs = zip(scales, groups, strict=True)
        return [value for value, group in pairs for _ in jax.tree.leaves(group)]

    def _flattened(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.x0, is_leaf=is_constant)

    def _variables(self, tree: Any) -> list[Any]:
        """The searched leaves of a tree that has the structure of `x0`."""
        leaves = self._flattened()[1].flatten_up_to(tree)
        return [leaf for leaf, searched in zip(leaves, self._searched, strict=True) if searched]

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self._variables(self.x0))

    @property
    def dtype(self) -> np.dtype:
        return self._variables(self.scale)[0].dtype

    @property
    def is_bounded(self) -> bool:
        return False

    @property
    def has_given_center(self) -> np.ndarray:
        return np.ones(self.size, bool)

    @property
    def geometry(self) -> Geometry:
        pairs = zip(self._variables(self.scale), self._variables(self.x0), strict=True)
        scale = jnp.concatenate([rounding.per_coordinate(s, leaf.shape) for s, leaf in pairs])
        center = self.encode(self.x0)
        # Far enough to be no bound, near enough that differences and squares stay finite.
        reach = jnp.where(scale > 0, math.sqrt(jnp.finfo(self.dtype).max) / 1e3, 0) + 1e6 * scale
        return Geometry(center - reach, center + reach, scale, center, jnp.zeros_like(scale))

    @property
    def is_valid(self) -> Array:
        is_sound = lambda scale: (jnp.isfinite(scale) & (scale >= 0)).all()
        return jnp.stack(list(map(is_sound, self._variables(self.scale)))).all()

    @property
    def coding(self) -> Any:
        return ["Unbounded", [list(leaf.shape) for leaf in self._variables(self.x0)]]

    def _searching(self, frozen: tuple[int, ...]) -> "Unbounded":
        twin, flags = copy.copy(self), enumerate(self._searched)
        searched = ((flag or at in self._frozen) and at not in frozen for at, flag in flags)
        twin._set(_searched=tuple(searched), _frozen=frozen)
        return twin

    def without_pinned(self) -> Space:
        if is_traced(self.scale) or all(map(np.all, self._variables(self.scale))):
            return self
        scales = self._flattened()[1].flatten_up_to(self.scale)
        frozen = tuple(
            at for at, scale in enumerate(scales) if self._searched[at] and not np.any(scale)
        )
        # A leaf that is passed by is shared by all points, and never copied.
        space = (
            self._searching(self._frozen + frozen) if len(frozen) < sum(self._searched) else self
        )
        pairs = zip(space._variables(space.scale), space._variables(space.x0), strict=True)
        flags = [
            np.broadcast_to(np.asarray(scale) > 0, leaf.shape).ravel() for scale, leaf in pairs
        ]
        return unpinned(space, np.concatenate(flags))

    def with_pinned(self) -> "Unbounded":
        return self._searching(()) if self._frozen else self

    def with_settings(self) -> "Unbounded":
        leaves, structure = self._flattened()
        is_a_float = lambda leaf: is_constant(leaf) and type(leaf.value) is float
        plain = [leaf.value if is_a_float(leaf) else leaf for leaf in leaves]
        twin, searched = copy.copy(self), list(self._searched)
        for at in np.flatnonzero(_settings(structure.unflatten(plain))):
            leaves[at] = np.asarray(plain[at], self.dtype) if is_a_float(leaves[at]) else leaves[at]
            searched[at] = _is_float_array(leaves[at])
        twin._set(x0=structure.unflatten(leaves), _searched=tuple(searched))
        return twin

    @property
    def kept_genes(self) -> np.ndarray:
        leaves = zip(self._flattened()[0], self._searched, strict=True)
        had_genes = (pair for at, pair in enumerate(leaves) if pair[1] or at in self._frozen)
        return np.concatenate([np.full(math.prod(leaf.shape), flag) for leaf, flag in had_genes])

    def as_tree(self, vectors: Array) -> Any:
        leaves, structure = self._flattened()
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self._variables(self.x0)])
        parts = iter(jnp.split(vectors, ends[:-1], axis=-1))
        shaped = lambda leaf: next(parts).reshape(vectors.shape[:-1] + leaf.shape)
        pairs = zip(leaves, self._searched, strict=True)
        return structure.unflatten(shaped(leaf) if searched else None for leaf, searched in pairs)

    def from_tree(self, tree: Any) -> Array:
        pairs = zip(jax.tree.leaves(tree), self._variables(self.x0), strict=True)
        return _joined([rounding.flatten_points(a, leaf.shape) for a, leaf in pairs])

    @property
    def leaf_scales(self) -> list[Any]:
        pairs = zip(self._variables(self.scale), self._variables(self.x0), strict=True)
        return [scale.reshape(()) if scale.ndim > leaf.ndim else scale for scale, leaf in pairs]

    @property
    def leaf_centers(self) -> list[Any]:
        return [jnp.asarray(leaf, self.dtype) for leaf in self._variables(self.x0)]

    def decode_tree(self, tree: Any) -> Any:
        (leaves, structure), parts = self._flattened(), iter(jax.tree.leaves(tree))
        return structure.unflatten(
            next(parts).astype(leaf.dtype) if searched else thaw(leaf)
            for leaf, searched in zip(leaves, self._searched, strict=True)
        )

    def in_float64(self) -> "Unbounded":
        if (written := vars(self).get("_written")) is None:
            return self
        return self.replace(x0=written[0], scale=written[1])._searching(self._frozen)

    def check_precision(self, name: str) -> None:
        if is_traced(self):
            return
        paths = jax.tree.leaves_with_path(self.x0, is_leaf=is_constant)
        named = self._variables(self._flattened()[1].unflatten(keystr(path) for path, _ in paths))
        parts = zip(named, self._variables(self.x0), self._variables(self.scale), strict=True)
        for path, center, scale in parts:
            if np.size(scale) == 1 and center.size > _MANY:  # the largest value is the coarsest
                center = np.abs(np.asarray(center)).max()
            center, reach = np.broadcast_arrays(np.asarray(center, float), 5 * np.asarray(scale))
            with np.errstate(over="ignore"):
                values = np.where(
                    reach > 0, 2 * reach / rounding.spacing(center, self.dtype), np.inf
                )
            rounding.warn_if_coarse(values, name + path, center - reach, center + reach, self.dtype)

    def from_unit(self, unit: Array) -> Array:
        edge = 1 - jnp.finfo(unit.dtype).epsneg
        noise = random.normal_quantile(jnp.clip(2 * unit - 1, -edge, edge))
        return along(self.geometry.center, unit) + along(self.geometry.scale, unit) * noise

    def decode(self, genome: Array) -> Any:
        leaves, structure = self._flattened()
        decoded, start = [], 0
        for leaf, searched in zip(leaves, self._searched, strict=True):
            if searched:
                part = genome[..., start : start + math.prod(leaf.shape)]
                start += part.shape[-1]
                if leaf.dtype != genome.dtype:
                    largest = float(jnp.finfo(leaf.dtype).max)
                    part = jnp.clip(part, -largest, largest).astype(leaf.dtype)
                leaf = part.reshape(genome.shape[:-1] + leaf.shape)
            decoded.append(leaf.value if isinstance(leaf, Constant) else leaf)
        return structure.unflatten(decoded)

    def encode(self, x: Any) -> Array:
        pairs = zip(self._variables(x), self._variables(self.x0), strict=True)
        parts = [
            rounding.flatten_points(jnp.asarray(a, self.dtype), leaf.shape) for a, leaf in pairs
        ]
        return _joined(parts)

    def check_points(self, x: Any, name: str) -> None:
        try:
            leaves = [rounding.as_array(name, leaf) for leaf in self._variables(x)]
        except ValueError as error:
            raise ValueError(f"{name} must have the structure of the space: {error}") from error
        pairs = zip(leaves, self._variables(self.x0), strict=True)
        if len({rounding.batch_shape(name, leaf, first.shape) for leaf, first in pairs}) > 1:
            raise ValueError(f"{name} must have the same number of points in every leaf.")
        if not is_traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
            raise ValueError(f"{name} must be finite, got {x!r}.")
