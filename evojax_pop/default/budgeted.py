"""What the defaults share that spread a budget over many runs."""

import numbers
from typing import Self

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Number


class BudgetedAlgorithm(Algorithm):
    """Plans for `max_evals`, and plans anew when a run is resumed with another budget."""

    max_evals: Number

    def __repr__(self) -> str:
        budget = self.max_evals
        budget = f"{float(budget):.0f}" if isinstance(budget, numbers.Real) else budget
        return described(self, max_evals=budget, pop_size=getattr(self, "pop_size", None))

    @property
    def adapts_steps(self) -> bool:
        return True

    def with_budget(self, max_evals: int) -> Self:
        return self.replace(max_evals=float(max_evals))

    def center(self, space: Space, search: Search) -> None:
        """The latest run may have only begun, so the best point stands for the center."""
