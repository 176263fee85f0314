"""Where the trials of `Halving` pause, and which of them go on."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import sorting
from evojax_pop.tuning.forecasts import Forecast, between
from evojax_pop.tuning.trials import Job, Trials

_SHARES = 0.04, 0.08, 0.18, 0.45  # of the rounds, at which the rungs lie
_CLOSEST = 1.4  # the least ratio of two rungs
_FIRST_RATIO = 3  # on noisy curves
# A small budget must be spent on finding a setting, and a larger one can finish more of them. These
# pairs are for so many whole trainings or fewer, and for so many or more.
_TRAININGS = 5, 20
_ON_NOISY, _ON_SMOOTH = (1.1, 1.0), (2.4, 0.7)  # the powers of the rungs' ratios
# At least so many trials are finished for each whole training that is spent, and so many more.
_PACE, _HEAD_START = (0.3, 0.45), (0.4, 0.75)


def rungs_of(rounds: int) -> np.ndarray:
    """The rounds after which a trial may be stopped, and last the whole training."""
    # The second needs four scores to see how a curve bends, if that is still early.
    least, found = (1, min(4, rounds // 4), min(6, rounds // 2), 1), [0]
    for rung in (
        max(round(share * rounds), own) for share, own in zip(_SHARES, least, strict=True)
    ):
        found += [rung] * (max(_CLOSEST * found[-1], 1) <= rung < rounds)
    return np.array([*found[1:], rounds], np.int32)


def for_the_budget(job: Job, pair: tuple[float, float]) -> Array:
    """The first of a pair for a small budget, the second for a large one, or a blend."""
    few, many = _TRAININGS
    share = jnp.clip(jnp.log(job.budget / (few * job.rounds)) / math.log(many / few), 0, 1)
    return pair[0] + share * (pair[1] - pair[0])


def ratios(job: Job, smoothness: Array) -> Array:
    """For each rung, one trial in so many goes on. Smooth curves all pass the first."""
    rungs = rungs_of(job.rounds)
    logs = np.log(np.append(rungs[1:] / rungs[:-1], 1))
    noisy, smooth = (logs * for_the_budget(job, pair) for pair in (_ON_NOISY, _ON_SMOOTH))
    if len(rungs) > 2:
        is_first = np.arange(len(rungs)) == 0
        noisy, smooth = jnp.where(is_first, math.log(_FIRST_RATIO), noisy), smooth * ~is_first
    return jnp.exp(between(noisy, smooth, smoothness))


def _places(ranks: Array, are_rivals: Array) -> Array:
    """How many of its rivals are ahead of each."""
    return (are_rivals & (ranks[None] < ranks[:, None])).sum(axis=1)


class Queue(NamedTuple):
    """The slots of paused trials, in the order in which they go on.

    Attributes:
        urgent: So many at the front go before any new trial.
        due: So many have earned the next rung, or must hurry to be finished.
        paused: So many there are.
        needs: For each slot, a key by which the least needed is given up first.
    """

    order: Array
    urgent: Array
    due: Array
    paused: Array
    needs: Array

    @classmethod
    def of(
        cls,
        job: Job,
        trials: Trials,
        forecast: Forecast,
        is_whole: Array,
        hopes: Array,
        is_twin: Array,
        is_risky: Array,
    ) -> "Queue":
        """The last three are by slot. A twin tells nothing new, and so comes late."""
        held, rungs, lanes = trials.holders, rungs_of(job.rounds), len(trials.slots)
        slots, left = jnp.arange(len(held)), (job.budget - trials.spent) // lanes
        is_busy = ((trials.slots[None] == slots[:, None]) & (trials.rounds_left > 0)[None]).any(1)
        reached, levels = trials.reached[held], forecast.levels[held]
        scores, is_lost = forecast.latest[held], forecast.is_lost[held]
        is_open = (held >= 0) & ~trials.has_failed[held] & (reached < job.rounds)
        is_paused, can_finish = is_open & ~is_busy, is_open & (job.rounds - reached <= left)
        flaws = (is_twin + 2.0 * is_risky + 4 * is_lost).astype(hopes.dtype)
        by_hope = Fitness(hopes, flaws).ranks()
        by_score = Fitness(scores, flaws.astype(scores.dtype)).ranks()

        # A trial that stands between rungs comes from a checkpoint with other rungs.
        is_urgent = is_whole[held] | (reached[:, None] != rungs[None]).all(axis=1)
        is_leading = trials.last_scores[held] <= jnp.nanmin(trials.last_scores)
        is_urgent = (is_urgent | (is_leading & (held < job.starts))) & ~is_lost

        finished = (forecast.levels == len(rungs) - 1).sum()
        pace = for_the_budget(job, _PACE) * trials.spent / job.rounds
        pace += for_the_budget(job, _HEAD_START)
        is_last_call = left < job.rounds + rungs[0]
        hurried = jnp.where(is_last_call, len(held), jnp.floor(pace) - finished)
        contends = can_finish & (levels >= 0) & (is_last_call | ~(is_lost | is_whole[held]))
        is_hurried = contends & (_places(by_hope, contends[None]) < hurried)

        # A trial on its way counts at the rung that it will reach.
        heading = forecast.levels.at[jnp.where(is_busy, held, len(is_whole))].add(1, mode="drop")
        count = lambda own: ((own[None] >= np.arange(len(rungs))[:, None]) & ~is_whole[None]).sum(1)
        quotas = count(forecast.levels) / ratios(job, forecast.smoothness) + 1e-3
        quotas = jnp.floor(quotas) - jnp.append(count(heading)[1:], 0)
        ranks = jnp.where(levels == 0, by_score, by_hope)
        waits = is_paused & can_finish & ~(is_lost | is_risky | is_urgent)
        are_rivals = waits[None] & (levels[None] == levels[:, None])
        has_earned = waits & (_places(ranks, are_rivals) < quotas[levels])

        is_paused_and = lambda flags: is_paused & can_finish & flags
        cases = [is_paused_and(flags) for flags in (is_urgent, is_hurried, has_earned)]
        group = jnp.select([*cases, is_paused], [0, 1, 2, 3], 4).astype(jnp.int32)
        within = jnp.where(group == 2, ranks - len(held) * levels, by_hope)
        order = sorting.order([group, (within + len(held) * len(rungs)).astype(jnp.int32)])
        is_kept = is_busy | ((slots == trials.leading_slot()) & (held >= 0))
        needs = jnp.select(
            [is_kept, is_paused], [3 * len(held), 2 * len(held) - by_score], held >= 0
        )
        return cls(order, (group < 1).sum(), (group < 3).sum(), (group < 4).sum(), needs)

    def spare(self, going_on: Array) -> Array:
        """The slots in the order in which they are given up, if so many paused trials go on."""
        goes_on = sorting.inverse(self.order) < going_on
        return sorting.order([jnp.where(goes_on, 3 * len(goes_on), self.needs).astype(jnp.int32)])
