"""Variables that have one value, and so no genes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.support import digests
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import Constant, is_numeric, thaw


def unpinned(space: Space, is_free: np.ndarray) -> Space:
    """`space` with only the genes that are free."""
    return space if is_free.all() else Unpinned(space, np.packbits(is_free).tobytes())


class Unpinned(Space):
    """The points of `whole`, whose pinned genes rest at their center."""

    whole: Space
    free_bits: bytes = static()

    @property
    def is_free(self) -> np.ndarray:
        """For each gene of `whole`, whether it is searched."""
        return np.unpackbits(np.frombuffer(self.free_bits, np.uint8))[: self.whole.size] > 0

    def _free(self, vectors: Any) -> Any:
        return vectors[..., np.flatnonzero(self.is_free)]

    def _filled(self, vectors: Array, rest: Any = None) -> Array:
        rest = self.whole.geometry.center if rest is None else rest
        if not self.size:
            return jnp.broadcast_to(rest, (*vectors.shape[:-1], self.whole.size))
        spread = vectors[..., np.maximum(np.cumsum(self.is_free) - 1, 0)]
        return jnp.where(along(self.is_free, spread), spread, along(rest, spread))

    def with_pinned(self) -> Space:
        return self.whole.with_pinned()

    @property
    def kept_genes(self) -> np.ndarray:
        kept = self.whole.kept_genes
        kept[kept.copy()] = self.is_free
        return kept

    @property
    def size(self) -> int:
        return int.from_bytes(self.free_bits).bit_count()

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    @property
    def is_bounded(self) -> bool:
        return self.size > 0 and self.whole.is_bounded

    @property
    def is_continuous(self) -> bool:
        return self.size == 0 or self.whole.is_continuous

    @property
    def has_given_center(self) -> np.ndarray:
        return self._free(self.whole.has_given_center)

    @property
    def geometry(self) -> Geometry:
        return Geometry(*map(self._free, self.whole.geometry))

    @property
    def coding(self) -> Any:
        return ["Unpinned", self.whole.coding, digests.digest(self.free_bits)]

    @property
    def is_valid(self) -> Array:
        return self.whole.is_valid

    def decode(self, genome: Array) -> Any:
        return self.whole.decode(self._filled(genome))

    def encode(self, x: Any) -> Array:
        return self._free(self.whole.encode(x))

    def from_unit(self, unit: Array) -> Array:
        return self._free(self.whole.from_unit(self._filled(unit, unit.dtype.type(0.5))))

    def as_tree(self, vectors: Array) -> Any:
        zero = vectors.dtype.type(0)
        return self.whole.as_tree(self._filled(vectors, zero)) if self.size else None

    def from_tree(self, tree: Any) -> Array:
        return self._free(self.whole.from_tree(tree))

    @property
    def leaf_scales(self) -> list[Any] | None:
        return self.whole.leaf_scales if self.size else []

    def decode_tree(self, tree: Any) -> Any:
        if self.leaf_scales is None or not self.size:
            return super().decode_tree(tree)
        pinned = self.whole.as_tree(self._filled(jnp.zeros(self.size, self.dtype)))
        return self.whole.decode_tree(jax.tree.map(jnp.add, tree, pinned))

    def check_points(self, x: Any, name: str) -> None:
        self.whole.check_points(x, name)

    def check_precision(self, name: str) -> None:
        self.whole.check_precision(name)

    def present(self, x: Any) -> Any:
        return self.whole.present(x)

    def present_each(self, xs: Any, count: int) -> list[Any]:
        return self.whole.present_each(xs, count)

    @property
    def is_static(self) -> bool:
        return self.whole.is_static

    def specialized(self, x: Any, combination: int) -> Any:
        return self.whole.specialized(x, combination)

    def in_float64(self) -> Space:
        return self.replace(whole=self.whole.in_float64())

    @property
    def is_open(self) -> bool:
        return self.whole.is_open

    def around(self, genomes: Array | None) -> Space:
        if not self.is_open:
            return self
        return self.replace(
            whole=self.whole.around(None if genomes is None else self._filled(genomes))
        )

    def following(self, genome: Array, slack: float) -> Space:
        return self.replace(whole=self.whole.following(self._filled(genome), slack))

    @property
    def scouts(self) -> int:
        return self.whole.scouts

    def scout(self, key: Any, genome: Array, index: Array) -> Array:
        return self._free(self.whole.scout(key, self._filled(genome), index))


class Fixed(Space):
    """A space without genes, whose one point is `value`. Arrays are traced, and the rest static."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> "Fixed":
        """The part for a leaf that is no space."""
        if isinstance(value, type) and issubclass(value, Space):
            raise TypeError(f"space: call the class {value.__name__} to make a space of it.")
        is_array = isinstance(value, np.ndarray | jax.Array) and is_numeric(value)
        return cls(value if is_array else Constant(value))

    def unwrapped(self) -> Any:
        """The constant itself."""
        return thaw(self.value)

    @property
    def size(self) -> int:
        return 0

    @property
    def is_bounded(self) -> bool:
        return False

    @property
    def geometry(self) -> Geometry:
        return Geometry(*[jnp.zeros(0, self.dtype)] * 5)

    def decode(self, genome: Array) -> Any:
        return self.unwrapped()

    def encode(self, x: Any) -> Array:
        return jnp.zeros(0, self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        space = self.unwrapped()
        if isinstance(space, str | int | float) and not is_traced(x):
            given = np.asarray(x)
            is_near = given.dtype.kind == "f" and not isinstance(space, str)
            is_near = is_near and np.allclose(given, space, rtol=1e-6, atol=0)
            if not (is_near or np.all(given == space)) and space == space:
                raise ValueError(f"{name} is the constant {space!r} in the space, got {x!r}.")

    def present(self, x: Any) -> Any:
        return self.unwrapped()

    def present_each(self, xs: Any, count: int) -> list[Any]:
        return [self.unwrapped()] * count
