"""An evolution strategy for whole models, whose members are never copies of the model."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.distribution import (
    Distribution,
    DistributionMemory,
    around,
    step_limits,
)
from evojax_pop.algorithms.gradient import gradient_steps
from evojax_pop.algorithms.gradient.pacing import Pace, centered_ranks, leaf_units, pair_signs
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.perturbations import (
    MANY_NUMBERS,
    Perturbations,
    is_matrix,
    leaf_shapes,
    tree_of,
)
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import draws
from evojax_pop.kernels.linalg import matmul
from evojax_pop.operators import optimizers
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static

_FEW_NUMBERS = 2**20  # a population without matrices is stored up to this size


class LowRankMemory(Struct):
    """Beside `Perturbations`, which hold the mean."""

    units: list[Array]
    pace: Pace
    optimizer_state: Any


class StoredMemory(DistributionMemory):
    """Beside an array of genomes."""

    deviations: Array
    units: Array
    pace: Pace
    optimizer_state: Any


class LowRankES(Distribution):
    """Mirrored samples with low-rank noise, so that a step costs little more than inference.

        W_i = W + sigma A_i B_i' / sqrt(rank) for each matrix, in pairs with opposite signs
        x W_i = x W + sigma (x A_i) B_i' / sqrt(rank), where x W is one product for all members
        g   = sum(r_i (W_i - W)) / (N sigma^2), with ranks r_i from -1/2 (best) to 1/2

    The objective stays as it is. Its operations are followed, and a matrix is formed only where
    none of the rules applies; a warning then names it. Vectors get full noise. From 6 members on,
    the first pair is the mean itself.

    With no settings, the noise and the steps go by the size of each leaf's first values, and adapt
    to how the pairs rank. A leaf whose `scale` is not 1 goes by that instead.

    In a space with bounds, in a wrapper or with an `initializer`, the members are stored, and
    their noise has full rank.

    Args:
        pop_size: By default 16 + 8 ln n, made even.
        rank: That of each matrix's noise. None gives full-rank noise, a few members at a time.
        sigma: A multiple of the scale, or an Optax schedule, instead of one that adapts.
        learning_rate: Adam's rate, or an Optax schedule, instead of steps that adapt.
        optimizer: An Optax optimizer, instead of those.

    Example:
        >>> inputs = jax.random.normal(jax.random.key(0), (32, 8))
        >>> loss = lambda model: jnp.mean((inputs @ model["w"] - inputs[:, :4]) ** 2)
        >>> space = ep.Unbounded({"w": jnp.zeros((8, 4))})
        >>> bool(ep.minimize(loss, space, ep.LowRankES(64), generations=200).fun < 1e-4)
        True

    Reference: Sarkar and others (2025), Evolution Strategies at the Hyperscale, arXiv:2511.16652.
    """

    pop_size: int | None = static(None)
    rank: int | None = static(1)
    sigma: gradient_steps.Scheduled | None = dataclasses.field(default=None, kw_only=True)
    learning_rate: gradient_steps.Scheduled | None = dataclasses.field(default=None, kw_only=True)
    optimizer: optax.GradientTransformation | None = static(None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.count(self, "rank", self.rank, optional=True)
        for name, value in ("sigma", self.sigma), ("learning_rate", self.learning_rate):
            if value is not None and not callable(value):
                checks.positive(self, name, value)
        if self.optimizer is not None:
            optimizers.check(self, self.optimizer)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 2 * (8 + int(4 * math.log(space.size)))

    @property
    def _optimizer(self) -> Any:
        has_a_rate = self.optimizer is None and self.learning_rate is not None
        return optax.adam(self.learning_rate) if has_a_rate else self.optimizer

    def _sigma(self, pace: Pace, unit: Array) -> Array:
        """The deviation of a leaf, in units of its scale."""
        if self.sigma is None:
            return pace.width * unit
        own = self.sigma(pace.generation) if callable(self.sigma) else self.sigma
        return jnp.maximum(jnp.asarray(own, unit.dtype), 1e-15)

    def _value_at_center(self, search: Search) -> Array:
        """The running mean of the center's own draws; those of the members are worse by design."""
        trend = search.memory.pace.trend
        return jnp.where(trend.count > 0, trend.level, jnp.inf)

    # Members that are not stored.

    def _unstored_search(
        self, key: Array, space: Space, blank: Fitness, x0: Array | None
    ) -> Search | None:
        """A search whose candidates are `Perturbations`, if the space and the start allow that."""
        count, scales = self.batch_size(space), space.leaf_scales
        if scales is None or self.initializer is not None or (x0 is not None and len(x0) > count):
            return None
        if count * space.size <= _FEW_NUMBERS and not any(map(is_matrix, leaf_shapes(space))):
            return None
        x0 = space.geometry.center[None] if x0 is None else x0
        starts = x0 if len(x0) > 1 else None
        center = x0[0] if starts is None else x0[0] + (x0 - x0[:1]).mean(axis=0)
        mean, is_start = jax.tree.leaves(space.as_tree(center)), np.arange(count) < len(x0)
        memory = LowRankMemory(leaf_units(mean, scales), Pace.start(space.dtype, blank), None)
        if self._optimizer is not None:
            point = tree_of(space, list(map(_in_units, mean, scales)))
            memory = memory.replace(
                optimizer_state=optimizers.first_state(self._optimizer, None, point)
            )
        candidates = Perturbations(
            mean=mean,
            deviations=self._leaf_deviations(space, memory),
            key=draws.key_words(key),
            signs=jnp.asarray(np.where(is_start, 0, pair_signs(count)), space.dtype),
            is_given=jnp.asarray(is_start & (starts is not None)),
            rank=self.rank,
            size=space.size,
            starts=starts,
        )
        ledger = lagrangian.first_ledger(blank) if blank.has_constraint_values else None
        return Search(memory, candidates, ledger=ledger)  # type: ignore[arg-type]

    def _leaf_deviations(self, space: Space, memory: LowRankMemory) -> list[Array]:
        pairs = zip(memory.units, space.leaf_scales or (), strict=True)
        return [self._sigma(memory.pace, unit) * scale for unit, scale in pairs]

    def evolve(
        self, key: Array, space: Space, memory: Any, points: Any, fitness: Fitness
    ) -> tuple[Any, Any]:
        if not isinstance(points, Perturbations):
            return super().evolve(key, space, memory, points, fitness)
        ranks, state = centered_ranks(fitness, space.dtype), memory.optimizer_state
        pace, rate = memory.pace.after(ranks, fitness.value, space.size)
        if self._optimizer is None:
            sums = points.weighted_noise(space, -rate / len(ranks) * ranks)
            moves = list(map(jnp.multiply, sums, points.deviations))
        else:
            sums = points.weighted_noise(space, ranks / len(ranks))
            moves, state = self._descended(space, memory, points.mean, sums, fitness)
        memory = LowRankMemory(memory.units, pace, state)
        return memory, points.replace(
            mean=list(map(jnp.add, points.mean, moves)),
            deviations=self._leaf_deviations(space, memory),
            key=draws.key_words(key),
            signs=jnp.asarray(pair_signs(len(points)), space.dtype),
            is_given=jnp.zeros_like(points.is_given),
        )

    def _descended(
        self, space: Space, memory: Any, mean: list[Array], sums: list[Array], fitness: Fitness
    ) -> tuple[list[Array], Any]:
        """The optimizer's moves and its state. It sees a point, in units of the scale."""
        scales, value = (
            space.leaf_scales or [],
            fitness.value.mean(where=jnp.isfinite(fitness.value)),
        )
        slope = lambda own, unit, scale: jnp.where(
            scale > 0, own / self._sigma(memory.pace, unit), 0
        )
        gradient = tree_of(space, list(map(slope, sums, memory.units, scales)))
        point = tree_of(space, list(map(_in_units, mean, scales)))
        move, state = optimizers.update(
            self._optimizer, None, gradient, memory.optimizer_state, point, value
        )
        pairs = zip(jax.tree.leaves(move), scales, strict=True)
        return [scale * jnp.where(jnp.isfinite(own), own, 0) for own, scale in pairs], state

    def keep_inside(self, key: Array, space: Space, search: Search, points: Any) -> Search:
        if isinstance(points, Perturbations):
            return search.replace(candidates=points)
        return super().keep_inside(key, space, search, points)

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        if not isinstance(search.candidates, Perturbations):
            return super().relocate(key, space, search, is_lost)
        return search  # a random point would throw the model away, so the noise widens instead

    def center(self, space: Space, search: Search) -> Array:
        if not isinstance(search.candidates, Perturbations):
            return super().center(space, search)
        return space.from_tree(tree_of(space, search.candidates.mean))

    def scatter(self, space: Space, search: Search) -> Array:
        if not isinstance(own := search.candidates, Perturbations):
            return super().scatter(space, search)
        pairs = zip(own.mean, own.deviations, strict=True)
        ends = [jnp.stack([mean - deviation, mean + deviation]) for mean, deviation in pairs]
        return space.from_tree(tree_of(space, ends))

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        is_stored = not isinstance(search.candidates, Perturbations)
        return search.replace(candidates=split(search.candidates)) if is_stored else search

    # Members that are stored.

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> StoredMemory:
        if len(fitness) * space.size > MANY_NUMBERS:
            warnings.warn(
                f"LowRankES stores all {len(fitness)} members, of {space.size:,} numbers each. To "
                "spare that, give it a space of ep.Unbounded alone, and no wrapper or initializer.",
                UserWarning,
                stacklevel=2,
            )
        units, pace, state = jnp.ones_like(mean), Pace.start(space.dtype, fitness), None
        if (scales := space.leaf_scales) is not None:
            leaves = jax.tree.leaves(space.as_tree(mean))
            each = map(jnp.full_like, leaves, leaf_units(leaves, scales))
            units = space.from_tree(tree_of(space, list(each)))
        if self._optimizer is not None:
            state = gradient_steps.first_optimizer_state(self, space, mean)
        return StoredMemory(mean, self._deviations(space, pace, units), units, pace, state)

    def _deviations(self, space: Space, pace: Pace, units: Array) -> Array:
        return jnp.clip(self._sigma(pace, units), *step_limits(space))

    def sample(self, key: Array, space: Space, memory: StoredMemory) -> tuple[StoredMemory, Array]:
        count = self.batch_size(space)
        noise = draws.mirrored_normal(key, (count, space.size), space.dtype)
        noise *= jnp.asarray(abs(pair_signs(count))[:, None], space.dtype)
        return memory, around(space, memory.mean, noise * along(memory.deviations, noise))

    def update(
        self, space: Space, memory: StoredMemory, points: Array, fitness: Fitness
    ) -> StoredMemory:
        ranks, state = centered_ranks(fitness, space.dtype), memory.optimizer_state
        pace, rate = memory.pace.after(ranks, fitness.value, space.size)
        noise = self.steps_to(space, memory.mean, points) * along(1 / memory.deviations, points)
        total = matmul(ranks / len(ranks), jnp.clip(noise, -6, 6))
        if self._optimizer is None:
            mean = memory.mean - rate * total * memory.deviations * space.geometry.scale
        else:
            gradient = total / memory.deviations
            mean, state = gradient_steps.descend(self, space, memory, gradient, fitness)
        deviations = self._deviations(space, pace, memory.units)
        return StoredMemory(mean, deviations, memory.units, pace, state)


def _in_units(leaf: Array, scale: Array) -> Array:
    return leaf / jnp.where(scale > 0, scale, 1)
