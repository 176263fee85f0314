"""The default that takes over when a run notices that its objective is noisy."""

import math

from jax import Array

from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.default.base import DefaultAlgorithm, Surrogate
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolio
from evojax_pop.default.large_models import LowRankES
from evojax_pop.default.noisy.noisy_cmaes import NoisyCMAES
from evojax_pop.default.noisy.noisy_es import NoisyES
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.wrappers.split_generations import SplitGenerations

_LEAST_GA, _MOST_CORRELATED = 32, 30


class NoisyInParts(Parallel):
    """The defaults for noise, in steps of the `pop_size` points with which the run began."""

    def _worker(self, space: Space, is_constrained: bool) -> Algorithm:
        least = _LEAST_GA if space.is_bits_or_order else 2 * default_pop_size(space.size)
        unit = math.lcm(self.pop_size, 2)  # for mirrored pairs
        kind = NoisyCMAES if space.size <= _MOST_CORRELATED else NoisyES
        whole = (GA if space.is_bits_or_order else kind)(-(-least // unit) * unit)
        return SplitGenerations(whole, self.pop_size)

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        return super().members(search.memory.inner.memory.inner)

    def center(self, space: Space, search: Search) -> Array | None:  # type: ignore[override]
        return self._worker(space, False).center(space, search.memory.inner)


def successor_for_noise(algorithm: Algorithm, space: Space) -> Algorithm:
    """What goes on in place of `algorithm`: itself, unless it is a default for exact values."""
    is_a_default = isinstance(algorithm, DefaultAlgorithm | SQPAndPortfolio | PricedGA)
    if not is_a_default or isinstance(algorithm, Surrogate | LowRankES):
        return algorithm
    return NoisyInParts(1.0, algorithm.batch_size(space))  # the run sets its budget
