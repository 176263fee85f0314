"""The (1+1) evolution strategy."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import normal_scatter, step_limits
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import select
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static


class OnePlusOneMemory(Struct):
    population: Array
    fitness: Fitness
    sigma: Array
    trials: Array
    successes: Array


class OnePlusOneES(Algorithm):
    """Hill climbing with Rechenberg's 1/5 rule; one evaluation a generation.

        x <- x + sigma z, if that is no worse
        every `window` trials: sigma <- sigma factor, if under a fifth succeeded
                               sigma <- sigma / factor, if over a fifth did

    Args:
        sigma: The first step size, as a multiple of the space's scale.
        factor: A number below 1.
        window: By default about n / 2, from 5 to 50.

    Example:
        >>> problem = ep.problems.sphere(5)
        >>> bool(ep.minimize(problem, problem.space, ep.OnePlusOneES(), max_evals=1000).fun < 1e-6)
        True

    Reference: Rechenberg (1973), Evolutionsstrategie.
    """

    sigma: Number = 0.2
    factor: Number = 0.6
    window: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self, "sigma", self.sigma)
        checks.number(self, "factor", self.factor, 0, 1, exclusive=True)
        checks.count(self, "window", self.window, optional=True)

    @property
    def adapts_steps(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        return 1

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> OnePlusOneMemory:
        sigma, zero = jnp.asarray(self.sigma, space.dtype), jnp.zeros((), jnp.int32)
        # The evaluation of the starting point is no trial, though it always succeeds.
        return OnePlusOneMemory(points, fitness, sigma, zero - 1, zero - 1)

    def scatter(self, space: Space, search: Search) -> Array:
        deviations = jnp.maximum(search.memory.sigma, step_limits(space)[0])
        return normal_scatter(space, search.memory.population[0], deviations)

    def origins(self, memory: OnePlusOneMemory, points: Array) -> Array:
        return memory.population

    def evolve(
        self, key: Array, space: Space, memory: OnePlusOneMemory, points: Array, fitness: Fitness
    ) -> tuple[OnePlusOneMemory, Array]:
        success = fitness.no_worse_than(memory.fitness)
        parent, fitness = select(success, (points, fitness), (memory.population, memory.fitness))
        trials, successes = memory.trials + 1, memory.successes + success[0]
        is_due = trials == (self.window or 5 * min(max(space.size // 10, 1), 10))
        power = (is_due * jnp.sign(trials - 5 * successes)).astype(space.dtype)
        least, greatest = step_limits(space)
        sigma = jnp.clip(memory.sigma * self.factor**power, least.min(), greatest.max())
        memory = OnePlusOneMemory(parent, fitness, sigma, trials * ~is_due, successes * ~is_due)
        deviations = jnp.maximum(sigma, least) * space.geometry.scale
        return memory, parent + deviations[None] * draws.normal(key, points.shape, space.dtype)
