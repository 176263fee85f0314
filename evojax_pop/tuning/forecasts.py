"""What learning curves foretell of their ends, and how far they have proved right."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import loops, sorting
from evojax_pop.kernels.linalg import matmul
from evojax_pop.tuning.trials import Trials

_WINDOW = 8  # the most rounds in which a curve's roughness is measured
_SMOOTH, _ROUGH = 0.7, 1.1  # second differences over first ones; pure noise has 1.7
_AVERAGED = 8  # the most scores of a noisy curve that count as its level
_DOUBTS = 0.5, 2.0  # the standard deviation of a trend's weight, on noisy curves and on smooth ones
_USUAL = 0.7  # a first score that is worse than this share of them has learnt nothing
_JUDGES = 64  # the newest trials whose ends judge the early scores
_PRIOR_TRUST, _LOST_LEADER = 0.5, 0.4  # weights, in trials


def between(noisy: Any, smooth: Any, smoothness: Array) -> Array:
    """A value for noisy curves or for smooth ones, or a blend."""
    return noisy + smoothness * (smooth - noisy)


def newest(flags: Array, count: int) -> Array:
    """The last so many trials that are flagged, and others if those are fewer."""
    return sorting.order([-jnp.arange(1, len(flags) + 1, dtype=jnp.int32) * flags])[:count]


def _quantile(values: Array, share: float) -> Array:
    """Of the finite ones."""
    is_finite = jnp.isfinite(values)
    place = jnp.round(share * jnp.maximum(is_finite.sum() - 1, 0)).astype(jnp.int32)
    return jnp.sort(jnp.where(is_finite, values, jnp.inf))[place]


def _smoothness(trials: Trials) -> Array:
    """From 0 if the later scores of the curves jump about, to 1 if they do not or none can tell."""
    ends = trials.reached[:, None]
    rounds = ends - _WINDOW + jnp.arange(_WINDOW)[None]
    scores = jnp.take_along_axis(trials.curves, jnp.maximum(rounds, 0), axis=1)
    steps = jnp.diff(jnp.where(rounds >= jnp.maximum(ends // 2 - 1, 1), scores, jnp.inf))
    bends = jnp.diff(steps)
    size = lambda rows: abs(rows).mean(axis=1, where=jnp.isfinite(rows))
    ratios, weights = size(bends) / size(steps), jnp.isfinite(bends).sum(axis=1)
    # Long curves count for more, since even a noisy one falls steadily at first.
    weights = jnp.where(jnp.isfinite(ratios), weights * trials.reached, 0)
    roughness = (weights * ratios).sum(where=weights > 0) / jnp.maximum(weights.sum(), 1)
    return jnp.clip((_ROUGH - roughness) / (_ROUGH - _SMOOTH), 0, 1)


def _slope(x: Array, y: Array, counts: Array, doubt: Array) -> Array:
    """That of y on x where they count, drawn toward 0 as far as the fit is poor."""
    counts &= jnp.isfinite(x + y)
    count = jnp.maximum(counts.sum(), 1).astype(x.dtype)
    both = jnp.stack([x, y])
    both = jnp.where(counts[None], both - both.sum(1, where=counts[None])[:, None] / count, 0)
    both /= jnp.maximum(abs(both).max(), 1e-30)
    (xx, xy), (_, yy) = matmul(both, both.T)
    misfit = jnp.maximum(yy - xy**2 / jnp.maximum(xx, 1e-12), 0)
    return xy / (xx + (misfit + yy / count) / jnp.maximum(count - 1, 1) / doubt**2 + 1e-12)


def _own_decay(curves: Array, rung: Array) -> tuple[Array, Array]:
    """The change to come if each curve decays exponentially, and from 0 to 1 the trust in that.

    It is earned by foretelling the last step of the better curves, which noise does not allow.
    """
    stride = jnp.maximum((rung - 1) // 3, 1)
    scores = curves[:, jnp.maximum(rung - 1 - stride * jnp.arange(3, -1, -1), 0)]
    steps = jnp.diff(scores, axis=1)
    ratios = jnp.clip(jnp.nan_to_num(steps[:, 1:] / steps[:, :-1]), 1e-3, 0.999)
    is_good = (scores[:, 3] <= _quantile(scores[:, 3], 0.5)) & jnp.isfinite(steps).all(axis=1)
    miss = abs(steps[:, 2] - ratios[:, 0] * steps[:, 1]).sum(where=is_good)
    trust = 1 - 10 * miss / jnp.maximum(abs(steps[:, 2]).sum(where=is_good), 1e-30)
    ratio, left = ratios[:, 1], (curves.shape[1] - rung).astype(curves.dtype) / stride
    return steps[:, 2] * ratio * (1 - ratio**left) / (1 - ratio), jnp.clip(trust, 0, 1)


def extrapolated(curves: Array, rung: Array, smoothness: Array) -> Array:
    """The last score that each curve suggests by a `rung`. A noisy one tells only its level."""
    now, back = curves[:, rung - 1], jnp.arange(_AVERAGED)
    is_recent = (back == 0) | (back < rung // 4)
    level = curves[:, jnp.maximum(rung - 1 - back, 0)].mean(axis=1, where=is_recent[None])
    decay, trust = _own_decay(curves, rung)
    straight = (now - curves[:, rung - 2]) * jnp.minimum(rung - 2, curves.shape[1] - rung) / 2
    change = jnp.nan_to_num(trust * decay + (1 - trust) * smoothness * straight, False, 0, 0, 0)
    # It takes four scores to see how a curve bends.
    return between(level, now, smoothness) + jnp.where(rung >= 4, change, 0)


def _or_worst(scores: Array) -> Array:
    return jnp.where(jnp.isnan(scores), jnp.inf, scores)


def _projections(curves: Array, rungs: np.ndarray, levels: Array, smoothness: Array) -> Array:
    """From the top down, the trials that went further correct what each rung suggests.

    They tell how ends go with the trends at that rung, and how much its best trials still gain.
    """

    def lower(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
        (above, ends), (level, rung) = carry, row
        guess = extrapolated(curves, rung, smoothness)
        trend = curves[:, rung - 1] - curves[:, jnp.maximum(rung // 2 - 1, 0)]
        weight = _slope(trend, ends - guess, levels > level, between(*_DOUBTS, smoothness))
        straight = (curves.shape[1] - rung) / (rung - rung // 2)
        guess = _or_worst(guess + jnp.clip(weight, -0.5, straight).astype(trend.dtype) * trend)
        best = lambda row: jnp.min(row, where=(levels > level) & (above < jnp.inf), initial=jnp.inf)
        # If the leaders got worse, that is no reason to expect it of the others.
        guess += jnp.minimum(jnp.nan_to_num(best(above) - best(guess), False, 0, 0, 0), 0)
        return (guess, jnp.where(levels == level, guess, ends)), guess

    last, rows = _or_worst(curves[:, -1]), (np.arange(len(rungs) - 1), rungs[:-1])
    return jnp.concatenate([loops.scan(lower, (last, last), rows, reverse=True)[1], last[None]])


class Forecast(NamedTuple):
    """What is known of each trial.

    Attributes:
        levels: The number of the last rung that it has reached or has failed to reach, or -1.
        scores: For each rung, the last score that its curve suggested there; inf if it has none.
        is_lost: Whether it has failed, or has come to do worse than trials that learn nothing.
        smoothness: That of the curves, from 0 to 1.
        untrained: The score of trials that learn nothing.
    """

    levels: Array
    scores: Array
    is_lost: Array
    smoothness: Array
    untrained: Array

    @classmethod
    def of(cls, trials: Trials, rungs: np.ndarray) -> "Forecast":
        """The last of the `rungs` is a whole training."""
        passed = (trials.reached - trials.has_failed)[:, None] >= rungs[None]
        levels = passed.sum(axis=1, dtype=jnp.int32) - 1 + trials.has_failed
        smoothness, first = _smoothness(trials), trials.curves[:, rungs[0] - 1]
        untrained = _quantile(first, _USUAL)
        is_worse = trials.last_scores > jnp.maximum(first, untrained)
        is_lost = trials.has_failed | (is_worse & (levels > 0))
        scores = _projections(trials.curves, rungs, levels, smoothness)
        return cls(levels, scores, is_lost, smoothness, untrained)

    @property
    def is_seen(self) -> Array:
        """For each rung, which trials have got there."""
        return self.levels[None] >= jnp.arange(len(self.scores))[:, None]

    @property
    def latest(self) -> Array:
        """Each trial's score at its own rung."""
        return jnp.take_along_axis(self.scores, jnp.maximum(self.levels, 0)[None], axis=0)[0]

    @property
    def has_ended(self) -> Array:
        """Whether each trial is finished or lost."""
        return self.is_lost | (self.levels == len(self.scores) - 1)

    def trust(self) -> Array:
        """From -1 to 1, whether the trials that led at a middle rung have also ended ahead.

        This is Kendall's tau, but a pair counts by its gap in early rank, since near ties tell
        little. A leader that is lost counts against the early scores by itself.
        """
        level = max(min(2, len(self.scores) - 2), 0)
        early, is_seen = self.scores[level], self.is_seen[level]
        counts = self.has_ended & is_seen & (early < jnp.inf)
        rows = newest(counts, _JUDGES)
        counts, is_lost = counts[rows], self.is_lost[rows]
        ranks = (is_seen[None] & (early[None] < early[rows, None])).sum(axis=1)
        ranks = ranks.astype(early.dtype) / jnp.maximum(is_seen.sum(), 1)
        ends = self.scores[-1, rows]
        gaps = (ranks[:, None] - ranks[None]) * (counts[:, None] & counts[None])
        gaps /= jnp.maximum(counts.sum() - 1, 1)
        agreement = 2 * gaps.sum(where=ends[:, None] > ends[None])
        lost = _LOST_LEADER * (counts & is_lost & (ranks < 0.5)).sum()
        return (agreement + _PRIOR_TRUST - lost) / (abs(gaps).sum() + _PRIOR_TRUST + lost)


_CLEARLY = 6  # times a curve's usual second difference


def is_harmed(curves: Array, trial: Array) -> Array:
    """Whether a finished trial's model is clearly worse than an untrained one.

    No score is taken before the first round. So that round stands in: the trial's own, or the usual
    one among the trials that improve, whichever is the worse.
    """
    first, own = curves[:, 0], curves[trial]
    improves = (curves[:, 1:] < first[:, None]).any(axis=1)
    usual = _quantile(jnp.where(improves, first, jnp.inf), 0.5)
    untrained = jnp.maximum(own[0], jnp.where(usual < jnp.inf, usual, own[0]))
    # Too few scores cannot tell their noise.
    margin = _CLEARLY * _quantile(abs(jnp.diff(own, 2)), 0.5) if len(own) > 4 else abs(untrained)
    return own[-1] > untrained + jnp.maximum(margin, 1e-3 * abs(untrained))
