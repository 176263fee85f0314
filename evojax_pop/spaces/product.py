"""Mixed spaces."""

import math
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, as_space
from evojax_pop.kernels import random
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.integer import Discrete, unit_geometry
from evojax_pop.spaces.unpinned import Fixed
from evojax_pop.support.trees import is_numeric


def _is_space(node: object) -> bool:
    return isinstance(node, Space)


def dotted(*names: str) -> str:
    """The name of a nested part."""
    return ".".join(filter(None, names))


class Product(Space):
    """A pytree of spaces as one real genome. Discrete parts are coded in the unit cube."""

    parts: Any

    has_names = True

    def __post_init__(self) -> None:
        wrapped = lambda leaf: leaf if _is_space(leaf) else Fixed.of(leaf)
        self._set(parts=jax.tree.map(wrapped, self.parts, is_leaf=_is_space))

    @property
    def _spaces(self) -> list[Space]:
        return jax.tree.leaves(self.parts, is_leaf=_is_space)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, is_leaf=_is_space)

    def _segments(self, genome: Array) -> list[tuple[Space, Array]]:
        ends = np.cumsum([space.size for space in self._spaces])
        return list(zip(self._spaces, jnp.split(genome, ends[:-1], axis=-1), strict=True))

    def _paired(self, x: Any) -> list[tuple[Space, Any]]:
        parts = self._structure.flatten_up_to(_with_constants(self.parts, x))
        return list(zip(self._spaces, parts, strict=True))

    def _of_parts(self, spaces: Iterable[Space]) -> "Product":
        other = object.__new__(type(self))
        other._set(parts=self._structure.unflatten(spaces))
        return other

    @property
    def _named(self) -> list[tuple[str, Space]]:
        pairs = jax.tree.leaves_with_path(self.parts, is_leaf=_is_space)
        return [(jax.tree_util.keystr(path), space) for path, space in pairs]

    @property
    def size(self) -> int:
        return sum(space.size for space in self._spaces)

    @property
    def dtype(self) -> np.dtype:
        dtypes = [space.dtype for space in self._spaces if space.size]
        return np.result_type(*dtypes) if dtypes else jnp.result_type(float)

    @property
    def is_bounded(self) -> bool:
        return any(space.is_bounded for space in self._spaces)

    @property
    def is_continuous(self) -> bool:
        return all(space.is_continuous for space in self._spaces)

    @property
    def is_bits_or_order(self) -> bool:
        return self.size > 0 and all(space.is_bits_or_order for space in self._spaces if space.size)

    @property
    def is_real(self) -> np.ndarray:
        return np.concatenate([space.is_real for space in self._spaces])

    @property
    def has_given_center(self) -> np.ndarray:
        return np.concatenate([space.has_given_center for space in self._spaces])

    @property
    def geometry(self) -> Geometry:
        parts = [
            unit_geometry(space.size, self.dtype) if isinstance(space, Discrete) else space.geometry
            for space in self._spaces
        ]
        return Geometry(*(jnp.concatenate(f, dtype=self.dtype) for f in zip(*parts, strict=True)))

    def from_unit(self, unit: Array) -> Array:
        parts = [
            part if isinstance(space, Discrete) else space.from_unit(part.astype(space.dtype))
            for space, part in self._segments(unit)
        ]
        return jnp.concatenate(parts, axis=-1, dtype=self.dtype)

    def decode(self, genome: Array) -> Any:
        return self._structure.unflatten(
            space.decode(space.from_unit(part) if isinstance(space, Discrete) else part)
            for space, part in self._segments(genome)
        )

    def encode(self, x: Any) -> Array:
        parts = [
            space.to_unit(space.encode(part)) if isinstance(space, Discrete) else space.encode(part)
            for space, part in self._paired(x)
        ]
        parts = [part for part in parts if part.shape[-1]]  # a constant has no genes
        if len({part.shape[:-1] for part in parts}) > 1:
            raise ValueError("x0 must have the same number of points for every part of the space.")
        return jnp.concatenate(parts, axis=-1, dtype=self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        try:
            pairs = self._paired(x)
        except ValueError as error:
            raise ValueError(f"{name} must have the structure of the space: {error}") from error
        for (path, _), (space, part) in zip(self._named, pairs, strict=True):
            space.check_points(part, name + path)

    def _changed(self, change: Callable[[Space], Space]) -> "Product":
        """With `change` applied to each part; this very space if that changes none."""
        parts = list(map(change, self._spaces))
        return self if all(map(operator.is_, parts, self._spaces)) else self._of_parts(parts)

    def without_pinned(self) -> "Product":
        return self._changed(lambda part: part.without_pinned())

    def with_pinned(self) -> "Product":
        return self._changed(lambda part: part.with_pinned())

    def with_settings(self) -> "Product":
        return self._changed(lambda part: part.with_settings())

    @property
    def kept_genes(self) -> np.ndarray:
        return np.concatenate([space.kept_genes for space in self._spaces])

    def as_tree(self, vectors: Array) -> Any:
        return self._structure.unflatten(
            space.as_tree(part) for space, part in self._segments(vectors)
        )

    def from_tree(self, tree: Any) -> Array:
        pairs = zip(self._spaces, self._structure.flatten_up_to(tree), strict=True)
        return jnp.concatenate(
            [space.from_tree(part) for space, part in pairs if space.size], axis=-1
        )

    @property
    def leaf_scales(self) -> list[Any] | None:
        parts = [space.leaf_scales for space in self._spaces]
        if any(part is None for part in parts):
            return None
        return [scale.astype(self.dtype) for part in parts for scale in part or ()]

    @property
    def leaf_centers(self) -> list[Any]:
        searched = (space for space in self._spaces if space.size)
        return [leaf.astype(self.dtype) for space in searched for leaf in space.leaf_centers]

    def decode_tree(self, tree: Any) -> Any:
        pairs = zip(self._spaces, self._structure.flatten_up_to(tree), strict=True)
        return self._structure.unflatten(space.decode_tree(part) for space, part in pairs)

    def for_python(self) -> "Product":
        return self._changed(lambda part: part.for_python())

    def present(self, x: Any) -> Any:
        return self._structure.unflatten(space.present(part) for space, part in self._paired(x))

    def present_each(self, xs: Any, count: int) -> list[Any]:
        columns = (space.present_each(part, count) for space, part in self._paired(xs))
        rows = zip(*columns, strict=True) if self._spaces else [()] * count
        return list(map(self._structure.unflatten, rows))

    def named_parts(self, x: Any) -> dict[str, tuple[Space, Any]]:
        """The parts of a point by dotted names; those of a list are "x.0", "x.1" and so on."""
        return self._named_under("x" if type(self.parts) in (list, tuple) else "", x, True)

    def _named_under(self, prefix: str, x: Any, is_taken: bool) -> dict[str, tuple[Space, Any]]:
        """With None for each part if they lie in a branch that is not taken."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.parts, is_leaf=_is_space)]
        pairs = self._paired(x) if is_taken else [(space, None) for space in self._spaces]
        found: dict[str, tuple[Space, Any]] = {}
        for path, (space, part) in zip(paths, pairs, strict=True):
            name = dotted(prefix, jax.tree_util.keystr(path, simple=True, separator="."))
            if isinstance(space, Product):
                found |= space._named_under(name, part, is_taken)
            else:
                found[name] = space, part
        return found

    @property
    def is_static(self) -> bool:
        return any(space.is_static for space in self._spaces)

    @property
    def combinations(self) -> int:
        return math.prod(space.combinations for space in self._spaces)

    def combination(self, x: Any) -> Any:
        number = 0
        for space, part in self._paired(x)[::-1]:
            number = number * space.combinations + space.combination(part)
        return number

    def specialized(self, x: Any, combination: int) -> Any:
        parts = []
        for space, part in self._paired(x):
            combination, digit = divmod(combination, space.combinations)
            parts.append(space.specialized(part, digit))
        return self._structure.unflatten(parts)

    def loosened(self, key: Array, genomes: Array) -> Array:
        parts = [
            (space.loose_unit if isinstance(space, Discrete) else space.loosened)(
                random.fold(key, index), part
            )
            for index, (space, part) in enumerate(self._segments(genomes))
        ]
        return jnp.concatenate(parts, axis=-1)

    @property
    def is_redundant(self) -> bool:
        return any(space.is_redundant for space in self._spaces)

    def settled(self, genomes: Array) -> Array:
        if not self.is_redundant:
            return genomes
        return jnp.concatenate(
            [space.settled(part) for space, part in self._segments(genomes)], axis=-1
        )

    def gauge(self, genome: Array) -> Array:
        return jnp.concatenate([space.gauge(part) for space, part in self._segments(genome)])

    def strays(self, genomes: Array, deviations: Array) -> Array:
        pairs = zip(self._segments(genomes), self._segments(deviations), strict=True)
        return jnp.stack([space.strays(part, other) for (space, part), (_, other) in pairs]).sum(
            axis=0
        )

    def in_float64(self) -> "Product":
        return self._of_parts(space.in_float64() for space in self._spaces)

    def check_precision(self, name: str) -> None:
        for path, space in self._named:
            space.check_precision(name + path)

    @property
    def is_valid(self) -> Array:
        return jnp.stack([space.is_valid for space in self._spaces]).all()

    @property
    def coding(self) -> Any:
        return [[path, space.coding] for path, space in self._named if space.size]

    @property
    def is_open(self) -> bool:
        return any(space.is_open for space in self._spaces)

    def around(self, genomes: Array | None) -> "Product":
        if not self.is_open:
            return self
        if genomes is None:
            return self._of_parts(space.around(None) for space in self._spaces)
        pairs = self._segments(genomes)
        return self._of_parts(space.around(part.astype(space.dtype)) for space, part in pairs)

    def following(self, genome: Array, slack: float) -> "Product":
        return self._of_parts(
            space.following(part, slack) for space, part in self._segments(genome)
        )

    @property
    def scouts(self) -> int:
        return max(space.scouts for space in self._spaces)

    def scout(self, key: Array, genome: Array, index: Array) -> Array:
        parts = [
            space.scout(random.fold(key, place), part, index)
            for place, (space, part) in enumerate(self._segments(genome))
        ]
        return jnp.concatenate(parts, dtype=self.dtype)


def _with_constants(parts: Any, x: Any) -> Any:
    """`x`, with the constants that it leaves out of a dict."""
    if not (isinstance(parts, dict) and isinstance(x, dict)):
        return x
    filled = {name: _with_constants(parts.get(name), part) for name, part in x.items()}
    for name in parts.keys() - x.keys():
        if not any(space.size for space in jax.tree.leaves(parts[name], is_leaf=_is_space)):
            filled[name] = jax.tree.map(Fixed.unwrapped, parts[name], is_leaf=_is_space)
    return x if filled.keys() == x.keys() and all(filled[k] is x[k] for k in x) else filled


def _is_pair(node: Any) -> bool:
    return len(node) == 2 if isinstance(node, list | tuple) else np.shape(node) == (2,)


@as_space.register(object)
def _from_shorthand(description: Any) -> Space:
    leaves = jax.tree.leaves(description, is_leaf=_is_space)
    if any(map(_is_space, leaves)):
        return Product(description)
    if hasattr(description, "lb") and hasattr(description, "ub"):  # scipy.optimize.Bounds
        return Box(description.lb, description.ub)
    if getattr(description, "shape", ())[1:] == (2,):
        return Box(description[:, 0], description[:, 1])
    is_sequence = isinstance(description, list | tuple) and len(description) > 0
    are_numbers = all(is_numeric(leaf) or isinstance(leaf, numbers.Real) for leaf in leaves)
    if is_sequence and are_numbers and all(map(_is_pair, description)):
        return Box([low for low, _ in description], [high for _, high in description])
    raise TypeError(
        "space must be a space such as ep.Box(lower, upper, shape), a pytree of spaces or a list "
        f"of (low, high) pairs, got {description!r}. To search around a point, use ep.Unbounded."
    )
