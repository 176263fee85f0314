"""Mixed spaces, and the shorthands that stand for a space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, as_space
from evojax_pop.core.struct import is_numeric
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.discrete import Discrete, unit_geometry


def _is_space(node: Any) -> bool:
    return isinstance(node, Space)


class Product(Space):
    """A pytree of spaces as one real genome. Discrete parts are coded in the unit cube."""

    parts: Any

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
        return list(zip(self._spaces, self._structure.flatten_up_to(x), strict=True))

    @property
    def size(self) -> int:
        return sum(space.size for space in self._spaces)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(space.dtype for space in self._spaces))

    @property
    def is_bounded(self) -> bool:
        return any(space.is_bounded for space in self._spaces)

    @property
    def is_continuous(self) -> bool:
        return all(space.is_continuous for space in self._spaces)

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
        if len({part.shape[:-1] for part in parts}) > 1:
            raise ValueError("x0 must have the same number of points for every part of the space.")
        return jnp.concatenate(parts, axis=-1, dtype=self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        try:
            pairs = self._paired(x)
        except ValueError as error:
            raise ValueError(f"{name} must have the structure of the space: {error}") from error
        paths = jax.tree.leaves_with_path(self.parts, is_leaf=_is_space)
        for (path, _), (space, part) in zip(paths, pairs, strict=True):
            space.check_points(part, name + jax.tree_util.keystr(path))

    def present(self, x: Any) -> Any:
        return self._structure.unflatten(space.present(part) for space, part in self._paired(x))


def _is_pair(node: Any) -> bool:
    return len(node) == 2 if isinstance(node, list | tuple) else np.shape(node) == (2,)


@as_space.register(object)
def _from_shorthand(description: Any) -> Space:
    leaves = jax.tree.leaves(description, is_leaf=_is_space)
    if leaves and all(map(_is_space, leaves)):
        return Product(description)
    if hasattr(description, "lb") and hasattr(description, "ub"):  # scipy.optimize.Bounds
        return Box(description.lb, description.ub)
    if getattr(description, "shape", ())[1:] == (2,):
        return Box(description[:, 0], description[:, 1])
    is_sequence = isinstance(description, list | tuple) and len(description) > 0
    if is_sequence and all(map(is_numeric, leaves)) and all(map(_is_pair, description)):
        if any(bound is None for pair in description for bound in pair):
            raise ValueError("space: a bound is None. For no bounds, use ep.Unbounded(x0, scale).")
        return Box([low for low, _ in description], [high for _, high in description])
    raise TypeError(
        "space must be a space such as ep.Box(lower, upper, shape), a pytree of spaces or a list "
        f"of (low, high) pairs, got {description!r}. To search around a point, use ep.Unbounded."
    )
