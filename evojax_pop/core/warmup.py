"""The first population: how it is drawn, and its evaluation where that takes several batches."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.branching import select
from evojax_pop.support.structs import Struct


class LocalSearch(Struct):
    """Improves each point of a batch on its own, with one evaluation per point and step."""

    @property
    def needs_gradient(self) -> bool:
        """Whether `advance` must be given gradients."""
        return False

    def start(self, space: Space, points: Array, fitness: Fitness) -> Any:
        """The memory before `points` are evaluated; `fitness` holds placeholders.

        The memory's attributes `points` and `fitness` are the best that each descent has seen.
        """
        raise NotImplementedError

    def advance(
        self,
        key: Array,
        space: Space,
        memory: Any,
        points: Array,
        fitness: Fitness,
        gradients: Array | None,
    ) -> tuple[Any, Array]:
        """Absorb evaluated points; return the memory and the next points, inside the space."""
        raise NotImplementedError


class Initializer(Struct):
    """Draws the first population; by default from the space's own distribution."""

    def sample(self, key: Array, space: Space, count: int) -> Array:
        """`count` genomes inside the space."""
        return space.sample(key, count)

    def pool_size(self, pop_size: int) -> int:
        """How many points to evaluate, of which the best `pop_size` start the search."""
        return pop_size

    def descent(self) -> tuple[LocalSearch | None, int]:
        """The local search that improves each point first, and its number of steps."""
        return None, 0


class Warmup(Struct):
    """A pool of starting points on its way through the evaluator, a batch at a time."""

    pool: Array
    fitness: Fitness
    batches: Array
    descent: Any

    @classmethod
    def of(
        cls, initializer: Initializer, space: Space, pool: Array, blank: Fitness, batch: int
    ) -> "Warmup":
        """Start on `pool`, whose length is a multiple of `batch`."""
        local, _ = initializer.descent()
        descent = local and local.start(space, pool[:batch], blank.unevaluated(batch))
        return cls(pool, blank.unevaluated(len(pool)), jnp.zeros((), jnp.int32), descent)

    def length(self, initializer: Initializer, batch: int) -> int:
        """The number of batches that the warm-up takes."""
        return len(self.pool) // batch * (initializer.descent()[1] + 1)

    def is_done(self, initializer: Initializer, batch: int) -> Array:
        """Whether the whole pool has been evaluated and improved."""
        return self.batches >= self.length(initializer, batch)

    def advance(
        self,
        key: Array,
        initializer: Initializer,
        space: Space,
        points: Array,
        fitness: Fitness,
        gradients: Array | None,
    ) -> tuple["Warmup", Array]:
        """Absorb one batch and give the next."""
        local, steps = initializer.descent()
        batch, descent = len(points), self.descent
        first_row = self.batches // (steps + 1) * batch
        following = lax.dynamic_slice_in_dim(self.pool, first_row + batch, batch)
        if local is not None:
            descent, moved = local.advance(key, space, descent, points, fitness, gradients)
            points, fitness = descent.points, descent.fitness
            fresh = local.start(space, following, fitness.unevaluated(batch))
            is_last = self.batches % (steps + 1) == steps
            descent, following = select(is_last, (fresh, following), (descent, moved))
        pool, values = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first_row, 0),
            (self.pool, self.fitness),
            (points, fitness),
        )
        return Warmup(pool, values, self.batches + 1, descent), following
