"""The one description of a problem that the choice of an algorithm goes by."""

import dataclasses
import functools
import math
from typing import Any

from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.parts import Orders, laid_out
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.algorithms.surrogate.surrogate import RANDOM_TRIALS
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.perturbations import is_matrix
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Stacks
from evojax_pop.default.policies.descent_first import wide_batch
from evojax_pop.default.subspace import View, few_valued

# The greatest budgets for which a model's milliseconds for each trial are taken to pay.
_FEW_FOR_REALS, _FEW_FOR_A_MIX, _FEW_FOR_A_FRONT, _FEW_FOR_A_GRID = 250, 1000, 1000, 2000
_FEW_IF_COSTLY = 2000  # here the other methods have caught up with a model
_FEW_COSTLY_BITS = 1000
_LEAST_FOR_A_DESCENT, _LEAST_GRADIENTS = 80, 5  # along constraints, before a model
MOST_SCREENED = 256  # points that a model chooses at once
_MOST_FOR_A_MODEL_ALONE, _MOST_MODELLED, _MOST_SHARES = 30, 50, 500  # variables
_LEAST_ITEMS, _LEAST_DIGITS = 6, 16  # for annealing, beside other variables
MOST_CHEAP_WORK = 1e6  # elements, which take a CPU about half as long as a model's choice
_LARGE_MODEL, _LEAST_TRAINING = 8000, 320  # weights, and evaluations
_ONE_BY_ONE = 150  # evaluations for each variable, up to which a batch of one is worth its steps
_LONG = 2500  # and from which a large population of differential evolution can converge
# The least budget for a front's population and batch. There are few, so few budgets compile anew.
_FRONT_SIZES = ((60_000, 200, 50), (8_000, 100, 25), (1_500, 40, 10), (0, 20, 5))
_MOST_ON_A_FRONT = 250
_USUAL_ROUNDS, _LEAST_ROUNDS = 300, 4  # for points that go in parallel


def default_budget(space: Space, parallel: int | None = None, is_for_a_front: bool = False) -> int:
    """The evaluations of a run that has no limit."""
    most = 100_000 if is_for_a_front else 1_000_000
    return max(min(10_000 * space.size, most), _USUAL_ROUNDS * (parallel or 1))


@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a problem before its first evaluation.

    Attributes:
        budget: The evaluations.
        parallel: How many points cost no more than one, as far as the budget lets them be used.
        counts_steps: A limit or a stopping rule counts steps, and expects a population in each.
        reads_population: A stopping rule judges by how close the points or their values lie.
        expects_steady_gains: The run may end at any time, such as when it has set no new record.
        is_cheap: The objective and the constraints take far less time than a model of them.
        is_costly: They are known not to.
    """

    space: Space
    budget: int
    parallel: int = 1
    is_noisy: bool = False
    has_several_objectives: bool = False
    has_constraints: bool = False
    has_equalities: bool = False
    counts_steps: bool = False
    reads_population: bool = False
    expects_steady_gains: bool = False
    is_cheap: bool = False
    is_costly: bool = False

    @classmethod
    def of(cls, space: Space, max_evals: Any, parallel: int, **flags: Any) -> "Traits":
        """The traits for a user's arguments."""
        usual = default_budget(space, parallel, flags.get("has_several_objectives", False))
        budget = int(min(max_evals or usual, 2**62))
        return cls(space, budget, max(min(parallel, budget // _LEAST_ROUNDS), 1), **flags)

    @staticmethod
    def of_constraints(constraints: Constraints | None) -> dict[str, bool]:
        """The traits that they determine."""
        has_equalities = constraints is not None and constraints.equality is not None
        return {"has_constraints": constraints is not None, "has_equalities": has_equalities}

    # The space.

    @property
    def _items(self) -> int:
        return sum(part.width for part, _ in laid_out(self.space) if isinstance(part, Orders))

    @property
    def is_mostly_an_order(self) -> bool:
        """Whether at least half of its variables are the items of permutations."""
        return self._items >= _LEAST_ITEMS and 2 * self._items >= self._coding.width

    @property
    def suits_annealing(self) -> bool:
        """Whether it has an order or many variables with few values, and not far more others."""
        if self.expects_steady_gains or self.is_noisy or self.has_several_objectives:
            return False
        items, digits = self._items, sum(few_valued(part) for part, _ in laid_out(self.space))
        is_many = items >= _LEAST_ITEMS or digits >= _LEAST_DIGITS
        return self.space.is_bits_or_order or (
            is_many and 5 * (items + digits) >= self._coding.width
        )

    @property
    def needs_a_partner(self) -> bool:
        """Whether annealing does: for reals or integers, or on bits with constraints."""
        view = View(self.space)
        return self.has_constraints if view.is_bits else view.size > 0

    @functools.cached_property
    def _coding(self) -> Coding:
        return Coding(self.space)

    @property
    def points(self) -> float:
        """How many points the space has; infinitely many with a real variable."""
        return self._coding.count

    @property
    def is_high_dimensional(self) -> bool:
        """Whether a full covariance is too large to keep, or to learn within the budget."""
        size = self.space.size
        return size > 500 or (size > 100 and self.budget < 20 * size**2)

    @property
    def has_too_many_for_noise(self) -> bool:
        """The same for noisy values, from which a covariance is learnt more slowly."""
        size = self.space.size
        return size > 500 or (size > 30 and self.budget < 50 * size**2)

    @property
    def is_a_large_model(self) -> bool:
        """Whether it is several free leaves, mostly matrices, with a budget to train them."""
        size = self.space.size
        if size < _LARGE_MODEL or self.budget < _LEAST_TRAINING or self.space.leaf_scales is None:
            return False
        shapes = [leaf.shape for leaf in Stacks(self.space, ()).shapes]
        return len(shapes) > 1 and 2 * sum(map(math.prod, filter(is_matrix, shapes))) > size

    @property
    def has_many_variables(self) -> bool:
        """`is_high_dimensional`, but for some hundred shares, which are never independent."""
        has_shares = self.space.is_redundant and self.space.size <= _MOST_SHARES
        return self.is_high_dimensional and not has_shares

    # The budget.

    @property
    def suits_a_model(self) -> bool:
        """Whether a Gaussian process could choose the trials, if they are few."""
        # No model would ever hit the thin band of an equality, which takes a descent.
        can_descend = (
            not (self.is_noisy or self.has_several_objectives) and self.space.is_real.any()
        )
        if self.counts_steps or (self.has_equalities and can_descend):
            return False
        return self._coding.width <= _MOST_MODELLED

    @property
    def has_few_points(self) -> bool:
        """Whether a model could try them all, and would then know the answer."""
        return not self.is_noisy and self.points <= _FEW_FOR_A_GRID

    @property
    def _is_plain(self) -> bool:
        return self.space.is_continuous and not self.has_several_objectives

    @property
    def has_few_evaluations(self) -> bool:
        """Whether a model's time for each trial pays."""
        is_costly = self.is_costly and not self.is_noisy
        if self._is_plain:  # among fewer, the model would never get to choose
            return RANDOM_TRIALS < self.budget <= _FEW_FOR_REALS and not self.is_cheap
        if self.space.is_continuous:
            most = _FEW_IF_COSTLY if is_costly else _FEW_FOR_A_FRONT
            return RANDOM_TRIALS < self.budget <= most
        if self.space.is_bits_or_order:
            is_longer = is_costly and not self._items
            return self.budget <= (_FEW_COSTLY_BITS if is_longer else _FEW_FOR_REALS)
        if is_costly:
            return self.budget <= _FEW_IF_COSTLY
        return self.budget <= (_FEW_FOR_A_GRID if self._coding.is_discrete else _FEW_FOR_A_MIX)

    @property
    def affords_a_descent_too(self) -> bool:
        """Whether costly reals have the budget for a descent, but not so much that a model lags."""
        least = _FEW_FOR_REALS + 1
        if self.space.size > _MOST_FOR_A_MODEL_ALONE and self.parallel == 1:
            least = min(3 * (self.space.size + 1), least)
        if self.has_constraints and self.parallel == 1:  # which a model only nears
            gradients = _LEAST_GRADIENTS * (self.space.size + 1)
            least = min(max(_LEAST_FOR_A_DESCENT, gradients), _FEW_FOR_REALS + 1)
        is_due = self._is_plain and self.is_costly and self.parallel <= MOST_SCREENED
        is_due &= not (self.is_noisy or self.reads_population)
        return is_due and least <= self.budget <= _FEW_IF_COSTLY

    @property
    def depends_on_the_cost(self) -> bool:
        """Whether `is_cheap` or `is_costly` may decide between a model and a plain search."""
        return self.budget <= _FEW_IF_COSTLY and self.suits_a_model

    @property
    def has_a_handful(self) -> bool:
        """Whether the budget is below three generations of CMA-ES."""
        return self.budget < 3 * default_pop_size(self.space.size)

    @property
    def affords_a_gradient(self) -> bool:
        """Whether cheap reals have the budget for a descent's first step."""
        return self._is_plain and self.is_cheap and self.budget >= self.space.size + 4

    @property
    def is_long(self) -> bool:
        """Whether a large population of differential evolution could converge."""
        return self.budget >= _LONG * self.space.size

    # The batch.

    @property
    def descent_batch(self) -> int:
        """That of a descent and of the search that follows it."""
        if self.has_many_variables or not self.space.is_continuous:
            return default_pop_size(self.space.size)
        is_one_by_one = not self.counts_steps and self.budget <= _ONE_BY_ONE * self.space.size
        return 1 if is_one_by_one else wide_batch(self.space.size)

    @property
    def front_sizes(self) -> tuple[int, int]:
        """The batch and the population for several objectives."""
        members, batch = next(sizes for least, *sizes in _FRONT_SIZES if self.budget >= least)
        batch = self.parallel if self.parallel > 1 else min(batch, self.budget)
        return batch, max(members, min(batch, _MOST_ON_A_FRONT))

    @property
    def population(self) -> int:
        """The population that suits the problem if points are evaluated one after another."""
        if self.space.is_bits_or_order:
            return min(max(round(math.sqrt(self.budget) / 2), 2), 256)
        if self.has_a_handful:
            return 1
        usual = default_pop_size(self.space.size)
        if not self.is_noisy:
            return usual
        if self.has_too_many_for_noise:
            return max(usual, min(self.budget // 1000, 256)) // 2 * 2
        return max(usual, min(self.budget // 50, 2 * usual), min(self.budget // 150, 32 * usual))

    @property
    def annealed_at_once(self) -> int:
        """The batch of annealing. A small one saves evaluations, and a large one time."""
        if self.is_wide:
            return self.parallel
        if self.counts_steps:
            return self.population
        return min(max(round(math.sqrt(self.budget) / 20), 2), 64, self.budget)

    @property
    def population_in_whole_rounds(self) -> int:
        """`population`, rounded up to a multiple of `parallel`."""
        return self.in_whole_rounds(self.population)

    def in_whole_rounds(self, count: int) -> int:
        """`count`, rounded up to a multiple of `parallel`."""
        return -(-count // self.parallel) * self.parallel

    @property
    def is_wide(self) -> bool:
        """Whether a step should have `parallel` points. One that counts needs a population."""
        needs_a_population = self.counts_steps or self.reads_population
        return self.parallel > 1 and (self.parallel >= self.population or not needs_a_population)
