"""How the seeds of one algorithm on one problem share the machine."""

import concurrent.futures
import contextvars
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import loky
import numpy as np
from jax import lax

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.default.base import DefaultAlgorithm
from evojax_pop.run.sharding import Devices
from evojax_pop.support.pools import inheritance, remote
from evojax_pop.wrappers.restart import Restart


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Under `vmap`, each lane pays for every branch that any takes. A CPU is faster in turn."""

    devices: Devices | None
    go_in_turn: bool

    @classmethod
    def of(cls, algorithm: Algorithm | None, mesh: Any) -> "Lanes":
        """Those that suit this algorithm."""
        branches = isinstance(algorithm, Restart | DefaultAlgorithm | None)
        return cls(Devices.of(mesh), branches and jax.default_backend() == "cpu")

    def groups(self, seeds: Sequence[int]) -> np.ndarray:
        """A row of seeds for each thread. The last row is filled up with repeats."""
        has_threads = self.go_in_turn and self.devices is None
        size = -(-len(seeds) // (loky.cpu_count() if has_threads else 1))
        return np.resize(seeds, (-(-len(seeds) // size), size))

    def map(self, one_lane: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
        """`one_lane(shared, row)` for each row, in traced code."""
        in_turn = lambda shared, rows: lax.map(lambda row: one_lane(shared, row), rows)
        mapped = in_turn if self.go_in_turn else jax.vmap(one_lane, (None, 0))
        return (mapped if self.devices is None else self.devices.spread(mapped))(shared, rows)


def at_once(program: Callable[[Any], Any], groups: list[Any]) -> list[Any]:
    """The program for each group, on a thread each. It should have been compiled."""
    if len(groups) == 1:
        return [program(groups[0])]
    settings, context = inheritance.unusual_settings(), contextvars.copy_context()

    def finished(group: Any) -> Any:
        with remote.configured(settings):
            return jax.block_until_ready(context.copy().run(program, group))

    with concurrent.futures.ThreadPoolExecutor(len(groups)) as threads:
        return list(threads.map(finished, groups))
