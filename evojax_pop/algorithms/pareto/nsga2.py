"""NSGA-II."""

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
