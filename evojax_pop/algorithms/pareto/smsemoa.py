"""SMS-EMOA."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.pareto.base import ParetoAlgorithm, ParetoMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs


class SMSEMOA(ParetoAlgorithm):
    """A genetic algorithm that keeps the points which add most to the hypervolume.

        children   = mutation(crossover(pair)), from tournaments of two by violation and front
        population <- the best fronts of the population and the children; from the last of those,
                      the point that adds least to its hypervolume is dropped, again and again

    The reference point lies a tenth of that front's range beyond its worst values, and the best
    point in each objective stays. The volumes are exact for two and three objectives, and estimated
    for more. Beyond 1,000 points in three objectives or more, distances stand in for them.

    The arguments are those of `NSGA2`. With `offspring=1` this is the original steady-state form.

    Example:
        >>> f = lambda x: (x**2, (x - 2) ** 2)
        >>> front = ep.pareto(f, ep.Box(-5, 5), ep.SMSEMOA(40), generations=30)
        >>> round(float(ep.indicators.hypervolume(front.fun, [4, 4])), 1)
        13.3

    Reference: Beume, Naujoks and Emmerich (2007), SMS-EMOA: Multiobjective Selection Based on
    Dominated Hypervolume.
    """

    def _first_own(self, space: Any, memory: ParetoMemory) -> Array:
        return jnp.zeros(self.pop_size, jnp.int32)

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Array]:
        return trade_offs.survivors(both, self.pop_size)

    def _standing(self, memory: ParetoMemory) -> Array:
        return memory.own
