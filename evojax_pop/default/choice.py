"""The recipe that a run gets when it is given no algorithm: the first of `RULES` that applies."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.space import Space, as_space
from evojax_pop.core.start import searched_space
from evojax_pop.core.state import Recipe
from evojax_pop.default.policies.constrained import suits_sqp
from evojax_pop.default.recipes import METHODS, algorithm_of
from evojax_pop.default.traits import MOST_SCREENED, Traits
from evojax_pop.support import checks

Pick = tuple[str, int] | tuple[str, int, int]  # the method, the batch and any other population


class Rule(NamedTuple):
    """A row of the table. The manual has the same rows, under the same names."""

    name: str
    applies: Callable[[Traits], bool]
    pick: Callable[[Traits], Pick]


def _model(p: Traits) -> Pick:
    return "Surrogate", int(min(p.parallel, MOST_SCREENED, p.points))


def _annealing(p: Traits) -> Pick:
    return "AnnealingInTurns" if p.needs_a_partner else "Annealing", p.annealed_at_once


def _one_population(p: Traits) -> Pick:
    is_diagonal = p.is_high_dimensional and not p.has_a_handful
    return "GA" if p.space.is_bits_or_order else "SepCMAES" if is_diagonal else "CMAES", p.parallel


def _may_descend(p: Traits) -> bool:
    """A stopping rule would take the close points of a descent for convergence."""
    return not p.reads_population


RULES = (
    Rule("Few points", lambda p: p.suits_a_model and p.has_few_points, _model),
    Rule("An order", lambda p: p.is_mostly_an_order and p.suits_annealing, _annealing),
    Rule(
        "Costly reals",
        lambda p: p.suits_a_model and p.affords_a_descent_too,
        lambda p: ("SurrogateAndPortfolio", p.parallel),
    ),
    Rule("Few evaluations", lambda p: p.suits_a_model and p.has_few_evaluations, _model),
    Rule(
        "Several objectives",
        lambda p: p.has_several_objectives,
        lambda p: ("AdaptiveSMSEMOA", *p.front_sizes),
    ),
    Rule(
        "Large model",
        lambda p: p.is_a_large_model and not p.has_constraints,
        lambda p: ("LowRankES", p.in_whole_rounds(min(max(p.budget // 400 * 2, 32), 256))),
    ),
    Rule(
        "Noisy bits or order",
        lambda p: p.is_noisy and p.space.is_bits_or_order,
        lambda p: ("GA", p.population_in_whole_rounds),
    ),
    Rule(
        "Noise in many variables",
        lambda p: p.is_noisy and not p.has_a_handful and p.has_too_many_for_noise,
        lambda p: ("NoisyES", p.population_in_whole_rounds),
    ),
    Rule(
        "Noise",
        lambda p: p.is_noisy and not p.has_a_handful,
        lambda p: ("NoisyCMAES", p.population_in_whole_rounds),
    ),
    Rule("One wide population", lambda p: p.is_wide and p.reads_population, _one_population),
    Rule("Many discrete variables", lambda p: p.suits_annealing, _annealing),
    Rule("Wide steps", lambda p: p.is_wide, lambda p: ("Parallel", p.parallel)),
    Rule(
        "Constrained bits or order",
        lambda p: p.has_constraints and p.space.kind != "real" and not p.reads_population,
        lambda p: ("PricedGA", max(p.population // 4, min(p.population, 8))),
    ),
    Rule("Bits or order", lambda p: p.space.is_bits_or_order, lambda p: ("GA", p.population)),
    Rule(
        "A handful of evaluations",
        lambda p: p.has_a_handful and not p.affords_a_gradient,
        lambda p: ("OnePlusOneES", 1),
    ),
    Rule(
        "Constraints",
        lambda p: p.has_constraints and suits_sqp(p.space) and _may_descend(p),
        lambda p: ("SQPAndPortfolio", p.descent_batch),
    ),
    Rule("Many variables", lambda p: p.has_many_variables, lambda p: ("Restart", p.descent_batch)),
    Rule(
        "No descent",
        lambda p: not (p.space.is_continuous and _may_descend(p)),
        lambda p: ("Portfolio", default_pop_size(p.space.size)),
    ),
    Rule("Long budget", lambda p: p.is_long, lambda p: ("LongPortfolio", p.descent_batch)),
    Rule("Real variables", lambda p: True, lambda p: ("DescentThenPortfolio", p.descent_batch)),
)


def is_worth_a_change(old: Recipe, new: Recipe) -> bool:
    """Whether `new` differs by enough to give up a search that is under way."""
    sizes = [recipe.population or recipe.batch for recipe in (old, new)]
    return old.method != new.method or max(sizes) >= 2 * min(sizes)


def rule_for(traits: Traits) -> Rule:
    """The first row that applies."""
    return next(rule for rule in RULES if rule.applies(traits))


def recipe_for(traits: Traits) -> Recipe:
    """That of the first row that applies."""
    method, batch, *population = rule_for(traits).pick(traits)
    return Recipe(method, batch, traits.has_constraints, *population)


@dataclasses.dataclass(frozen=True)
class Default:
    """What `default_algorithm` picked, for which genome, and what it was told of the problem."""

    recipe: Recipe
    genome: tuple[str, int]
    budget: int
    told: tuple[tuple[str, Any], ...] = ()
    _built: dict[Any, Hooks] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def recipe_for(self, space: Space, constraints: Constraints | None, **found: bool) -> Recipe:
        """Its own, unless there are constraints, or a run has `found` further traits."""
        found = {name: True for name, holds in found.items() if holds}
        if constraints is None and not found:
            return self.recipe
        known = dict(self.told) | Traits.of_constraints(constraints) | found
        return recipe_for(Traits(space, self.budget, **known))

    def serves(self, held: Hooks, recipe: Recipe, space: Space) -> bool:
        """Whether the algorithm that the user has `held`, and may have changed, is the recipe's."""
        picked = self.recipe
        is_alike = dataclasses.replace(recipe, is_constrained=picked.is_constrained) == picked
        suits_any_problem = is_alike and type(held).__name__ == picked.method
        return suits_any_problem or (recipe, (space.kind, space.size)) == (picked, self.genome)

    def maker(self, held: Hooks, recipe: Recipe, space: Space) -> Hooks:
        """See `hooks.Default`."""
        if recipe.method not in METHODS or self.serves(held, recipe, space):
            return held
        if (key := (recipe, space.kind, space.size)) not in self._built:
            self._built[key] = self.built(recipe, space)
        return self._built[key]

    def built(self, recipe: Recipe, space: Space) -> Algorithm:
        """The algorithm of a recipe, for this budget."""
        algorithm = algorithm_of(recipe, space).with_budget(self.budget)
        return algorithm.with_noise() if dict(self.told).get("is_noisy") else algorithm


def default_algorithm(
    space: Any,
    max_evals: int | None = None,
    *,
    noisy: bool = False,
    parallel: int = 1,
    objectives: int = 1,
    cheap: bool | None = None,
) -> Algorithm:
    """The algorithm that `minimize` or `pareto` picks. The choice may improve with each release.

    In short, few evaluations get `Surrogate`, bits and permutations `Annealing`, and noise an
    evolution strategy that averages. A large model gets `LowRankES`. Reals get a quasi-Newton
    descent, and then a portfolio of CMA-ES, a coordinate search and differential evolution. With
    constraints, `init` goes on to a method that handles them. The manual's page on choosing an
    algorithm has the whole table.

    Args:
        space: The space.
        max_evals: The budget, less any `retest`; by default that of `minimize`. Annealing has to
            know its end, so bits and permutations get a `GA` if there is none.
        noisy: Whether the objective is `stochastic`.
        parallel: How many points can be evaluated at once; see `minimize`.
        objectives: How many objectives there are.
        cheap: Whether the objective takes far less than a millisecond, if you know. A cheap one
            gets no model in a space of reals, and a costly one gets a model for larger budgets.
            `minimize` reads this from a JAX function's trace, and takes a host function as costly.

    Example:
        >>> type(ep.default_algorithm(ep.Permutation(20), 10_000)).__name__
        'Annealing'
    """
    checks.count("default_algorithm", "parallel", parallel)
    checks.count("default_algorithm", "objectives", objectives)
    checks.flag("default_algorithm", "cheap", False if cheap is None else cheap)
    told = {"is_noisy": bool(noisy), "has_several_objectives": objectives > 1}
    told["expects_steady_gains"] = max_evals is None
    if cheap is not None:
        told |= {"is_cheap": bool(cheap), "is_costly": not cheap}
    space = searched_space(as_space(space), None)
    traits = Traits.of(space, max_evals, parallel, **told)
    known = (*told.items(), ("parallel", traits.parallel))
    default = Default(recipe_for(traits), (space.kind, space.size), traits.budget, known)
    return default.built(default.recipe, space).replace(default=default)
