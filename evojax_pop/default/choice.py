"""The algorithm and the budget that `minimize` uses when it is given none."""

import math
from typing import Any

from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.strategies.one_plus_one import OnePlusOneES
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space, as_space
from evojax_pop.default.portfolio import Portfolio
from evojax_pop.wrappers.restart import Restart


def default_budget(space: Space) -> int:
    """The evaluations of a run that has no limit."""
    return min(10_000 * space.size, 1_000_000)


def default_algorithm(
    space: Any, max_evals: int | None = None, *, noisy: bool = False
) -> Algorithm:
    """The algorithm that `minimize` picks. The choice may improve from release to release.

    - Bits and permutations get a `GA` whose population grows with the budget.
    - A budget below three generations of CMA-ES gets `OnePlusOneES`.
    - A noisy objective gets `CMAES` with a large population, whose mean averages the noise out.
    - Above 100 dimensions, `SepCMAES` with restarts, unless there are at most 500 and the budget
      is enough to learn a full covariance.
    - Everything else gets a portfolio. It starts with CMA-ES and a few guesses from a fitted
      quadratic. Then CMA-ES with large, small and local runs, a coordinate search and differential
      evolution take turns, and whichever is gaining gets more of the budget. CMA-ES polishes what
      the other two find.

    Args:
        space: The space.
        max_evals: The budget; by default that of `minimize`.
        noisy: Whether the objective is `stochastic`.

    Example:
        >>> type(ep.default_algorithm(ep.Permutation(20))).__name__
        'GA'
    """
    space = as_space(space)
    size, budget = space.size, int(min(max_evals or default_budget(space), 2**62))
    if space.kind != "real":
        return GA(min(max(round(math.sqrt(budget) / 2), 2), 256))
    batch = default_pop_size(size)
    if budget < 3 * batch:
        return OnePlusOneES()
    is_large = size > 500 or (size > 100 and budget < 20 * size**2)
    if noisy:
        batch = max(batch, min(budget // 50, 32 * batch))
        return SepCMAES(batch) if is_large else CMAES(batch)
    return Restart(SepCMAES()) if is_large else Portfolio(float(budget))


def picked_before(name: str, pop_size: int | None) -> Algorithm | None:
    """The default of any release or budget, from what its checkpoint says of it."""
    sized: dict[str, Any] = {"GA": GA, "CMAES": CMAES, "SepCMAES": SepCMAES}
    if name in sized:
        return None if pop_size is None else sized[name](pop_size)
    others = OnePlusOneES(), Restart(SepCMAES()), Portfolio(1.0)  # the run sets the budget
    return next((each for each in others if type(each).__name__ == name), None)
