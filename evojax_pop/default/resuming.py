"""The default that a stored run began with, which need not be today's for today's budget."""

import warnings
from collections.abc import Mapping
from typing import Any

from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.default.base import DefaultAlgorithm, Portfolio, Surrogate, is_budgeted, maker
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolio
from evojax_pop.default.fronts.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.large_models import LowRankES
from evojax_pop.default.traits import Traits
from evojax_pop.wrappers.reevaluating import Reevaluating

_ANY_BUDGET = 1.0  # a run sets the true one
_OTHER_DEFAULTS = Surrogate, Portfolio, SQPAndPortfolio, PricedGA, AdaptiveSMSEMOA, LowRankES
_ALSO_PUBLIC = "Annealing", "LowRankES", "Surrogate"  # whose batch may be the user's own choice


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
    if name == LowRankES.__name__:
        return LowRankES(batch)
    return maker(name, batch, _ANY_BUDGET) or given


def warn_if_outgrown(default: Algorithm | None, space: Space, steps: int) -> None:
    """Point out a model that was picked for few evaluations, and now has to make many."""
    if not isinstance(default, Surrogate):
        return
    budget = steps * default.batch_size(space)
    if Traits.of(space, budget, 1).has_outgrown_a_model:
        warnings.warn(
            "This checkpoint began with a small budget, so the default fits a model for each "
            f"step, and will do so for all {budget:,} evaluations. That takes milliseconds a step. "
            "For a far quicker search, use a new checkpoint with the earlier result's x as x0.",
            UserWarning,
            stacklevel=2,
        )


def algorithm_to_load(
    like: State, name: str, batch: int, arrays: Mapping[str, Any]
) -> Algorithm | None:
    """If `like` may be a default's state, the other default that makes the stored one.

    `minimize` knows more than `default_algorithm` is told, such as what the objective costs, so
    the two may choose differently even within a release.
    """
    own, is_a_front = like.algorithm_name, like.archive is not None
    if own == name and (own in _ALSO_PUBLIC or like.search.candidates.shape[-2] == batch):
        return None
    is_a_default = _is_of_a_default(own) or (own == "OnePlusOneES" and _is_of_a_default(name))
    fits = name == Surrogate.__name__ or is_a_front == (name == AdaptiveSMSEMOA.__name__)
    found = algorithm_to_resume(None, name, batch, arrays) if is_a_default and fits else None
    return found if type(found).__name__ == name else None


def _is_of_a_default(name: str) -> bool:
    return is_budgeted(name) or name in {kind.__name__ for kind in _OTHER_DEFAULTS}
