"""Between Optuna's distributions and the surrogate's variables."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from evojax_pop.algorithms.surrogate.coding import Variables

_MOST_LEVELS = 2**16  # a finer grid is searched as a real variable, and rounded here
_RECENT = 10  # trials whose ranges a parameter's range covers


class Column:
    """One parameter. Its number is the count of its value if it is discrete, and else in [0, 1]."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.is_unordered = isinstance(distribution, CategoricalDistribution)
        self.levels = math.inf
        if self.is_unordered:
            self.levels = len(distribution.choices)
        elif distribution.step is not None and self._last_step < _MOST_LEVELS:
            self.levels = self._last_step + 1
        self.is_log = not self.is_unordered and distribution.log

    @property
    def _last_step(self) -> int:
        return round((self.distribution.high - self.distribution.low) / self.distribution.step)

    def _ends(self) -> tuple[float, float]:
        low, high = self.distribution.low, self.distribution.high
        return (math.log(low), math.log(high)) if self.is_log else (low, high)

    def number(self, value: Any) -> float:
        """The number of a value; NaN if the distribution does not have it."""
        distribution = self.distribution
        if self.is_unordered:
            try:
                return distribution.to_internal_repr(value)
            except ValueError:
                return math.nan
        if not distribution.low <= value <= distribution.high:
            return math.nan
        if self.levels < math.inf:
            return round((value - distribution.low) / distribution.step)
        low, high = self._ends()
        return ((math.log(value) if self.is_log else value) - low) / ((high - low) or 1)

    def value(self, number: float) -> Any:
        """The number's value: inside and on the grid, or Optuna would silently redraw it."""
        distribution = self.distribution
        if self.is_unordered:
            return distribution.choices[int(number)]
        if self.levels < math.inf:
            return self.nearest(distribution.low + int(number) * distribution.step)
        low, high = self._ends()
        value = (1 - float(number)) * low + float(number) * high
        return self.nearest(math.exp(value) if self.is_log else value)

    def nearest(self, value: Any) -> Any:
        """The nearest value of a numeric distribution."""
        distribution = self.distribution
        if distribution.step is not None:
            steps = min(
                max(round((value - distribution.low) / distribution.step), 0), self._last_step
            )
            value = distribution.low + steps * distribution.step
        value = min(max(value, distribution.low), distribution.high)
        return int(value) if isinstance(distribution, IntDistribution) else float(value)

    def random(self, rng: np.random.Generator) -> Any:
        """A value from the distribution."""
        if self.levels == math.inf:
            return self.value(rng.random())
        if not self.is_log:
            return self.value(int(rng.integers(int(self.levels))))
        edges = np.log([self.distribution.low - 0.5, self.distribution.high + 0.5])
        return self.nearest(math.exp(rng.uniform(*edges)))


def variables_of(columns: Sequence[Column], width: int) -> Variables:
    """The columns as `width` variables; those that are spare are pinned."""

    def field(values: Any, spare: Any, dtype: DTypeLike = np.float32) -> Any:
        return np.array([*values, *[spare] * (width - len(columns))], dtype)

    starts = (c.distribution.low if c.is_log and c.levels < math.inf else 0 for c in columns)
    return Variables(
        levels=field((column.levels for column in columns), 1),
        is_unordered=field((column.is_unordered for column in columns), False, bool),
        log_start=field(starts, 0),
        lower=field([0] * len(columns), 0),
        upper=field([1] * len(columns), 1),
    )


def search_space(trials: Sequence[FrozenTrial], options: dict[str, Any]) -> dict[str, Any]:
    """Every parameter that any trial had, with a range that covers those of its latest trials.

    The `options` that the objective has asked for go before those of the trials.
    """
    recent: dict[str, list[Any]] = {}
    for trial in reversed(trials):
        for name, distribution in list(trial.distributions.items()):
            if len(seen := recent.setdefault(name, [])) < _RECENT:
                seen.append(distribution)
    covering = {name: options.get(name) or _covering(recent[name]) for name in sorted(recent)}
    return {name: each for name, each in covering.items() if not each.single()}


def _covering(distributions: list[Any]) -> Any:
    latest = distributions[0]
    alike = [each for each in distributions if type(each) is type(latest) and each != latest]
    if not alike or isinstance(latest, CategoricalDistribution):
        return latest
    alike = [latest, *(each for each in alike if each.log == latest.log)]
    low, high = min(each.low for each in alike), max(each.high for each in alike)
    if latest.step is not None:  # on the grid of the latest
        low = latest.low - (latest.low - low) // latest.step * latest.step
        high = latest.high + (high - latest.high) // latest.step * latest.step
    with warnings.catch_warnings(action="ignore"):  # of rounding in a range that we made
        return type(latest)(low, high, log=latest.log, step=latest.step)


def governors(numbers: np.ndarray) -> np.ndarray:
    """For each column, the one whose value decides whether trials have it; else itself.

    `numbers` has a row for each trial, with NaN for the parameters that the trial lacks.
    """
    is_present, found = ~np.isnan(numbers), np.arange(numbers.shape[1])
    for column in np.flatnonzero(is_present.any(axis=0) & ~is_present.all(axis=0)):
        fewest = math.inf
        for other in np.flatnonzero(is_present[is_present[:, column]].all(axis=0)):
            values = np.nan_to_num(numbers[:, other], nan=-1)
            order = np.lexsort((is_present[:, column], values))
            switches = np.diff(is_present[order, column])
            is_decisive = not (switches & (np.diff(values[order]) == 0)).any()
            # A parameter of the same branch fits too, but says nothing of new settings.
            is_upstream = (is_present[:, other] & ~is_present[:, column]).any()
            cost = switches.sum() + len(np.unique(values)) / len(values)
            if is_decisive and is_upstream and cost < fewest:
                found[column], fewest = other, cost
    return found
