"""The variables of a space that another method searches beside annealing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import BitLevels, Integers, Levels, Orders, Reals, genes_of_parts
from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.spaces.binary import Bits
from evojax_pop.spaces.product import Product
from evojax_pop.support.structs import Struct
from evojax_pop.support.tracing import is_traced
from evojax_pop.wrappers.base import Wrapper

_FEW_LEVELS = 16  # of an integer that is more like a choice than like a real


def few_valued(part: Reals) -> int:
    """How many of the part's variables are bits, choices or integers with few values."""
    if isinstance(part, Integers):
        return 0 if is_traced(part.space) else int((part.levels() <= _FEW_LEVELS).sum())
    return part.width if isinstance(part, Levels) and not isinstance(part, Orders) else 0


def _has_a_scale(part: Reals) -> bool:
    return isinstance(part, Integers) or not isinstance(part, Levels)


class View:
    """All bits, if there is nothing else. Otherwise the reals and the integers."""

    def __init__(self, whole: Space) -> None:
        self.whole, found = whole, list(genes_of_parts(whole))
        self.is_bits = all(isinstance(part, BitLevels) for part, _ in found)
        seen = [(part, genes) for part, genes in found if self.is_bits or _has_a_scale(part)]
        self.parts, self.is_whole = [part for part, _ in seen], len(seen) == len(found)
        self._genes = np.array([gene for _, genes in seen for gene in genes], np.int32)

    @property
    def size(self) -> int:
        """The number of its genes."""
        return len(self._genes)

    @property
    def space(self) -> Space:
        """The space of these variables alone."""
        if self.is_bits:
            return Bits(self.size) if self.whole.kind == "real" else self.whole
        return self.whole if self.is_whole else Product([part.space for part in self.parts])

    def of(self, genomes: Array) -> Array:
        """The genomes in `space` for those of the whole."""
        if self.is_bits and self.whole.kind == "real":
            return self.space.from_unit(genomes)
        return genomes if self.is_whole else genomes[:, self._genes].astype(self.space.dtype)

    def placed(self, genomes: Array, base: Array) -> Array:
        """Undo `of`, with the other genes of `base`."""
        if self.is_bits and self.whole.kind == "real":
            return Bits(self.size).to_unit(genomes).astype(base.dtype)
        if self.is_whole:
            return genomes
        whole = jnp.broadcast_to(base, (len(genomes), len(base)))
        return whole.at[:, self._genes].set(genomes.astype(base.dtype))


class OnSubspaceMemory(Struct):
    inner: Search
    base: Array  # the genome that supplies the other variables


class OnSubspace(Wrapper):
    """Lets `inner` search only the variables of a `View`, and holds the others where it starts."""

    def check(self, space: Space) -> None:
        self.inner.check(View(space).space)

    def batch_size(self, space: Space) -> int:
        return self.inner.batch_size(View(space).space)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        view = View(space)
        x0 = view.of(points[:chosen]) if chosen else None
        inner = driver.first_search(self.inner, key, view.space, fitness, x0)
        return Search(OnSubspaceMemory(inner, points[0]), view.placed(inner.candidates, points[0]))

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        view = View(space)
        return super().adopt(view.space, memory, view.of(points), changed)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        view, memory = View(space), search.memory
        inner = driver.next_search(self.inner, key, view.space, memory.inner, fitness, None)
        return Search(memory.replace(inner=inner), view.placed(inner.candidates, memory.base))
