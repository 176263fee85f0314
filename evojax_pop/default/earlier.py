"""The defaults of earlier releases, whose states today's defaults take over."""

import math
from typing import Any

from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.strategies.one_plus_one import OnePlusOneES
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.default.portfolio import Portfolio
from evojax_pop.wrappers.restart import Restart


def picked_by_0_1_0(space: Space, budget: int, noisy: bool) -> Algorithm:
    """The choice of 0.1.0, which still stands wherever nothing newer applies."""
    size = space.size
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


def named(name: str, batch: int, budget: Any) -> Algorithm | None:
    """The choice of 0.1.0 that makes states of this name and batch, if there is one."""
    makers = {
        "GA": lambda: GA(batch),
        "CMAES": lambda: CMAES(batch),
        "SepCMAES": lambda: SepCMAES(batch),
        "OnePlusOneES": OnePlusOneES,
        "Restart": lambda: Restart(SepCMAES()),
        "Portfolio": lambda: Portfolio(budget),
    }
    is_possible = name in makers and (batch > 1 or name == "OnePlusOneES")
    return makers[name]() if is_possible else None
