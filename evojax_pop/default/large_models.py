"""The default for a model with large matrices."""

from evojax_pop.algorithms.gradient import low_rank_es
from evojax_pop.default.base import DefaultAlgorithm


class LowRankES(low_rank_es.LowRankES, DefaultAlgorithm):
    pass
