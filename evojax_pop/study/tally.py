"""What is kept of runs while their values stream past: the same few numbers for any budget."""

from typing import Any, NamedTuple

import numpy as np

TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # COCO's distances from the optimum
_MARKS = 120
_PROOF = 3  # standard errors by which a noisy answer must be within a target


def marks(budget: int) -> np.ndarray:
    """The evaluations at which a run's course is kept: spaced by ratio, and also evenly."""
    spaced = np.geomspace(1, budget, _MARKS - 40), np.linspace(1, budget, 40)
    return np.sort(np.concatenate(spaced)).round().astype(np.int64)


class Outcomes(NamedTuple):
    """A row for each run. Values are ones to minimize."""

    value: Any
    violation: Any
    nfev: Any
    hits: Any  # the evaluations until each level was first reached, or infinity
    curve: Any  # at the marks: the best feasible value, or with noise the mean since the last
    stderr: Any  # of the value; NaN for an exact one


class Tally:
    """Of several runs. Draws of a noisy objective prove nothing, so only its answer can hit."""

    def __init__(
        self, runs: int, budget: int, least: float, precision: float, is_noisy: bool
    ) -> None:
        """The levels are COCO's targets and then its own. None is reached without an optimum."""
        self.levels = levels = np.nan_to_num(least + np.append(TARGETS, precision), nan=-np.inf)
        self.least, self.marks, self.is_noisy = least, marks(budget), is_noisy
        self.spent = np.zeros(runs, np.int64)
        self._hits = np.full((runs, len(levels)), np.inf)
        self._least = np.full((runs, _MARKS), np.inf)
        self._sums, self._counts = np.zeros((2, runs, _MARKS))

    def add(self, run: int, values: np.ndarray, violation: np.ndarray | None) -> None:
        """Take a run's next evaluations."""
        counts = ~np.isnan(values) & (True if violation is None else violation == 0)
        values, first = np.where(counts, values, np.inf).astype(float), self.spent[run]
        self.spent[run] += len(values)
        if not len(values):
            return
        if self.is_noisy:
            places = np.flatnonzero(np.isfinite(values))
            bins = self.marks.searchsorted(first + places + 1)
            self._sums[run] += np.bincount(bins, values[places], _MARKS)
            self._counts[run] += np.bincount(bins, minlength=_MARKS)
            return
        best = np.minimum.accumulate(values)
        places = (-best).searchsorted(-self.levels)
        hits = np.where(places < len(best), first + places + 1, np.inf)
        self._hits[run] = np.minimum(self._hits[run], hits)
        so_far = best[np.clip(self.marks - first - 1, 0, len(best) - 1)]
        self._least[run] = np.minimum(
            self._least[run], np.where(self.marks > first, so_far, np.inf)
        )

    def outcomes(self, value: Any, violation: Any, nfev: Any, stderr: Any = np.nan) -> Outcomes:
        """With the runs' answers."""
        value, violation, nfev = np.array(value, float), np.array(violation, float), np.array(nfev)
        hits, curve, stderr = self._hits, self._least, np.broadcast_to(stderr, value.shape)
        if self.is_noisy:
            # No true mean lies beyond the optimum, so a value there is only a sign of its error.
            bound = np.maximum(value, self.least) + _PROOF * stderr
            is_hit = (bound[:, None] <= self.levels) & (violation[:, None] == 0)
            hits = np.where(is_hit, nfev[:, None], np.inf)
            curve = self._sums / np.where(self._counts > 0, self._counts, np.nan)
        return Outcomes(value, violation, nfev.astype(np.int64), hits, curve, stderr.astype(float))
