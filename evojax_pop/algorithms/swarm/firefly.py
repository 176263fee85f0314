"""The firefly algorithm."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import step_limits
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.kernels import draws
from evojax_pop.kernels.indexing import in_blocks
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static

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
        moves = moves + alpha * draws.normal(key, points.shape, space.dtype)
        memory = FireflyMemory(points, fitness, memory.alpha * self.decay)
        return memory, points + along(space.geometry.scale, points) * moves
