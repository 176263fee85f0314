"""The algorithm that a run gets when it is given none: the first row of `RULES` that applies."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from evojax_pop import compat
from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.genetic import ga
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import as_space
from evojax_pop.core.start import searched_space
from evojax_pop.core.stepping.ownership import for_constraints
from evojax_pop.default.base import (
    GA,
    DefaultAlgorithm,
    OnePlusOneES,
    Portfolio,
    Restart,
    Surrogate,
    plain_maker,
)
from evojax_pop.default.discrete.annealing_in_turns import annealing_for
from evojax_pop.default.fronts.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.large_models import LowRankES
from evojax_pop.default.noisy.noisy_cmaes import NoisyCMAES
from evojax_pop.default.noisy.noisy_es import NoisyES
from evojax_pop.default.reals.descent_then_portfolio import DescentThenPortfolio, wide_batch
from evojax_pop.default.reals.long_portfolio import LongPortfolio
from evojax_pop.default.reals.surrogate_and_portfolio import SurrogateAndPortfolio
from evojax_pop.default.traits import MOST_SCREENED, Traits
from evojax_pop.default.wide.parallel import Parallel
from evojax_pop.support import checks

_ONE_BY_ONE = 150  # evaluations for each variable, up to which a batch of one is worth its steps
_LONG = 2500  # and from which a large population of differential evolution can converge


class Rule(NamedTuple):
    """A row of the table. The manual has the same rows, under the same names."""

    name: str
    applies: Callable[[Traits], bool]
    pick: Callable[[Traits], Algorithm]


def _model(p: Traits) -> Algorithm:
    return Surrogate(int(min(p.parallel, MOST_SCREENED, p.points)), noisy=p.is_noisy)


def _annealing(p: Traits) -> Algorithm:
    return annealing_for(p.space, p.budget, p.annealed_at_once)


def _cma(p: Traits, pop_size: int) -> Algorithm:
    is_diagonal = p.is_high_dimensional and not p.has_a_handful
    return SepCMAES(pop_size) if is_diagonal else CMAES(pop_size)


def _descent_then_portfolio(p: Traits) -> Algorithm:
    is_one_by_one = not p.counts_steps and p.budget <= _ONE_BY_ONE * p.space.size
    return DescentThenPortfolio(float(p.budget), 1 if is_one_by_one else wide_batch(p.space.size))


RULES = (
    Rule(
        "Few points",
        lambda p: p.suits_a_model and p.has_few_points,
        _model,
    ),
    Rule(
        "An order",
        lambda p: p.is_mostly_an_order and p.suits_annealing,
        _annealing,
    ),
    Rule(
        "Costly reals",
        lambda p: p.suits_a_model and p.affords_a_descent_too,
        lambda p: SurrogateAndPortfolio(float(p.budget), p.parallel),
    ),
    Rule(
        "Few evaluations",
        lambda p: p.suits_a_model and p.has_few_evaluations,
        _model,
    ),
    Rule(
        "Several objectives",
        lambda p: p.has_several_objectives,
        lambda p: AdaptiveSMSEMOA.of(p.budget, p.parallel),
    ),
    Rule(
        "Large model",
        lambda p: p.is_a_large_model and not p.has_constraints,
        lambda p: LowRankES(p.in_whole_rounds(min(max(p.budget // 400 * 2, 32), 256))),
    ),
    Rule(
        "Noisy bits or order",
        lambda p: p.is_noisy and p.is_bits_or_order,
        lambda p: ga.GA(p.population_in_whole_rounds),
    ),
    Rule(
        "Noise in many variables",
        lambda p: p.is_noisy and not p.has_a_handful and p.has_too_many_for_noise,
        lambda p: NoisyES(p.population_in_whole_rounds, max_evals=float(p.budget)),
    ),
    Rule(
        "Noise",
        lambda p: p.is_noisy and not p.has_a_handful,
        lambda p: NoisyCMAES(p.population_in_whole_rounds, max_evals=float(p.budget)),
    ),
    Rule(
        "One wide population",
        lambda p: p.is_wide and p.reads_population,
        lambda p: GA(p.parallel) if p.is_bits_or_order else _cma(p, p.parallel),
    ),
    Rule(
        "Many discrete variables",
        lambda p: p.suits_annealing,
        _annealing,
    ),
    Rule(
        "Wide steps",
        lambda p: p.is_wide,
        lambda p: Parallel(float(p.budget), p.parallel),
    ),
    Rule(
        "Bits or order",
        lambda p: p.is_bits_or_order,
        lambda p: GA(p.population),
    ),
    Rule(
        "A handful of evaluations",
        lambda p: p.has_a_handful and not p.affords_a_gradient,
        lambda p: OnePlusOneES(),
    ),
    Rule(
        "Many variables",
        lambda p: p.is_high_dimensional and not p.has_coupled_shares,
        lambda p: Restart(SepCMAES()),
    ),
    Rule(
        "Mixed space",
        lambda p: not p.space.is_continuous,
        lambda p: Portfolio(float(p.budget)),
    ),
    Rule(
        "Long budget",
        lambda p: p.budget >= _LONG * p.space.size,
        lambda p: LongPortfolio(float(p.budget), wide_batch(p.space.size)),
    ),
    Rule(
        "Real variables",
        lambda p: True,
        _descent_then_portfolio,
    ),
)


def rule_for(traits: Traits, without: Collection[str] = ()) -> Rule:
    """The first row that applies."""
    return next(rule for rule in RULES if rule.name not in without and rule.applies(traits))


def algorithm_for(traits: Traits, given: Algorithm | None, *, is_resumed: bool) -> Algorithm:
    """The algorithm that runs: the one `given` or else the table's, or what stands in for that."""
    algorithm = rule_for(traits).pick(traits) if given is None else given
    if isinstance(algorithm, DefaultAlgorithm) and traits.reads_population and not is_resumed:
        return algorithm.for_a_population_rule()
    return for_constraints(algorithm, traits.space) if traits.has_constraints else algorithm


def default_algorithm(
    space: Any,
    max_evals: int | None = None,
    *,
    noisy: bool = False,
    parallel: int = 1,
    as_of: str | None = None,
    objectives: int = 1,
    cheap: bool | None = None,
) -> Algorithm:
    """The algorithm that `minimize` or `pareto` picks. The choice may improve with each release.

    In short, few evaluations get `Surrogate`, bits and permutations `Annealing`, and noise an
    evolution strategy that averages. A large model gets `LowRankES`. Reals get a quasi-Newton
    descent, and then a portfolio of CMA-ES, a coordinate search and differential evolution. With
    constraints, `init` lets a method that handles them stand in. The manual's page on choosing an
    algorithm has the whole table.

    Args:
        space: The space.
        max_evals: The budget, less any `retest`; by default that of `minimize`. Annealing has to
            know its end, so bits and permutations get a `GA` if there is none.
        noisy: Whether the objective is `stochastic`.
        parallel: How many points can be evaluated at once; see `minimize`.
        as_of: The version of a release gives its choice, as the target for restoring its Orbax
            checkpoints. `ep.load` and `minimize` need no such help.
        objectives: How many objectives there are.
        cheap: Whether the objective takes far less than a millisecond, if you know. A cheap one
            gets no model in a space of reals, and a costly one gets a model for larger budgets.
            `minimize` reads this from a JAX function's trace, and takes a host function as costly.

    Example:
        >>> type(ep.default_algorithm(ep.Permutation(20), 10_000)).__name__
        'Annealing'
    """
    checks.option("default_algorithm", "as_of", as_of, (None, *compat.RELEASES))
    checks.count("default_algorithm", "parallel", parallel)
    checks.count("default_algorithm", "objectives", objectives)
    checks.flag("default_algorithm", "cheap", False if cheap is None else cheap)
    flags = {"is_noisy": noisy, "has_several_objectives": objectives > 1}
    if as_of not in compat.EARLIER_DEFAULTS:
        flags["expects_steady_gains"] = max_evals is None
        if cheap is not None:
            flags |= {"is_cheap": bool(cheap), "is_costly": not cheap}
        traits = Traits.of(searched_space(as_space(space), None), max_evals, parallel, **flags)
        return rule_for(traits).pick(traits)
    traits = Traits.of(as_space(space), max_evals, parallel, **flags, **compat.EARLIER_TRAITS)
    rule = rule_for(traits, compat.LATER_ROWS)
    if (choice := compat.EARLIER_DEFAULTS[as_of](traits, rule.name)) is None:
        return compat.keeping_pinned(rule.pick(traits))
    earlier = plain_maker(*choice, float(traits.budget))
    assert earlier is not None
    return compat.keeping_pinned(earlier)
