"""Swarms: of particles, of fireflies and of cuckoos."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from evojax_pop.algorithms.gaussian.distribution import step_limits
from evojax_pop.core import bounds
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import in_blocks, rows
from evojax_pop.kernels.linalg import matmul
from evojax_pop.operators.replacement import Brood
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
            draw = random.normal if self.initial_velocity == "normal" else random.symmetric
            speed = along(self.initial_speed * space.geometry.scale, points)
            velocity = speed * draw(key, points.shape, space.dtype)
        return PSOMemory(points, fitness, velocity, jnp.zeros((), jnp.int32))

    def evolve(
        self, key: Array, space: Space, memory: PSOMemory, points: Array, fitness: Fitness
    ) -> tuple[PSOMemory, Array]:
        improved = fitness.no_worse_than(memory.fitness)
        bests, fitness = select(improved, (points, fitness), (memory.population, memory.fitness))
        shape = (len(points), 1) if self.shared_draws else points.shape
        pull_key, bounds_key = random.split(key)
        r1, r2 = random.uniform_pair(pull_key, shape, space.dtype)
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


_INTENSITIES: dict[str, Callable[[Array, Number], Array]] = {
    "gaussian": lambda r2, gamma: jnp.exp(-gamma * r2),
    "exponential": lambda r2, gamma: jnp.exp(-gamma * jnp.sqrt(r2)),
    "inverse-square": lambda r2, gamma: 1 / (1 + gamma * r2),
}


class FireflyMemory(Struct):
    population: Array
    fitness: Fitness
    alpha: Array


class Firefly(Algorithm):
    """Fireflies that move toward every better one, all at once.

        p_ij = beta I(r_ij) for each better j
        x_i  <- x_i + (1 - prod(1 - p_ij)) sum(p_ij (x_j - x_i)) / sum(p_ij) + alpha z

    The textbook applies the pulls one after another. This synchronous form closes the same share
    of the way, so it does not overshoot as their plain sum would. r is the root mean square
    difference of coordinates in units of the scale. Time is quadratic in the population, and
    memory linear.

    Args:
        pop_size: By default 40.
        beta: The pull at distance 0, at most 1.
        gamma: How fast the light fades with distance.
        alpha: The first noise, as a multiple of the space's scale.
        decay: The factor on alpha in each generation.
        intensity: "gaussian" `exp(-gamma r^2)`, "exponential" `exp(-gamma r)`, "inverse-square"
            `1 / (1 + gamma r^2)`, or a function of r.

    Example:
        >>> problem = ep.problems.egg_crate()
        >>> bool(ep.minimize(problem, problem.space, ep.Firefly(), max_evals=20_000).fun < 1e-3)
        True

    Reference: Yang (2009), Firefly Algorithms for Multimodal Optimization, arXiv:1003.1466.
    """

    pop_size: int | None = static(None)
    beta: Number = 1.0
    gamma: Number = 1.0
    alpha: Number = 0.2
    decay: Number = 0.97
    intensity: str | Callable[[Array], Array] = static("gaussian")
    bounds: str = dataclasses.field(default="reflect", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        for name in ("beta", "decay"):
            checks.probability(self, name, getattr(self, name))
        for name in ("gamma", "alpha"):
            checks.number(self, name, getattr(self, name), 0)
        if not callable(self.intensity):
            checks.option(self, "intensity", self.intensity, _INTENSITIES)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 40

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> FireflyMemory:
        return FireflyMemory(points, fitness, jnp.asarray(self.alpha, space.dtype))

    def _light(self, squared_distance: Array) -> Array:
        if callable(self.intensity):
            return self.intensity(jnp.sqrt(squared_distance)).astype(squared_distance.dtype)
        return _INTENSITIES[self.intensity](squared_distance, self.gamma)

    def evolve(
        self, key: Array, space: Space, memory: FireflyMemory, points: Array, fitness: Fitness
    ) -> tuple[FireflyMemory, Array]:
        # Offsets from the best keep the distances accurate however tight the swarm is.
        offsets = (points - points[fitness.top(1)]) / along(space.geometry.divisor, points)
        squares = jnp.square(offsets).sum(axis=1)

        def move(firefly: tuple[Array, Array, Fitness]) -> Array:
            offset, square, own = firefly
            distances = jnp.maximum(square + squares - 2 * matmul(offsets, offset), 0) / space.size
            pulls = jnp.clip(self.beta * self._light(distances), 0, 1)
            pulls = jnp.where(fitness.better_than(own), pulls, 0)
            total, share = pulls.sum(), 1 - (1 - pulls).prod()
            return share * (matmul(pulls, offsets) / jnp.where(total > 0, total, 1) - offset)

        moves = in_blocks(move, (offsets, squares, fitness), len(points), len(points))
        alpha = along(jnp.maximum(memory.alpha, step_limits(space)[0]), points)
        moves = moves + alpha * random.normal(key, points.shape, space.dtype)
        memory = FireflyMemory(points, fitness, memory.alpha * self.decay)
        return memory, points + along(space.geometry.scale, points) * moves


class CuckooMemory(Struct):
    population: Array
    fitness: Fitness
    sources: Array  # the nest that each candidate flew from
    targets: Array  # and the nest that it lands in


def levy(key: Array, shape: tuple[int, ...], index: Number, dtype: jnp.dtype) -> Array:
    """Mantegna's approximation of a Levy-stable law: `u / |v|^(1 / index)` for normal u, v."""
    index = jnp.asarray(index, dtype)
    log_ratio = gammaln(1 + index) - gammaln((1 + index) / 2) - (index - 1) / 2 * math.log(2)
    variance = jnp.exp(log_ratio) * jnp.sin(math.pi * index / 2) / index
    u, v = (random.normal(part, shape, dtype) for part in random.split(key))
    return u * jnp.exp(jnp.log(variance / jnp.abs(v)) / index)


class Cuckoo(Algorithm):
    """Cuckoo search, with all flights of a generation at once.

        egg = x + step_size L (a - b), with heavy-tailed L in each coordinate and random nests a, b

    A share of the nests lays an egg, which replaces a random nest when it is better. The worst
    share is abandoned for flights from the survivors. Of two eggs in one nest the better stays.
    The difference of nests makes flights shrink as the population closes in.

    Args:
        pop_size: The number of nests; by default 50.
        step_size: The factor on each flight.
        abandon: The share of nests that is abandoned in each generation.
        laying: The share that lays an egg. By default it is the rest, so that a generation
            evaluates `pop_size` points.
        flight: "levy" or "cauchy".
        index: The Levy exponent, above 0 and below 2.

    Example:
        >>> problem = ep.problems.egg_crate()
        >>> bool(ep.minimize(problem, problem.space, ep.Cuckoo(), max_evals=20_000).fun < 1e-3)
        True

    Reference: Yang and Deb (2009), Cuckoo Search via Levy Flights, arXiv:1003.1594.
    """

    pop_size: int | None = static(None)
    step_size: Number = 0.5
    abandon: float = static(0.25)
    laying: float | None = static(None)
    flight: str = static("levy")
    index: Number = 1.5
    bounds: str = dataclasses.field(default="midpoint", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.positive(self, "step_size", self.step_size)
        checks.probability(self, "abandon", self.abandon)
        if self.laying is not None:
            checks.number(self, "laying", self.laying, 0, 1, exclusive=True)
        checks.option(self, "flight", self.flight, ("levy", "cauchy"))
        checks.number(self, "index", self.index, 0, 1.999, exclusive=True)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The numbers of nests, of eggs and of abandoned nests."""
        nests = self.pop_size or 50
        abandoned = min(round(self.abandon * nests), nests - 1)
        eggs = nests - abandoned if self.laying is None else max(round(self.laying * nests), 1)
        return nests, eggs, abandoned

    def batch_size(self, space: Space) -> int:
        return sum(self._counts[1:])

    def population_size(self, space: Space) -> int:
        return max(self._counts[0], self.batch_size(space))

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> CuckooMemory:
        nests = self._counts[0]
        members = jnp.arange(self.batch_size(space), dtype=jnp.int32) % nests
        return CuckooMemory(points[:nests], fitness[:nests], members, members)

    def origins(self, memory: CuckooMemory, points: Array) -> Array:
        return rows(memory.population, memory.sources)

    def evolve(
        self, key: Array, space: Space, memory: CuckooMemory, points: Array, fitness: Fitness
    ) -> tuple[CuckooMemory, Array]:
        layer_key, survivor_key, target_key, pair_key, flight_key = random.split(key, 5)
        count, eggs, abandoned = self._counts
        # An abandoned nest counts as empty, so whatever lands there is better.
        vacated = memory.fitness.put(memory.targets[eggs:], fitness.unevaluated(abandoned))
        brood = Brood(memory.population, vacated, points, fitness)
        nests, fitness = brood.challenge(memory.targets, only_if_better=True)

        order, kept = fitness.order(), count - abandoned
        layers = random.permutation(layer_key, (count,))[:eggs]
        survivors = rows(order, random.integers(survivor_key, (abandoned,), kept))
        sources = jnp.concatenate([layers, survivors])
        targets = jnp.concatenate([random.integers(target_key, (eggs,), count), order[kept:]])
        first = random.integers(random.split(pair_key)[0], sources.shape, count)
        (second,) = random.distinct(random.split(pair_key)[1], [first], [count])
        reach = jnp.abs(rows(nests, first) - rows(nests, second))
        reach = jnp.maximum(reach, along(space.geometry.min_step, reach))
        if self.flight == "levy":
            lengths = levy(flight_key, points.shape, self.index, space.dtype)
        else:
            lengths = random.cauchy(flight_key, points.shape, space.dtype)
        memory = CuckooMemory(nests, fitness, sources, targets)
        return memory, rows(nests, sources) + self.step_size * lengths * reach
