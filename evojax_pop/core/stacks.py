"""A model's leaves, with those of one shape stacked, so that depth does not lengthen a program."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.space import Space
from evojax_pop.kernels import meshes
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.tracing import is_traced

Groups = tuple[tuple[int, ...], ...]  # for each stack, the numbers of its leaves
_LEAST_LAYERS = 8
# A layer is copied out of its stack in each step. For large ones that costs more than compiling.
MOST_IN_A_LAYER, _MOST_IN_THE_MODEL = 2**16, 2**24


def _searched_leaves(space: Space) -> Any:
    """The shapes of `space.as_tree`."""
    return jax.eval_shape(space.as_tree, jax.ShapeDtypeStruct((space.size,), space.dtype))


def groups_in(space: Space) -> Groups:
    """The leaves that are worth stacking, in a space of free reals."""
    leaves = jax.tree.leaves(_searched_leaves(space))
    alike: dict[Any, list[int]] = collections.defaultdict(list)
    if space.size > _MOST_IN_THE_MODEL or space.size != sum(leaf.size for leaf in leaves):
        return ()  # in the second case, some weights are pinned and have no genes
    for at, (leaf, scale) in enumerate(zip(leaves, space.leaf_scales or (), strict=True)):
        alike[leaf.shape, scale.shape] += [at] * (0 < leaf.size <= MOST_IN_A_LAYER)
    return tuple(tuple(group) for group in alike.values() if len(group) >= _LEAST_LAYERS)


def _layer(stack: Array, at: int) -> Array:
    """Outside `jit`, a static index would compile for each layer."""
    return lax.dynamic_index_in_dim(stack, at, keepdims=False)


class Stacks:
    """Converts between genomes, leaves and parts: first the stacks, then the other leaves."""

    def __init__(self, space: Space, groups: Groups) -> None:
        self.space, self.groups, self._like = space, groups, _searched_leaves(space)
        self.shapes = jax.tree.leaves(self._like)
        self.structure: Any = jax.tree.structure(self._like)
        self._singles = sorted(set(range(len(self.shapes))).difference(*groups))
        self._starts = np.cumsum([0, *(leaf.size for leaf in self.shapes)])

    @property
    def names(self) -> list[str]:
        """Each part as the user would reach it."""
        paths = jax.tree.leaves_with_path(self._like)
        names = [f"x{jax.tree_util.keystr(path)}" for path, _ in paths]
        stacks = [f"{names[group[0]]} or others of its shape" for group in self.groups]
        return stacks + [names[at] for at in self._singles]

    def parts(self, leaves: Sequence[Any], stack: Any = jnp.stack) -> list[Any]:
        """From something for each leaf."""
        stacks = [stack([leaves[at] for at in group]) for group in self.groups]
        return stacks + [leaves[at] for at in self._singles]

    def leaves(self, parts: Sequence[Any], layer: Any = _layer) -> list[Any]:
        """Undo `parts`."""
        found = dict(zip(self._singles, parts[len(self.groups) :], strict=True))
        for group, stack in zip(self.groups, parts, strict=False):
            found |= {leaf: layer(stack, at) for at, leaf in enumerate(group)}
        return [found[at] for at in range(len(found))]

    def tree(self, parts: Sequence[Array]) -> Any:
        """In the structure of `space.as_tree`."""
        return self.structure.unflatten(self.leaves(parts))

    def split(self, genome: Array) -> list[Array]:
        """The parts of a genome."""

        def stack(group: list[int]) -> Array:
            leaf = self.shapes[group[0]]
            layer = lambda start: lax.dynamic_slice(genome, [start], [leaf.size])
            return jax.vmap(layer)(self._starts[group]).reshape(-1, *leaf.shape)

        leaves = jax.tree.leaves(self.space.as_tree(genome))
        return [stack(list(group)) for group in self.groups] + [leaves[at] for at in self._singles]

    def joined(self, parts: Sequence[Array]) -> Array:
        """Undo `split`."""
        if not self.groups:
            return self.space.from_tree(self.tree(parts))
        leaves, pieces = self.leaves(parts, lambda *_: None), []
        for is_stacked, run in itertools.groupby(range(len(leaves)), lambda at: leaves[at] is None):
            if is_stacked:
                pieces.append(jnp.zeros(sum(self.shapes[at].size for at in run), parts[0].dtype))
            else:
                pieces += [leaves[at].ravel() for at in run]
        genome, windows = jnp.concatenate(pieces), lax.ScatterDimensionNumbers((1,), (), (0,))
        for group, stack in zip(self.groups, parts, strict=False):
            rows = stack.reshape(len(group), math.prod(stack.shape[1:]))
            starts = self._starts[list(group), None]
            genome = lax.scatter(genome, starts, rows, windows, unique_indices=True)
        return genome


class Parts(Struct, meshes.Weights):
    """A genome as the parts of `Stacks`. A vector would copy them, and lose their mesh layout."""

    arrays: list[Array]
    groups: Groups = static()

    def point(self, space: Space) -> Any:
        """It shares the arrays where the dtypes agree."""
        return space.decode_tree(Stacks(space, self.groups).tree(self.arrays))


def as_row(space: Space, genome: Any) -> Array:
    """A genome as one vector, in whichever form it is held."""
    if not isinstance(genome, Parts):
        return genome
    stacks = Stacks(space, genome.groups)
    if is_traced(genome):
        return meshes.with_auto_axes(stacks.joined, genome.arrays)
    return stacks.joined(meshes.gathered(genome.arrays))


def held_like(other: Any, space: Space, row: Array) -> Any:
    """Undo `as_row`, for the form of the `other` genome."""
    if not isinstance(other, Parts):
        return row
    return Parts(Stacks(space, other.groups).split(row), other.groups)
