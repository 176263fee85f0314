"""The default for a model with large matrices."""

from evojax_pop.algorithms.gradient import low_rank_es
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.default.base import DefaultAlgorithm
from evojax_pop.default.wide.parallel import Parallel


class LowRankES(low_rank_es.LowRankES, DefaultAlgorithm):