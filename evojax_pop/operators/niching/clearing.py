"""Clearing, in a run and after it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import State, in_own_precision
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.niching.base import Niching
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static


class Clearing(Niching):
    """Within each `radius` only the best `capacity` keep their fitness; the rest count as worst.

    With `replacement.Plus()` the winners also survive. Time is the population times the number
    of winners, and memory is linear.
    """

    radius: Number
    capacity: int = static(1)

    def __post_init__(self) -> None:
        checks.positive(self, "radius", self.radius)
        checks.count(self, "capacity", self.capacity)

    def winners(self, space: Space, genomes: Array, fitness: Any) -> Array:
        """Whether each genome keeps its fitness."""
        order, size = Fitness.of(fitness).order(), len(genomes)
        ranked, place = rows(genomes, order), jnp.arange(size)

        def clear_around(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            leader, stands = carry
            is_near = self.distances(space, ranked[leader], ranked) < self.radius
            is_rival = stands & is_near & (place > leader)
            if self.capacity > 1:
                is_rival &= jnp.cumsum(is_rival) >= self.capacity
            stands &= ~is_rival
            return jnp.where(stands & (place > leader), place, size).min(), stands

        first = place[0], jnp.ones(size, bool)
        _, stands = loops.while_loop(lambda carry: carry[0] < size, clear_around, first)
        return stands.at[order].set(stands)

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        is_winner = self.winners(space, genomes, fitness)
        return select(is_winner, fitness, fitness.unevaluated(len(fitness)))


def distinct_optima(
    algorithm: Algorithm,
    state: State,
    radius: float,
    *,
    distance: Callable[[Any, Any], Any] | None = None,
) -> tuple[Any, Array]:
    """The best point of each niche in the population, and their values, best first.

    The number of niches depends on the data, so this runs outside `jit`; inside, use
    `Clearing(radius).winners`.

    Example:
        >>> problem, ga = ep.problems.himmelblau(), ep.GA(200, niching=ep.niching.Clearing(2.0))
        >>> result = ep.minimize(problem, problem.space, ga, generations=100)
        >>> points, values = ep.niching.distinct_optima(ga, result.state, radius=2.0)
        >>> int((values < 0.1).sum())
        4
    """

    def winners(state: State) -> tuple[Array, Array]:
        genomes, fitness = driver.kept(algorithm, state)
        stands = Clearing(radius, distance=distance).winners(state.space, genomes, fitness)
        order = np.asarray(fitness.order())
        chosen = order[np.asarray(stands & ~jnp.isnan(fitness.value))[order]]
        return state.decode(genomes[chosen]), state.sign * fitness.value[chosen]

    return in_own_precision(winners, state)
