"""NSGA-II and SMS-EMOA, which sort into fronts and differ in how they thin the last one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.pareto.base import ParetoAlgorithm, ParetoMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs


class NSGA2(ParetoAlgorithm):
    """The non-dominated sorting genetic algorithm, which is the fastest for two objectives.

        order      = by violation, then by front, then by crowding distance
        children   = mutation(crossover(pair)), from tournaments of two in that order
        population <- the first pop_size of the population and the children

    Args:
        pop_size: The size of the population.
        crossover: From `ep.crossover`, or a function. By default `SBX` for reals, `Uniform` for
            bits and `Order` for permutations.
        mutation: From `ep.mutation`, or a function. By default `Polynomial` for reals, with steps
            that are long enough for discrete variables; `BitFlip`, with one more flip in a copy
            of a parent; or `Inversion`.
        crossover_rate: The probability that a pair is crossed.
        offspring: The points in a batch; by default `pop_size`.

    Example:
        >>> f = lambda x: (x**2, (x - 2) ** 2)
        >>> front = ep.pareto(f, ep.Box(-5, 5), ep.NSGA2(40), generations=30, size=20)
        >>> front.fun.shape, bool(((front.x > -0.05) & (front.x < 2.05)).all())
        ((20, 2), True)

    Reference: Deb, Pratap, Agarwal and Meyarivan (2002), A Fast and Elitist Multiobjective Genetic
    Algorithm: NSGA-II.
    """

    def _survivors(self, key: Array, memory: ParetoMemory, both: Fitness) -> tuple[Array, Any]:
        return trade_offs.order(both)[: self.pop_size], None

    def _standing(self, memory: ParetoMemory) -> Array:
        return jnp.arange(self.pop_size, dtype=jnp.int32)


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
