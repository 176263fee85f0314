"""A Gaussian process over the settings and the rung, which proposes and judges trials."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.surrogate import screening, tried
from evojax_pop.algorithms.surrogate.coding import MODEL_DTYPE, Coding, Variables
from evojax_pop.algorithms.surrogate.model import Model
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.tried import Tried
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import random
from evojax_pop.kernels.linalg import matmul
from evojax_pop.tuning.forecasts import Forecast, newest

_MEMORY, _NEWEST = 96, 12  # scores that the process sees, and the trials whose scores always stay
_STEPS = 2  # of learning the lengths, in each fit
_REACH = 0.42  # how far a sixth of a training lies from a whole one, before that is learnt
_HAND = 4  # random settings, of which an exploring trial takes the most promising
_DANGER = 0.25  # how far a lost trial warns: the root mean square of the gaps
_FAR = 1e3  # beyond any promise that matters


def _with_a_rung(variables: Variables, levels: int) -> Variables:
    """With one more variable, which the process heeds if it has several `levels`."""
    longer = lambda array, last: jnp.append(
        array, jnp.full((*array.shape[:-1], 1), last, array.dtype), -1
    )
    rung = Variables(levels, False, None, 0, 1, None, variables.has_reals)  # type: ignore[arg-type]
    if variables.log_start is not None:
        rung = rung.replace(log_start=0)
    if variables.conditions is not None:
        rung = rung.replace(conditions=(0, -1))
    return jax.tree.map(longer, variables, rung)


def _at(settings: Array, heights: Array) -> Array:
    """The settings with a last column for the rung."""
    return jnp.column_stack([settings, jnp.broadcast_to(heights, len(settings))])


def _evidence(forecast: Forecast, only_ends: Array) -> tuple[Array, Array]:
    """The score of each trial at each rung, and which of them the process should see.

    The score with which a trial was lost on the way is left to `Hazards`, unless all ends are such.
    A smooth process would take that cliff for a slope, and keep far away from it.
    """
    scores, level = forecast.scores, jnp.arange(len(forecast.scores))[:, None]
    is_end = level == len(scores) - 1
    # The first rung of smooth curves shows no trend yet, and would only blur the second.
    first = jnp.where(only_ends, len(scores) - 1, (forecast.smoothness > 0.5) * (len(scores) > 2))
    is_cliff = forecast.is_lost[None] & (level == forecast.levels[None]) & (level > 0)
    is_cliff &= ~is_end | (scores == jnp.inf) | (forecast.has_ended & ~forecast.is_lost).any()
    is_seen = forecast.is_seen & (level >= first) & ~is_cliff
    is_seen |= (level == first) & (forecast.is_lost & (forecast.levels == 0))[None]
    # A diverged score would set the scale, and make all else look alike.
    finite = jnp.where(forecast.is_seen & (scores < jnp.inf), scores, jnp.nan)
    poor = jnp.maximum(forecast.untrained, jnp.nanmedian(finite))
    span = poor - jnp.nanmin(finite)
    squashed = poor + span * (1 - 1 / (1 + (scores - poor) / span))
    return jnp.where((finite > poor) & (span > 0), squashed, scores), is_seen


class Hazards(NamedTuple):
    """The newest trials that were lost, and those that have got as far unharmed."""

    settings: Array
    is_lost: Array
    is_safe: Array

    @classmethod
    def of(cls, settings: Array, reached: Array, forecast: Forecast) -> "Hazards":
        """From the settings of all trials, and the rounds that they have behind them."""
        is_lost = forecast.is_lost
        is_safe = ~forecast.is_lost & (reached >= jnp.max(reached, where=is_lost, initial=1))
        rows = newest(is_lost | is_safe, _MEMORY)
        return cls(settings[rows], is_lost[rows], is_safe[rows])

    def threaten(self, variables: Variables, settings: Array) -> Array:
        """Whether a lost trial is near each setting, and nearer than any safe one.

        A search that is drawn toward a cliff therefore halves its distance with each trial.
        """
        gaps = squared_distances(variables, settings, self.settings)
        nearest = lambda flags: jnp.min(gaps, axis=1, where=flags[None], initial=_DANGER**2)
        return nearest(self.is_lost) < nearest(self.is_safe)


class Advisor(NamedTuple):
    """The length that the process learns for the rung says how much short trainings tell it.

    Attributes:
        heights: Where each rung lies.
        top: The highest at which there is a score.
        trials: Those that the process has seen.
        values: Their scores.
    """

    model: Model
    heights: Array
    top: Array
    trials: Array
    values: Array

    @classmethod
    def fitted(
        cls,
        variables: Variables,
        settings: Array,
        forecast: Forecast,
        rungs: np.ndarray,
        shapes: Shape,
        only_ends: Array,
    ) -> tuple["Advisor", Shape]:
        """The advisor and its new `shapes`. It may be told to heed no unfinished trial."""
        values, is_seen = (own.ravel() for own in _evidence(forecast, only_ends))
        level, trial = jnp.divmod(jnp.arange(len(values)), len(settings))
        # Of too many, the newest stay, where the last hopes have failed; and else the best.
        is_old = trial < (forecast.levels >= 0).sum() - _NEWEST
        priority = jnp.where(is_seen, is_old, 2).astype(values.dtype)
        rows = Fitness(values, priority).order()[:_MEMORY]
        is_seen, values = is_seen[rows], jnp.where(is_seen, values, jnp.inf)[rows]

        # The prior's lengths grow with the root of the number of variables.
        reach = _REACH * math.sqrt(len(variables.levels) + 1) / math.log(6)
        heights = jnp.asarray(reach * np.log(rungs / rungs[0]), settings.dtype)
        own_heights = heights[level[rows]]
        seen = _at(settings[trial[rows]], own_heights), Fitness(values), is_seen
        model, shapes = Model.fit(_with_a_rung(variables, 2), *seen, shapes, _STEPS)

        is_known = values < jnp.inf
        top = jnp.max(own_heights, where=is_known, initial=0)
        process = jax.tree.map(lambda leaf: leaf[0], model.processes)
        smoothed = process.values - process.noise * matmul(process.residuals, process.whitener)
        least = jnp.min(smoothed, where=is_known & (own_heights == top), initial=smoothed.max())
        # Offspring leave a variable of one level alone.
        model = model._replace(variables=_with_a_rung(variables, 1), best=least[None])
        return cls(model, heights, top, trial[rows], values), shapes

    def hopes(self, settings: Array, levels: Array, scores: Array) -> Array:
        """An optimistic end for paused trials: their scores, and the change that is expected."""
        process = jax.tree.map(lambda leaf: leaf[0], self.model.processes)
        is_known = self.values < jnp.inf
        is_better = is_known[None] & (self.values[None] <= scores[:, None])
        least = jnp.min(process.values, where=is_known, initial=0)
        own = jnp.where(is_better, process.values[None], least).max(axis=1)
        both = jnp.concatenate([_at(settings, self.top), _at(settings, self.heights[levels])])
        belief = self.model.belief(both)
        (end, now), doubt = belief.mean.reshape(2, -1), belief.variance[0, : len(settings)]
        return own + end - now - jnp.sqrt(doubt * process.signal)

    def proposed(
        self,
        key: Array,
        coding: Coding,
        known: Tried,
        drawn: Array,
        ways: Any,
        radius: Array,
        hazards: Hazards,
    ) -> tuple[Array, Array]:
        """A setting for each of those `drawn` beforehand, and whether it is new.

        Of the two `ways`, one flags the turns that keep theirs if it is new, and one those that
        explore. The others have the greatest expected improvement away from `hazards`, and beyond
        the squared `radius` of all trials.
        """
        variables, count, (keeps, explores) = coding.variables, len(drawn), ways
        breeding_key, random_key = random.split(key)

        def judge(rows: Array) -> tuple[Array, Array]:
            settled = coding.settled(rows[:, :-1])
            return _at(settled, self.top), ~known.has(tried.places(variables, settled))

        randoms = screening.random_settings(random_key, variables, _HAND * count + 28)
        given = _at(jnp.concatenate([drawn, randoms, known.missing(variables, count)]), self.top)
        size = max(screening.pool_size(count), len(given))
        pool = screening.bred(breeding_key, self.model, given, size, judge)
        settings, rows = pool.settings[:, :-1], jnp.arange(len(pool.settings))
        gaps = squared_distances(variables, settings, self.model.settings[:, :-1])
        is_near = ((gaps < radius) & self.model.processes.is_used[:1]).any(axis=1)

        is_risky = hazards.threaten(variables, settings)

        def preference(turn: Array, promise: Any) -> Array:
            is_in_hand = explores[turn] & ((rows - count) // _HAND == turn)
            bias = 7 * (keeps[turn] & (rows == turn)) + 2 * is_in_hand - is_near - 3 * is_risky
            return jnp.clip(promise, -_FAR, _FAR) + 3 * _FAR * bias

        names = tried.places(variables, settings)
        picks = screening.picked(self.model, pool, names, count, preference)
        return settings[picks], pool.is_new[picks] & tried.are_first(names[picks])


def squared_distances(variables: Variables, a: Array, b: Array) -> Array:
    """The mean squared gap in a variable, between all rows of both."""
    weights = jnp.full(a.shape[1], 1 / a.shape[1], MODEL_DTYPE)
    return variables.distances(weights, a, b)
