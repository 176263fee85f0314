"""The default that a stored run began with, which need not be today's for today's budget."""

from collections.abc import Mapping
from typing import Any

from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.state import State
from evojax_pop.default.base import DefaultAlgorithm, Surrogate, plain_maker, stand_in_maker
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolio
from evojax_pop.default.discrete.annealing_in_turns import Annealing, AnnealingInTurns
from evojax_pop.default.fronts.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.large_models import LowRankES
from evojax_pop.default.noisy.noisy_cmaes import NoisyCMAES
from evojax_pop.default.noisy.noisy_es import NoisyES
from evojax_pop.default.reals.descent_then_portfolio import DescentThenPortfolio
from evojax_pop.default.reals.surrogate_and_portfolio import SurrogateAndPortfolio
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.wrappers.reevaluating import Reevaluating

_ANY_BUDGET = 1.0  # a run sets the true one
_BY_BATCH = NoisyCMAES, NoisyES, LowRankES  # which its size alone sets apart
_ANNEALERS = Annealing, AnnealingInTurns
_STATES_OF_DEFAULTS = {
    kind.__name__
    for kind in (DescentThenPortfolio, Surrogate, SQPAndPortfolio, PricedGA, *_BY_BATCH)
}


def algorithm_to_resume(
    given: Algorithm | None, name: str, batch: int, arrays: Mapping[str, Any]
) -> Algorithm | None:
    """For no algorithm or a default, the one that makes states of this name and these arrays."""
    if not isinstance(given, DefaultAlgorithm | AdaptiveSMSEMOA | None):
        return given
    if name == AdaptiveSMSEMOA.__name__:
        return AdaptiveSMSEMOA(len(arrays["state/search/memory/population"]), offspring=batch)
    if name == Reevaluating.__name__:  # of the defaults, only the GA is held in one
        name, batch = "GA", len(arrays["state/search/memory/inner/candidates"])
    if kind := {kind.__name__: kind for kind in _BY_BATCH}.get(name):
        return kind(batch)
    budgeted: Any = DescentThenPortfolio, SurrogateAndPortfolio, Parallel, *_ANNEALERS
    own = Surrogate(batch), *(kind(max_evals=_ANY_BUDGET, pop_size=batch) for kind in budgeted)
    return (
        {type(each).__name__: each for each in own}.get(name)
        or stand_in_maker(name, batch, _ANY_BUDGET)
        or plain_maker(name, batch, _ANY_BUDGET)
        or given
    )


def algorithm_to_load(like: State, name: str, batch: int) -> Algorithm | None:
    """If `like` is a default's state, the other default that makes states of this name."""
    is_of_a_default = like.algorithm_name in _STATES_OF_DEFAULTS and like.archive is None
    if like.algorithm_name == LowRankES.__name__ and name == Parallel.__name__:
        return Parallel(_ANY_BUDGET, batch)
    if like.algorithm_name in (kind.__name__ for kind in _ANNEALERS):
        is_other = name != like.algorithm_name
        return Annealing(max_evals=_ANY_BUDGET).maker_of(name, batch) if is_other else None
    return plain_maker(name, batch, _ANY_BUDGET) if is_of_a_default else None
