"""The processes that share a run. Those that have no part in it are never waited for."""

from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from evojax_pop.support.precision import is_key


class Hosts:
    """The processes that own these devices. All of them must make the same calls."""

    def __init__(self, devices: Any) -> None:
        self._devices = sorted(devices, key=lambda each: (each.process_index, each.id))

    @classmethod
    def of(cls, mesh: Any, *trees: Any) -> "Hosts":
        """Those of the mesh if there is one, and else those on which any of the arrays lie."""
        arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
        shared = (each.sharding.device_set for each in arrays if not each.is_fully_addressable)
        return cls(mesh.devices.flat if isinstance(mesh, Mesh) else next(shared, ()))

    @property
    def are_several(self) -> bool:
        """Whether the run spans processes."""
        return len({each.process_index for each in self._devices}) > 1

    @property
    def is_first(self) -> bool:
        """Whether this process writes and prints for all."""
        return not self.are_several or self._devices[0].process_index == jax.process_index()

    def gathered(self, number: int) -> list[int]:
        """Everyone's number, once all have got here; that of the first comes first."""
        if not self.are_several:
            return [number]
        mesh = Mesh(np.array(self._devices), ("hosts",), (AxisType.Auto,))
        rows, local = NamedSharding(mesh, PartitionSpec("hosts")), np.array([number], np.int32)
        with jax.set_mesh(mesh):
            return to_host(
                jax.make_array_from_callback((mesh.size,), rows, lambda _: local)
            ).tolist()

    def agreed(self, number: int) -> int:
        """The number of the first."""
        return self.gathered(int(number))[0]


def to_host(tree: Any) -> Any:
    """NumPy copies of arrays that may lie on other hosts; every process must call this."""

    def fetch(leaf: object) -> Any:
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            leaf = jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))  # type: ignore[attr-defined]
        return leaf if is_key(leaf) else np.asarray(leaf)

    return jax.tree.map(fetch, tree)
