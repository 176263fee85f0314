"""One interface for a batch of candidates, whether its genomes are stored or formed on demand."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.kernels.indexing import one_row


class Candidates:
    """What the library asks of the genomes that await evaluation."""

    are_stored: ClassVar[bool]  # if not, no row can be compared with another, or be repeated

    def __len__(self) -> int:
        raise NotImplementedError

    def formed(self, space: Space) -> Array:
        """All genomes."""
        raise NotImplementedError

    def first(self, space: Space) -> Array:
        """The first genome of a search that has just begun."""
        raise NotImplementedError

    def genome(
        self,
        space: Space,
        row: Any,
        unless: tuple[Array, Array] | None = None,
        is_split: bool = False,
    ) -> Array:
        """One row, perhaps as `Parts`; `unless` a flag holds, which picks the genome beside it."""
        raise NotImplementedError

    def with_last_rows(self, genomes: Array) -> Any:
        """The candidates, as a `Search` holds them, with `genomes` in the last rows."""
        raise NotImplementedError

    def rows_that_fit(self, size: int) -> int:
        """How many members may have `size` numbers of their own at a time."""
        return len(self)


class _Stored(Candidates):
    are_stored = True

    def __init__(self, genomes: Array) -> None:
        self.genomes = genomes

    def __len__(self) -> int:
        return len(self.genomes)

    def formed(self, space: Space) -> Array:
        return self.genomes

    def first(self, space: Space) -> Array:
        return self.genomes[0]

    def genome(
        self,
        space: Space,
        row: Any,
        unless: tuple[Array, Array] | None = None,
        is_split: bool = False,
    ) -> Array:
        genome = one_row(self.genomes, row, is_split)
        return genome if unless is None else jnp.where(*unless, genome)

    def with_last_rows(self, genomes: Array) -> Array:
        return self.genomes.at[-len(genomes) :].set(genomes)


def as_candidates(held: Array | Candidates) -> Candidates:
    """The interface for what a `Search` holds, which is most often a plain array of genomes."""
    return held if isinstance(held, Candidates) else _Stored(held)
