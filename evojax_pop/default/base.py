"""What the defaults for one objective share: stand-ins for constraints, and each other's states."""

from typing import Any

from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.genetic import ga
from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.algorithms.strategies import one_plus_one
from evojax_pop.algorithms.surrogate import surrogate
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.default.budgeted import BudgetedAlgorithm
from evojax_pop.default.constrained.sqp_and_portfolio import MOST_REALS, SQPAndPortfolio
from evojax_pop.default.fronts.adaptive_smsemoa import AdaptiveSMSEMOA
from evojax_pop.default.reals import portfolio
from evojax_pop.wrappers import restart

_ENDLESS = 1e12  # the budget of a default that is told none
_BUDGETED: dict[str, Any] = {}  # by name


def plain_maker(name: str, batch: int, budget: Any) -> Algorithm | None:
    """The algorithm that makes a default's states of this name and batch, and has no stand-in."""
    makers = {
        "GA": lambda: ga.GA(batch),
        "CMAES": lambda: CMAES(batch),
        "SepCMAES": lambda: SepCMAES(batch),
        "OnePlusOneES": one_plus_one.OnePlusOneES,
        "Restart": lambda: restart.Restart(SepCMAES()),
        "Portfolio": lambda: portfolio.Portfolio(budget),
    }
    is_possible = name in makers and (batch > 1 or name == "OnePlusOneES")
    return makers[name]() if is_possible else None


def maker(name: str, batch: int, budget: Any) -> Algorithm | None:
    """The default, or its stand-in for constraints, that makes states of this name and batch."""
    if name in _BUDGETED:
        return _BUDGETED[name](max_evals=budget, pop_size=batch)
    others = SQPAndPortfolio(budget, batch), PricedGA(batch), Surrogate(batch)
    found = {type(each).__name__: each for each in others}.get(name)
    return found or plain_maker(name, batch, budget)


def is_budgeted(name: str) -> bool:
    """Whether states of this name come from a `BudgetedDefault`."""
    return name in _BUDGETED


class DefaultAlgorithm(Algorithm):
    """An algorithm in the role of the default, which may hand a problem or a state to another."""

    @property
    def _budget(self) -> Any:
        return getattr(self, "max_evals", _ENDLESS)

    def with_constraints(self, space: Space) -> Algorithm:
        """The algorithm that stands in for this one on a problem with constraints."""
        batch = self.batch_size(space)
        if space.kind != "real":
            return PricedGA(max(batch // 4, min(batch, 8)))
        has_a_descent = 0 < space.is_real.sum() <= MOST_REALS
        return SQPAndPortfolio(self._budget, batch) if has_a_descent else self

    def for_a_population_rule(self) -> Algorithm:
        """This without a descent, whose close points a stopping rule would take for convergence."""
        return self

    def maker_of(self, name: str, batch: int) -> Algorithm | None:
        """The algorithm that goes on with a state which another default or a stand-in made."""
        if name == type(self).__name__ and getattr(self, "pop_size", None):
            return self.replace(pop_size=batch)
        return maker(name, batch, self._budget)


class BudgetedDefault(BudgetedAlgorithm, DefaultAlgorithm):
    """A default that its name, its `max_evals` and its `pop_size` determine."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _BUDGETED.setdefault(cls.__name__, cls)


# Named algorithms in that role. They keep their names, by which states know them.


class Surrogate(surrogate.Surrogate, DefaultAlgorithm):
    def with_constraints(self, space: Space) -> Algorithm:
        return self

    def maker_of(self, name: str, batch: int) -> Algorithm | None:
        is_for_a_front = name == AdaptiveSMSEMOA.__name__  # with the sizes of a small budget
        return AdaptiveSMSEMOA.of(batch, batch) if is_for_a_front else super().maker_of(name, batch)


class OnePlusOneES(one_plus_one.OnePlusOneES, DefaultAlgorithm):
    def with_constraints(self, space: Space) -> Algorithm:
        return self


class GA(ga.GA, DefaultAlgorithm):
    pass


class Portfolio(portfolio.Portfolio, DefaultAlgorithm):
    __doc__ = portfolio.Portfolio.__doc__


class Restart(restart.Restart, DefaultAlgorithm):
    pass
