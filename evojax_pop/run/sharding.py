"""A run over the devices of a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Groups, Stacks
from evojax_pop.core.state import Search, State
from evojax_pop.kernels import meshes
from evojax_pop.kernels.branching import select
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key

_WHOLE = PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Devices:
    """All devices of a mesh, whose axes count as one, over which the rows of arrays are split."""

    mesh: Mesh
    rows_are_split: bool = False  # whether the rows given to `spread` already lie on their devices

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Devices | None":
        """The devices of a user's mesh, whatever its axes are."""
        if mesh is None:
            return None
        checks.instance("minimize", "mesh", mesh, Mesh, 'jax.make_mesh((4,), ("devices",))')
        return cls(Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * mesh.devices.ndim))

    @property
    def _rows(self) -> PartitionSpec:
        return PartitionSpec(self.mesh.axis_names)

    def whole(self, tree: Any) -> Any:
        """Every device holds all of `tree`."""
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, _WHOLE))

    def split(self, tree: Any) -> Any:
        """Every device holds its share of each leaf's first axis."""
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, self._rows))

    def holding(self, algorithm: Algorithm, state: State) -> "Devices":
        """These devices, knowing whether `algorithm` splits its candidates."""
        marked = _marked(algorithm, state)
        return dataclasses.replace(self, rows_are_split=isinstance(marked.candidates, _Split))

    def place(self, algorithm: Algorithm, state: State) -> State:
        """Split what the algorithm wants split. Every device repeats the rest of the work."""
        marked = _marked(algorithm, state)

        def placed(leaf: Any) -> Any:
            is_split = isinstance(leaf, _Split)
            while isinstance(leaf, _Split):
                leaf = leaf.array
            return self.split(leaf) if is_split else self.whole(leaf)

        return jax.tree.map(placed, state.replace(search=marked))

    def spread(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """`function(shared, rows)` with each device taking its share of the rows.

        Where they do not divide evenly, devices that would idle repeat the first row.
        """
        mapped = jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(_WHOLE, self._rows),
            out_specs=self._rows,
            check_vma=False,
        )

        def run(shared: Any, rows: Any) -> Any:
            count = len(jax.tree.leaves(rows)[0])
            if spare := -count % self.mesh.size:
                rows = jax.tree.map(lambda leaf: _padded(leaf, spare), rows)
            if not self.rows_are_split:
                # Otherwise the split spreads back into the algorithm, at a cost in collectives;
                # and JAX 0.10 miscompiles updates of arrays that are split unevenly.
                rows = self.whole(rows)
            try:
                outputs = mapped(shared, rows)
            except NotImplementedError:  # it closes over an array that lies on explicit axes
                if not meshes.explicit_before():
                    raise
                explicit = jax.sharding.explicit_axes(function, in_sharding=(_WHOLE, self._rows))
                outputs = explicit(shared, rows)
            return jax.tree.map(lambda leaf: leaf[:count], self.whole(outputs))

        return run


@dataclasses.dataclass(frozen=True)
class Layouts:
    """Where the user has put a model's weights. On automatic axes, the compiler would move them.

    For each form in which a state holds the weights, it has the shapes and their shardings.
    """

    forms: tuple[tuple[tuple[tuple[int, ...], ...], tuple[NamedSharding | None, ...]], ...]

    @classmethod
    def of(cls, space: Space, groups: Groups) -> "Layouts":
        """Those of a space that is known, whose leaves are stacked in these `groups`."""
        centers, stack = space.leaf_centers, lambda rows: np.empty((len(rows), *rows[0].shape), [])
        forms = jax.tree.leaves(space), centers, Stacks(space, groups).parts(centers, stack)
        return cls(tuple((_shapes(form), tuple(map(_automatic, form))) for form in forms))

    def place(self, state: State) -> State:
        """`state` with each copy of the weights where they are."""
        known = dict(self.forms)

        def placed(node: Any) -> Any:
            leaves, structure = jax.tree.flatten(node)
            pairs = zip(leaves, known.get(_shapes(node), [None]), strict=True)
            pinned = jax.lax.with_sharding_constraint
            return jax.tree.unflatten(structure, [pinned(a, to) if to else a for a, to in pairs])

        return jax.tree.map(placed, state, is_leaf=lambda node: _shapes(node) in known)


def _shapes(tree: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(map(np.shape, jax.tree.leaves(tree)))


def _automatic(leaf: Any) -> NamedSharding | None:
    found = getattr(leaf, "sharding", None)
    return found if isinstance(found, NamedSharding) and found.mesh.are_all_axes_auto else None


@dataclasses.dataclass
class _Split:
    array: Any


def _marked(algorithm: Algorithm, state: State) -> Search:
    """The search with each leaf that is to be split wrapped in `_Split`."""
    return algorithm.distribute(state.search, lambda part: jax.tree.map(_Split, part))


def _padded(rows: Any, spare: int) -> Any:
    """Longer by `spare` rows. Unlike a concatenation, padding moves no data between devices."""
    if is_key(rows):
        return jax.random.wrap_key_data(
            _padded(jax.random.key_data(rows), spare), impl="threefry2x32"
        )
    longer = jnp.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1))
    return select(jnp.arange(len(longer)) < len(rows), longer, rows[:1])
