"""The removal of equal genomes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.kernels import draws, loops
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.operators.niching.base import Niching
from evojax_pop.support import checks
from evojax_pop.support.structs import static


class Duplicates(Niching):
    """Every `every` generations, changes the children that are one copy too many.

    Children are compared with each other, and with the parents where those survive. A child that
    is still a copy after a change is changed again, at most eight times.

    Args:
        every: The number of generations between checks.
        copies: How many equal genomes are allowed.
        action: "mutate" applies the GA's mutation; "redraw" draws afresh from the space.
    """

    every: int = static(1)
    copies: int = static(1)
    action: str = static("mutate")

    def __post_init__(self) -> None:
        checks.count(self, "every", self.every)
        checks.count(self, "copies", self.copies)
        checks.option(self, "action", self.action, ("mutate", "redraw"))

    def surplus(self, genomes: Array) -> Array:
        """Whether at least `copies` earlier genomes equal each one."""
        size = len(genomes)
        # Sorting by a 64-bit fingerprint brings equal genomes together in n log n.
        order = jnp.lexsort(draws.fingerprints(genomes).T)
        ranked = genomes[order]
        repeats = (ranked == jnp.roll(ranked, self.copies, axis=0)).all(axis=1)
        return repeats.at[order].set(repeats & (jnp.arange(size) >= self.copies))

    def refresh(
        self,
        key: Array,
        space: Space,
        children: Array,
        survivors: Array,
        generation: Array,
        mutate: Callable[[Array, Array], Array],
    ) -> Array:
        def change(attempt: Array, children: Array) -> Array:
            is_surplus = self.surplus(jnp.concatenate([survivors, children]))[len(survivors) :]
            own_key = draws.fold(key, attempt)
            if self.action == "redraw":
                return select(is_surplus, space.sample(own_key, len(children)), children)
            return select(is_surplus, mutate(own_key, children), children)

        is_due = generation % self.every == 0
        return rarely(is_due, lambda first: loops.fori_loop(0, 8, change, first), children)
