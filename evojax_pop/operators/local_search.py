"""Local searches that improve every point of a batch, one evaluation at a time."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.warmup import LocalSearch
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.operators import optimizers
from evojax_pop.operators.mutation import BitFlip, Inversion
from evojax_pop.support.structs import Struct, static


def local_search(optimizer: Any) -> LocalSearch:
    """The local search that follows an Optax `optimizer`, or a derivative-free one for None."""
    return HillClimbing() if optimizer is None else GradientDescent(optimizer)


class Descent(Struct):
    """The best that each descent has seen, and what its method remembers."""

    points: Array
    fitness: Fitness
    method: Any

    def having_seen(self, points: Array, fitness: Fitness) -> tuple["Descent", Array]:
        """The descent with the new points kept where they are no worse, and where that is."""
        is_kept = fitness.no_worse_than(self.fitness)
        kept = select(is_kept, (points, fitness), (self.points, self.fitness))
        return Descent(*kept, self.method), is_kept


class HillClimbing(LocalSearch):
    """Random steps that are kept when no worse.

    Real steps start at a share of the batch's own spread and follow the 1/5 rule. A failed step
    is tried in reverse, and one that worked is tried again.
    """

    def start(self, space: Space, points: Array, fitness: Fitness) -> Descent:
        if space.kind != "real":
            return Descent(points, fitness, None)
        spread = points.std(axis=0)
        spread = jnp.where(spread > 0, spread, 0.01 * space.geometry.scale)
        step = jnp.maximum(spread / math.sqrt(space.size), 2 * space.geometry.min_step)
        is_fresh = jnp.zeros(len(points), bool)
        return Descent(points, fitness, (along(step, points), is_fresh))

    def advance(
        self,
        key: Array,
        space: Space,
        memory: Descent,
        points: Array,
        fitness: Fitness,
        gradients: Array | None,
    ) -> tuple[Descent, Array]:
        descent, is_kept = memory.having_seen(points, fitness)
        if space.kind != "real":
            neighbor = BitFlip() if space.kind == "bits" else Inversion()
            return descent, neighbor(key, descent.points)
        step, was_fresh = memory.method
        taken = points - memory.points
        has_moved = (taken != 0).any(axis=1)
        step = select(has_moved, select(is_kept, 1.5 * step, 0.8 * step), step)
        is_fresh = ~has_moved | ~(is_kept | was_fresh)
        fresh = step * random.normal(key, points.shape, space.dtype)
        move = select(is_fresh, fresh, select(is_kept, 1.5 * taken, -taken))
        following = bounds.clip(space, descent.points + move)
        return descent.replace(method=(step, is_fresh)), following


class GradientDescent(LocalSearch):
    """Projected steps of an Optax optimizer. Gradients that are not finite count as zero.

    An optimizer's own line search would evaluate points that nobody counts or keeps inside the
    space. It is therefore told that its first step is good, and the backtracking is done here.
    """

    optimizer: optax.GradientTransformation = static()

    def __post_init__(self) -> None:
        optimizers.check("local search", self.optimizer)

    @property
    def needs_gradient(self) -> bool:
        return True

    def start(self, space: Space, points: Array, fitness: Fitness) -> Descent:
        if space.kind != "real":
            raise TypeError(
                f"An Optax optimizer needs a real genome, but {type(space).__name__} has a "
                f"{space.kind} genome. Leave optimizer out for a derivative-free local search."
            )
        states = jax.vmap(functools.partial(optimizers.first_state, self.optimizer, space))(points)
        return Descent(points, fitness, (states, jnp.zeros_like(points)))

    def advance(
        self,
        key: Array,
        space: Space,
        memory: Descent,
        points: Array,
        fitness: Fitness,
        gradients: Array | None,
    ) -> tuple[Descent, Array]:
        assert gradients is not None
        descent, is_kept = memory.having_seen(points, fitness)
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
        lower, upper = (along(bound, points) for bound in space.geometry[:2])
        is_blocked = ((points <= lower) & (gradients > 0)) | ((points >= upper) & (gradients < 0))
        gradients = jnp.where(is_blocked, 0, gradients)
        old_states, old_gradients = memory.method
        update = functools.partial(optimizers.update, self.optimizer, space)
        moves, states = jax.vmap(update)(gradients, old_states, points, fitness.value)
        is_sound = (
            is_kept if optimizers.has_line_search(states) else jnp.isfinite(fitness.value) | is_kept
        )

        # Back off to the least point of the parabola through the two values and the old slope.
        taken = points - memory.points
        slope = (taken * old_gradients).sum(axis=1)
        rise = (fitness.value - memory.fitness.value).astype(space.dtype)
        share = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
        onward = points + jnp.where(jnp.isfinite(moves), moves, 0)
        following = select(is_sound, onward, memory.points + share[:, None] * taken)
        method = select(is_sound, states, old_states), select(is_kept, gradients, old_gradients)
        return descent.replace(method=method), bounds.clip(space, following)
