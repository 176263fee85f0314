"""The default that a stored run began with, which need not be today's for today's budget."""

from collections.abc import Mapping
from typing import Any

from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.state import State
from evojax_pop.default.base import DefaultAlgorithm, Surrogate, is_budgeted, maker, plain_maker
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolio
from evojax_pop.default.fronts.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.large_models import LowRankES
from evojax_pop.default.noisy.noisy_cmaes import NoisyCMAES
from evojax_pop.default.noisy.noisy_es import NoisyES
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.wrappers.reevaluating import Reevaluating

_ANY_BUDGET = 1.0  # a run sets the true one
_BY_BATCH = NoisyCMAES, NoisyES, LowRankES  # which its size alone sets apart
_STATES_OF_DEFAULTS = {kind.__name__ for kind in (Surrogate, SQPAndPortfolio, PricedGA, *_BY_BATCH)}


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
    return maker(name, batch, _ANY_BUDGET) or given


def algorithm_to_load(like: State, name: str, batch: int) -> Algorithm | None:
    """If `like` is a default's state, the other default that makes states of this name."""
    own = like.algorithm_name
    if own == name or not (own in _STATES_OF_DEFAULTS or is_budgeted(own)):
        return None
    if like.archive is not None:
        return Surrogate().maker_of(name, batch) if name == AdaptiveSMSEMOA.__name__ else None
    # A user's own algorithm makes states of these two names too.
    is_public = own in (Surrogate.__name__, LowRankES.__name__)
    is_earlier = not is_public or name == Parallel.__name__
    return (maker if is_earlier else plain_maker)(name, batch, _ANY_BUDGET)
