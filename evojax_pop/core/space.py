"""What algorithms know of a search space."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.kernels import random
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import freeze, thaw


class Geometry(NamedTuple):
    """A real genome's coordinates, in the user's own units; each field has shape `(size,)`.

    Attributes:
        lower: The least value; an unbounded coordinate has a huge finite one.
        upper: The greatest value.
        scale: The length that every `sigma` multiplies; 0 for a pinned coordinate.
        center: The middle of a box, or the point that an unbounded space lies around.
        min_step: The least useful standard deviation; above 0 for discrete coordinates.
    """

    lower: Array
    upper: Array
    scale: Array
    center: Array
    min_step: Array

    @property
    def divisor(self) -> Array:
        """`scale`, with 1 for pinned coordinates so that it is safe to divide by."""
        return jnp.where(self.scale > 0, self.scale, 1)


class Space(Struct):
    """Maps the flat genomes that algorithms work on to the points that the objective sees."""

    kind: ClassVar[str] = "real"
    """The genome: "real", "bits" or "permutation"."""

    @property
    def size(self) -> int:
        """The genome's length."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The floating-point precision of a search in this space."""
        return jnp.result_type(float)

    @property
    def is_bounded(self) -> bool:
        """Whether any coordinate has bounds to keep to."""
        return True

    @property
    def is_continuous(self) -> bool:
        """Whether every coordinate is a real variable."""
        return self.kind == "real"

    @property
    def is_bits_or_order(self) -> bool:
        """Whether it has nothing but bits and permutations, wrapped or not."""
        return self.kind != "real"

    @property
    def is_real(self) -> np.ndarray:
        """For each coordinate, whether it is a real variable."""
        return np.full(self.size, self.is_continuous)

    @property
    def has_given_center(self) -> np.ndarray:
        """For each coordinate, whether its center is the user's own value, and so worth trying."""
        return np.zeros(self.size, bool)

    @property
    def geometry(self) -> Geometry:
        """The bounds and scales of a real genome."""
        raise TypeError(f"{type(self).__name__} has a {self.kind} genome, not a real one.")

    def decode(self, genome: Array) -> Any:
        """The point for one genome."""
        raise NotImplementedError

    @property
    def is_its_own_genome(self) -> bool:
        """Whether `decode` changes nothing."""
        return False

    def encode(self, x: Any) -> Array:
        """The genome for one point, or the genomes for a batch of points."""
        raise NotImplementedError

    def check_points(self, x: Any, name: str) -> None:
        """Refuse a point, or a batch, of the wrong structure or outside the space."""
        raise NotImplementedError

    def for_python(self) -> "Space":
        """The space to `decode` and `present` with, so that equal options stay apart."""
        return self

    has_names: ClassVar[bool] = False
    """Whether a point has `named_parts`."""

    def named_parts(self, x: Any) -> dict[str, tuple["Space", Any]]:
        """The variables of a point that have a name, each with its space."""
        return {}

    def present(self, x: Any) -> Any:
        """Concrete decoded points as Python code should see them, with options for indices."""
        return x

    def present_each(self, xs: Any, count: int) -> list[Any]:
        """`present` for each of `count` points that are stacked in NumPy arrays."""
        if isinstance(xs, np.ndarray):
            return list(map(self.present, xs))
        leaves, structure = jax.tree.flatten(freeze(xs))
        rows = (jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(count))
        return [self.present(thaw(row)) for row in rows]

    # A static choice reaches a JAX function as a Python value, so each needs a program of its own.

    @property
    def is_static(self) -> bool:
        """Whether any part is such a choice."""
        return False

    @property
    def combinations(self) -> int:
        """In how many ways those choices can be made."""
        return 1

    def combination(self, x: Any) -> Any:
        """The number of that way for decoded points; the scalar 0 may stand for all of them."""
        return 0

    def specialized(self, x: Any, combination: int) -> Any:
        """Decoded points of this `combination`, as a JAX function should see them."""
        return x

    def loosened(self, key: Array, genomes: Array) -> Array:
        """Genomes of the same points, in which no discrete value is too firm to change."""
        return genomes

    def in_float64(self) -> "Space":
        """This space as it would be had it been built under `jax_enable_x64`, which must be on."""
        return self

    def check_precision(self, name: str) -> None:
        """Warn of a variable that the precision resolves poorly; refuse one that it cannot hold."""

    @property
    def is_valid(self) -> Array:
        """Whether the bounds, which cannot be checked while they are traced, make sense."""
        if self.kind != "real":
            return jnp.ones((), bool)
        scale = self.geometry.scale
        return (jnp.isfinite(scale) & (scale >= 0)).all()

    @property
    def coding(self) -> Any:
        """What gives a genome its meaning, apart from bounds, as lists, numbers and texts."""
        return [type(self).__name__, self.size]

    # A run leaves the pinned variables out of its genome, so that they count in no size or rate.

    def without_pinned(self) -> "Space":
        """A space of the same points, without genes for the variables known to have one value."""
        return self

    def with_pinned(self) -> "Space":
        """Undo `without_pinned`."""
        return self

    def with_settings(self) -> "Space":
        """The space in which a model's settings and statistics are searched too."""
        return self

    @property
    def kept_genes(self) -> np.ndarray:
        """For each gene of `with_pinned()`, whether this space has it."""
        return np.ones(self.size, bool)

    # An Optax optimizer sees vectors of genes in the structure of a point.

    def as_tree(self, vectors: Array) -> Any:
        """The last axis divided among the leaves of a point, with None for those without genes."""
        return vectors if self.size else None

    def from_tree(self, tree: Any) -> Array:
        """Undo `as_tree`."""
        return tree

    # In a space of free reals, such a tree can stand in for the genome altogether.

    @property
    def leaf_scales(self) -> list[Any] | None:
        """For each leaf of `as_tree`, a scale that broadcasts against it; None in other spaces."""
        return None if self.size else []

    @property
    def leaf_centers(self) -> list[Any]:
        """The center's leaves in `as_tree`, if possible without a vector of them all."""
        return jax.tree.leaves(self.as_tree(self.geometry.center))

    def decode_tree(self, tree: Any) -> Any:
        """The point for a genome that is given `as_tree`."""
        return self.decode(jnp.zeros(0, self.dtype) if tree is None else self.from_tree(tree))

    # Where a whole line of genomes means one point, a search is kept from wandering along it.

    @property
    def is_redundant(self) -> bool:
        """Whether there are such lines."""
        return False

    def settled(self, genomes: Array) -> Array:
        """The usual genomes for the same points."""
        return genomes

    def gauge(self, genome: Array) -> Array:
        """A vector that is zero at a usual genome.

        One entry for each line is best, since rounding makes further ones contradict each other.
        """
        return self.settled(genome) - genome if self.is_redundant else genome[:0]

    def strays(self, genomes: Array, deviations: Array) -> Array:
        """Each genome's squared distance from the usual ones, measured by these `deviations`."""
        return jnp.zeros(len(genomes), genomes.dtype)

    # Where a bound is infinite or stands for "none", the scale is that of a window onto the space.

    @property
    def is_open(self) -> bool:
        """Whether the space has such a window."""
        return False

    def around(self, genomes: Array | None) -> "Space":
        """The space with its window around the starting points, if there are any."""
        return self

    def following(self, genome: Array, slack: float) -> "Space":
        """The space with a wider window if `genome` lies more than `slack` widths beyond it."""
        return self

    @property
    def scouts(self) -> int:
        """How many far points should test whether huge bounds really stand for "none"."""
        return 0

    def scout(self, key: Any, genome: Array, index: Array) -> Array:
        """The far point of that `index`, as seen from `genome`."""
        return genome

    def from_unit(self, unit: Array) -> Array:
        """Genomes for points of the unit cube; uniform points give the default distribution."""
        lower, upper, scale, _, _ = self.geometry
        return jnp.minimum(along(lower, unit) + along(scale, unit) * unit, along(upper, unit))

    def sample(self, key: ArrayLike, count: int) -> Array:
        """`count` random genomes."""
        return self.from_unit(random.uniform(key, (count, self.size), self.dtype))

    def distance(self, a: Array, b: Array) -> Array:
        """Distances between genomes along the last axis: Euclidean for reals, else Hamming."""
        if self.kind == "real":
            return jnp.sqrt(jnp.square(a - b).sum(axis=-1))
        return (a != b).sum(axis=-1).astype(self.dtype)


def along(vector: Any, points: Array) -> Array:
    """A value per coordinate, repeated for each of `points`."""
    return jnp.broadcast_to(vector, points.shape)


@functools.singledispatch
def as_space(description: Any) -> Space:
    """The space that a user's description means. `evojax_pop.spaces` registers the shorthands."""
    raise NotImplementedError


@as_space.register
def _unchanged(description: Space) -> Space:
    return description
