"""What a study found, and which of its differences are significant."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from evojax_pop.support import printing

_MOST_FOR_EXACT = 50  # in each sample; above it the normal approximation is close, but for ties
_MOST_SPLITS = 20_000  # which are all the splits of eight and eight, and else so many random ones


def mean_ranks(*keys: np.ndarray) -> np.ndarray:
    """From 1 for the least, by the first key and then by the others. Equals share their mean."""
    rows = np.stack([np.unique(key, return_inverse=True)[1].ravel() for key in keys], axis=1)
    _, groups, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[groups.ravel()].reshape(keys[0].shape)


def mann_whitney(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided p-value of the U test.

    The normal approximation is far too low where most runs tie, so ties get a permutation test.
    """
    from scipy import stats  # slow to import

    pooled = mean_ranks(np.concatenate([first, second]))
    samples, count = (pooled[: len(first)], pooled[len(first) :]), len(np.unique(pooled))
    if count == 1:
        return 1.0
    is_exact = count == len(pooled) and max(map(len, samples)) <= _MOST_FOR_EXACT
    usual = float(stats.mannwhitneyu(*samples, method="exact" if is_exact else "asymptotic").pvalue)
    if count == len(pooled):
        return usual
    rank_sum = lambda ranks, _, axis: ranks.sum(axis=axis)
    test = stats.permutation_test(samples, rank_sum, n_resamples=_MOST_SPLITS, batch=2000, rng=0)
    is_unresolved = len(test.null_distribution) == _MOST_SPLITS and test.pvalue < 3 / _MOST_SPLITS
    return min(usual, float(test.pvalue)) if is_unresolved else float(test.pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted, so that a level bounds the chance of any false finding among them all."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]


_LEVEL = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The results of `compare`. Arrays of runs have axes for problems, algorithms and seeds.

    Attributes:
        problems: The names of the problems.
        algorithms: The names of the algorithms.
        seeds: The seeds.
        fun: Each run's final value; with noise, its mean on fresh draws.
        violation: Each run's violation.
        nfev: Each run's evaluations.
        runtime: Each run's evaluations until it reached the target; infinite if it did not.
        optimum: Each problem's best value, or NaN.
        precision: How far from that its target lies.
        maximized: For each problem, whether higher values are better.
        stderr: The standard error of each `fun`; NaN without noise.
    """

    problems: list[str]
    algorithms: list[str]
    seeds: list[int]
    fun: np.ndarray
    violation: np.ndarray
    nfev: np.ndarray
    runtime: np.ndarray
    optimum: np.ndarray
    precision: np.ndarray
    maximized: np.ndarray
    _hits: np.ndarray  # the runtimes for COCO's targets, on a last axis
    _curves: np.ndarray  # see `Outcomes`
    _budgets: np.ndarray
    _sizes: np.ndarray
    _is_noisy: np.ndarray
    stderr: Any = math.nan

    def _values(self, problem: int) -> np.ndarray:
        """To minimize, and infinite for a run with no feasible answer."""
        values = -self.fun[problem] if self.maximized[problem] else self.fun[problem]
        return np.where((self.violation[problem] == 0) & ~np.isnan(values), values, np.inf)

    def _reported(self, problem: int) -> np.ndarray:
        """`_values`. A noisy one is no nearer to the optimum than its error lets anyone tell."""
        values, least = self._values(problem), self.optimum[problem]
        if not self._is_noisy[problem] or np.isnan(least):
            return values
        least = -least if self.maximized[problem] else least
        stderr = np.broadcast_to(self.stderr, self.fun.shape)[problem]
        return least + np.fmax(np.abs(values - least), stderr)

    def _ranks(self, problem: int) -> np.ndarray:
        """Of all its runs: by runtime where they reached the target, and else by their answers."""
        runtime, values = self.runtime[problem], self._values(problem)
        if self._is_noisy[problem]:  # all runs go on to the end, and are judged only there
            return mean_ranks(self.violation[problem], values)
        values = np.where(runtime < np.inf, 0, values)
        return mean_ranks(runtime, self.violation[problem], values)

    def table(self) -> list[dict[str, Any]]:
        """A row for each problem and algorithm; `pandas.DataFrame` takes the list.

        A row has the "median", "q25" and "q75" of the final values, where a run with no feasible
        answer counts as infinitely bad; the share that is "feasible"; and the mean "nfev". If the
        optimum is known, "error" is the median's distance from it, "success" the share of the runs
        that reached the target, and "ert" the expected evaluations to reach it, with restarts
        after each failure. Otherwise these three are NaN. With noise, a run's distance from the
        optimum counts as at least its standard error.
        """
        rows = []
        for p, a in np.ndindex(self.fun.shape[:2]):
            sign, values = -1 if self.maximized[p] else 1, self._reported(p)[a]
            quartiles = (float(_quantile(values, q)) for q in (0.5, 0.25, 0.75))
            median, *others = (sign * each for each in quartiles)
            reached = int(np.isfinite(self.runtime[p, a]).sum())
            spent = float(np.minimum(self.runtime[p, a], self.nfev[p, a]).sum())
            known = {
                "error": sign * (median - float(self.optimum[p])),
                "success": reached / len(values),
                "ert": spent / reached if reached else np.inf,
            }
            rows.append(
                {"problem": self.problems[p], "algorithm": self.algorithms[a], "median": median}
                | dict(zip(("q25", "q75"), sorted(others), strict=True))
                | (dict.fromkeys(known, np.nan) if np.isnan(self.optimum[p]) else known)
                | {"feasible": float(np.mean(self.violation[p, a] == 0))}
                | {"nfev": float(self.nfev[p, a].mean())}
            )
        return rows

    def _mean_ranks(self) -> np.ndarray:
        """From 1 for an algorithm whose every run beats all those of the others."""
        means = np.mean([self._ranks(p).mean(axis=1) for p in range(len(self.problems))], axis=0)
        return (means - 0.5) / len(self.seeds) + 0.5

    @property
    def ranking(self) -> list[str]:
        """The names of the algorithms, best first, by the mean rank of their runs."""
        return [self.algorithms[index] for index in np.argsort(self._mean_ranks(), kind="stable")]

    def differences(self) -> list[dict[str, Any]]:
        """A row for each problem and each pair of algorithms.

        It names the "better" and the "worse", and has the two-sided "p" of the Mann-Whitney U
        test. "adjusted_p" is that after Holm's correction for all rows, and is "significant" below
        0.05.
        """
        rows = []
        for index, problem in enumerate(self.problems):
            ranks = self._ranks(index)
            order = np.argsort(ranks.mean(axis=1), kind="stable")
            for pair in itertools.combinations(order, 2):
                pooled = mean_ranks(ranks[list(pair)]).sum(axis=1)
                better, worse = pair if pooled[0] <= pooled[1] else pair[::-1]
                names = {"better": self.algorithms[better], "worse": self.algorithms[worse]}
                p = float(mann_whitney(ranks[better], ranks[worse]))
                rows.append({"problem": problem} | names | {"p": p})
        adjusted = holm(np.array([row["p"] for row in rows])).tolist()
        pairs = zip(rows, adjusted, strict=True)
        return [row | {"adjusted_p": p, "significant": p < _LEVEL} for row, p in pairs]

    def _shown_rows(self, findings: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Values count from the optimum where that is known, or their digits would be lost."""
        rows = []
        for (p, _), row in zip(np.ndindex(self.fun.shape[:2]), self.table(), strict=True):
            is_known, sign = not np.isnan(self.optimum[p]), -1 if self.maximized[p] else 1
            gap = lambda value, p=p, sign=sign: sign * (value - float(self.optimum[p]))
            values = [(gap if is_known else float)(row[name]) for name in ("median", "q25", "q75")]
            shown = {name: row[name] for name in ("problem", "algorithm")}
            shown |= dict(
                zip(("median", "q25", "q75"), (values[0], *sorted(values[1:])), strict=True)
            )
            if np.isfinite(self.optimum).any():
                of_target = {"target": float(self.precision[p]), "success": f"{row['success']:.0%}"}
                of_target["ert"] = f"{row['ert']:,.0f}"
                shown |= of_target if is_known else dict.fromkeys(of_target, "")
            if self.violation.any():
                shown["feasible"] = f"{row['feasible']:.0%}"
            names = row["problem"], row["algorithm"]
            beaten = (
                finding["worse"]
                for finding in findings
                if (finding["problem"], finding["better"]) == names
            )
            rows.append(shown | ({"beats": ", ".join(map(str, beaten))} if findings else {}))
        return rows

    def __repr__(self) -> str:
        tests = self.differences()
        findings = [row for row in tests if row["significant"]]
        lines = [printing.table(self._shown_rows(findings)), ""]
        if np.isfinite(self.optimum).any():
            lines.append("Where there is a target, values are distances from the optimum.")
        ranks = zip(self.ranking, np.sort(self._mean_ranks()), strict=True)
        lines.append(
            "By mean rank: " + ", ".join(f"{name} {rank:.2f}" for name, rank in ranks) + "."
        )
        if tests:
            verdict = f"{len(findings)} of {len(tests)} differences are significant, under 'beats'"
            lines.append(
                f"{verdict if findings else 'No difference is significant'} (Mann-Whitney U on "
                f"{len(self.seeds)} seeds, with Holm's correction, at {_LEVEL:.0%})."
            )
            count = len(self.seeds)
            if not findings and 2 * len(tests) / math.comb(2 * count, count) >= _LEVEL:
                lines.append("So few seeds cannot show one, however large it is. Run more.")
        return "\n".join(lines)


def _quantile(values: np.ndarray, share: float) -> Any:
    """As NumPy interpolates, but infinite beside an infinite value, where that gives NaN."""
    low, high = (np.quantile(values, share, method=method) for method in ("lower", "higher"))
    weight = share * (len(values) - 1) % 1
    return low + weight * (high - low) if np.isfinite([low, high]).all() else high
