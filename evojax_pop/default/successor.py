"""What today's defaults share: stand-ins for constraints, and states that others have made."""

from typing import Any

from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.default import earlier
from evojax_pop.default.alternating import MOST_REALS, Alternating

_ENDLESS = 1e12  # the budget of a default that is told none


def relative_named(name: str, batch: int, budget: Any) -> Algorithm | None:
    """The stand-in or the earlier default that makes states of this name and batch."""
    stand_ins = {"Alternating": Alternating(budget, batch), "PricedGA": PricedGA(batch)}
    return stand_ins.get(name) or earlier.named(name, batch, budget)


class Successor(Algorithm):
    """A default that lets its stand-ins and predecessors go on with the states that they made."""

    @property
    def _budget(self) -> Any:
        return getattr(self, "max_evals", _ENDLESS)

    def with_constraints(self, space: Space) -> Algorithm:
        batch = self.batch_size(space)
        if space.kind != "real":
            return PricedGA(max(batch // 4, min(batch, 8)))
        has_a_descent = 0 < space.is_real.sum() <= MOST_REALS
        return Alternating(self._budget, batch) if has_a_descent else self

    def maker_of(self, name: str, batch: int) -> Algorithm | None:
        return relative_named(name, batch, self._budget)
