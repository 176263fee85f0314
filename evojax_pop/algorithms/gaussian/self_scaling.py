"""What CMA-ES and its relatives share: they keep their noise and adapt their step size."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.distribution import (
    Distribution,
    around,
    off_the_bounds,
    search_around,
)
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.core.status import Status
from evojax_pop.kernels import random
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

_WIDENING, _STEPS_FROM_A_BOUND = 100, 5


def default_pop_size(size: int) -> int:
    """Hansen's population size for `size` dimensions."""
    return 4 + int(3 * math.log(size))


def _plausible(noise: Array) -> Array:
    """Shorten the noise that would explain a foreign point to a length that sampling could give."""
    size = noise.shape[-1]
    noise = jnp.clip(jnp.nan_to_num(noise), -1e12, 1e12)
    longest = math.sqrt(size) + 2 * size / (size + 2)  # Hansen (2011), arXiv:1110.4181
    return noise * longest / jnp.maximum(jnp.linalg.norm(noise, axis=-1, keepdims=True), longest)


class SelfScaling(Distribution):
    """A distribution whose memory holds its standard normal `noise`; by default a diagonal one."""

    pop_size: int | None = static(None)
    sigma: Number = 0.3
    tolerance: Number = 1e-12

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.positive(self, "sigma", self.sigma)
        checks.number(self, "tolerance", self.tolerance, 0)

    @property
    def adapts_steps(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        return self.pop_size or default_pop_size(space.size)

    def shape(self, memory: Any, noise: Array) -> Array:
        """The steps for standard normal `noise`."""
        return noise * along(memory.deviations, noise)

    def whiten(self, memory: Any, steps: Array) -> Array:
        """The inverse of `shape`."""
        return steps / along(memory.deviations, steps)

    def sample(self, key: Array, space: Space, memory: Any) -> tuple[Any, Array]:
        noise = random.normal(key, (self.batch_size(space), space.size), space.dtype)
        return memory.replace(noise=noise), around(space, memory.mean, self.shape(memory, noise))

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        memory = super().adopt(space, memory, points, changed)
        noise = _plausible(self.whiten(memory, self.steps_to(space, memory.mean, points)))
        # A pinned coordinate says nothing about the noise.
        is_explained = changed[:, None] & (space.geometry.scale > 0)[None]
        return memory.replace(noise=jnp.where(is_explained, noise, memory.noise))

    def verdict(self, space: Space, search: Search) -> Array:
        geometry, deviations = space.geometry, self.deviations(search.memory)
        resolution = jnp.finfo(space.dtype).eps / 8 * jnp.abs(search.memory.mean)
        # A box that dwarfs the point says nothing about the accuracy that is wanted.
        unit = jnp.minimum(1e3 * jnp.maximum(jnp.abs(search.memory.mean), 1) / geometry.divisor, 1)
        is_small = (deviations < self.tolerance * unit) | (geometry.scale == 0)
        is_lost = deviations * geometry.scale < resolution
        status = jnp.where((is_small | is_lost).all(), Status.PRECISION.value, Status.RUNNING.value)
        return jnp.where(is_small.all(), Status.CONVERGED.value, status).astype(jnp.int32)

    @property
    def can_search_again(self) -> bool:
        return True

    def second_search(
        self, key: Array, space: Space, search: Search, blank: Fitness, genome: Array
    ) -> Search:
        mean = off_the_bounds(space, genome)
        moves = jnp.abs(mean - genome) / space.geometry.divisor
        least = jnp.finfo(space.dtype).eps * jnp.abs(genome) / space.geometry.divisor
        wider = _WIDENING * jnp.maximum(self.deviations(search.memory), least)
        # Short steps keep a coordinate off its bound until the others have made up for the move.
        step = moves.max() / _STEPS_FROM_A_BOUND
        sigma = jnp.where(moves > 0, step, jnp.maximum(wider, step))
        fresh = search_around(
            self.replace(sigma=jnp.minimum(sigma, self.sigma)), key, space, blank, mean
        )
        multipliers = (
            None if search.lagrangian_state is None else lagrangian.wiped(search.lagrangian_state)
        )
        return search.replace(
            memory=fresh.memory, candidates=fresh.candidates, lagrangian_state=multipliers
        )
