"""The algorithm for each recipe. The names of the methods are stored in files, and so must stay."""

from collections.abc import Callable

from evojax_pop.algorithms.annealing.annealing import Annealing
from evojax_pop.algorithms.cma.cmaes import CMAES, SepCMAES
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.algorithms.gradient.low_rank_es import LowRankES
from evojax_pop.algorithms.strategies import OnePlusOneES
from evojax_pop.algorithms.surrogate.surrogate import Surrogate
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.core.state import Recipe
from evojax_pop.default.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.noisy_cmaes import NoisyCMAES
from evojax_pop.default.noisy_es import NoisyES
from evojax_pop.default.policies.annealing_turns import annealing_in_turns
from evojax_pop.default.policies.constrained import sqp_and_portfolio
from evojax_pop.default.policies.descent_first import descent_then_portfolio
from evojax_pop.default.policies.model_turn import surrogate_and_portfolio
from evojax_pop.default.policies.portfolio import portfolio
from evojax_pop.default.wide_steps import in_wide_steps
from evojax_pop.wrappers.restart import Restart

METHODS: dict[str, Callable[[Space, Recipe], Algorithm]] = {
    "DescentThenPortfolio": lambda space, r: descent_then_portfolio(space, r.batch),
    "LongPortfolio": lambda space, r: descent_then_portfolio(space, r.batch, is_long=True),
    "Portfolio": lambda space, r: portfolio(space),
    "SQPAndPortfolio": lambda space, r: sqp_and_portfolio(space, r.batch),
    "SurrogateAndPortfolio": lambda s, r: surrogate_and_portfolio(s, r.batch, r.is_constrained),
    "AnnealingInTurns": lambda space, r: annealing_in_turns(space, r.batch, r.is_constrained),
    "Parallel": lambda space, r: in_wide_steps(space, r.batch, r.is_constrained),
    "Restart": lambda space, r: Restart(SepCMAES()),
    "OnePlusOneES": lambda space, r: OnePlusOneES(),
    "AdaptiveSMSEMOA": lambda space, r: AdaptiveSMSEMOA(r.population or 0, offspring=r.batch),
} | {
    kind.__name__: lambda space, r, kind=kind: kind(r.batch)  # type: ignore[misc]
    for kind in (
        Surrogate,
        Annealing,
        GA,
        PricedGA,
        CMAES,
        SepCMAES,
        NoisyCMAES,
        NoisyES,
        LowRankES,
    )
}


def algorithm_of(recipe: Recipe, space: Space) -> Algorithm:
    """The algorithm, which has yet to learn its budget."""
    return METHODS[recipe.method](space, recipe)
