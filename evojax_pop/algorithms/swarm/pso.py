"""Particle swarm optimization."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import rows
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


class PSOMemory(Struct):
    population: Array  # the personal bests
    fitness: Fitness
    velocity: Array
    generation: Array


class PSO(Algorithm):
    """Particle swarm optimization, with all particles moving at once.

        v <- inertia v + cognitive r1 (personal best - x) + social r2 (swarm best - x)
        x <- x + v

    r1 and r2 are uniform for each coordinate. After a repair at a bound, the velocity is the
    move that was really made, so it cannot grow without limit.

    Args:
        pop_size: By default 40.
        inertia: A number, or a function of the generation such as an Optax schedule.
        cognitive: The pull toward the particle's own best.
        social: The pull toward the swarm's best.
        max_speed: A limit for each coordinate, as a multiple of the space's scale.
        neighbors: Follow the best within this many places on a ring, not the swarm's best.
        shared_draws: Draw r1 and r2 once for each particle rather than for each coordinate.
        initial_velocity: "zero", "uniform" within `initial_speed`, or "normal".
        initial_speed: The size of the first velocities, as a multiple of the scale.

    Example:
        >>> result = ep.minimize(lambda x: x @ x, ep.Box(-2, 5, shape=5), ep.PSO(), generations=300)
        >>> bool(result.fun < 1e-6)
        True

    Reference: Kennedy and Eberhart (1995); the defaults are Clerc and Kennedy's (2002).
    """

    pop_size: int | None = static(None)
    inertia: Number | Callable[[Array], Any] = 0.7298
    cognitive: Number = 1.49618
    social: Number = 1.49618
    max_speed: Number | None = None
    neighbors: int | None = static(None)
    shared_draws: bool = static(False)
    initial_velocity: str = static("zero")
    initial_speed: Number = 0.1
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.count(self, "neighbors", self.neighbors, optional=True)
        checks.option(
            self, "initial_velocity", self.initial_velocity, ("zero", "uniform", "normal")
        )
        checks.flag(self, "shared_draws", self.shared_draws)
        for name in ("cognitive", "social", "initial_speed"):
            checks.number(self, name, getattr(self, name), 0)
        if not callable(self.inertia):
            checks.number(self, "inertia", self.inertia)
        if self.max_speed is not None:
            checks.positive(self, "max_speed", self.max_speed)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 40

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> PSOMemory:
        velocity = jnp.zeros_like(points)
        if self.initial_velocity != "zero":
            draw = draws.normal if self.initial_velocity == "normal" else draws.symmetric
            speed = along(self.initial_speed * space.geometry.scale, points)
            velocity = speed * draw(key, points.shape, space.dtype)
        return PSOMemory(points, fitness, velocity, jnp.zeros((), jnp.int32))

    def evolve(
        self, key: Array, space: Space, memory: PSOMemory, points: Array, fitness: Fitness
    ) -> tuple[PSOMemory, Array]:
        improved = fitness.no_worse_than(memory.fitness)
        bests, fitness = select(improved, (points, fitness), (memory.population, memory.fitness))
        shape = (len(points), 1) if self.shared_draws else points.shape
        pull_key, bounds_key = draws.split(key)
        r1, r2 = draws.uniform_pair(pull_key, shape, space.dtype)
        inertia = self.inertia(memory.generation) if callable(self.inertia) else self.inertia
        velocity = (
            jnp.asarray(inertia, space.dtype) * memory.velocity
            + self.cognitive * r1 * (bests - points)
            + self.social * r2 * (rows(bests, self._leaders(fitness)) - points)
        )
        if self.max_speed is not None:
            limit = along(self.max_speed * space.geometry.scale, points)
            velocity = jnp.clip(velocity, -limit, limit)
        velocity = bounds.repair_steps(self.bounds, bounds_key, space, points, velocity)
        return PSOMemory(bests, fitness, velocity, memory.generation + 1), points + velocity

    def keep_inside(self, key: Array, space: Space, search: Search, points: Array) -> Search:
        """The velocity is already that of the repaired move, so only rounding is left to mend."""
        return search.replace(candidates=bounds.clip(space, points))

    def _leaders(self, fitness: Fitness) -> Array:
        if self.neighbors is None:
            return fitness.top(1)
        own = leader = jnp.arange(len(fitness), dtype=jnp.int32), fitness
        for distance in range(1, min(self.neighbors, len(fitness) // 2) + 1):
            for shift in (distance, -distance):
                other = jax.tree.map(lambda leaf, shift=shift: jnp.roll(leaf, shift), own)
                leader = select(other[1].better_than(leader[1]), other, leader)
        return leader[0]
