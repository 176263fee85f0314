"""Successive halving, with a Gaussian process that proposes and promotes the trials."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import breeding, screening, tried
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.algorithms.surrogate.model import Model, usual_shapes
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.screening import Pool
from evojax_pop.algorithms.surrogate.tried import Tried
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import draws, sorting
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.tuning.methods.extrapolation import projected
from evojax_pop.tuning.methods.forecasts import at_height, forecast
from evojax_pop.tuning.methods.method import Job, Method
from evojax_pop.tuning.methods.rungs import Rungs
from evojax_pop.tuning.trials import Plan, Stage, Trials

_RANDOM_TRIALS = 4
_FAR = 1e3  # beyond any promise that matters


class HalvingMemory(Struct):
    shapes: Shape
    tried: Tried


class Halving(Method):
    """Early stopping: many trials train briefly, and only the most promising are finished.

        y(x, short) = the last score that a curve suggests after a fifth or a sixth of the rounds
        y(x, rung)  ~ GP, fitted to the short trainings and to the whole ones
        new trials, and paused ones that go on: those with the most E[max(y* - y(x, whole), 0)]

    A run takes turns between new trials and finishing paused ones. It judges a curve by its trend
    as well as its level, and learns from the finished trainings how far to trust both. So it also
    suits curves on which the early leaders lose, as high learning rates do.

    Args:
        parallel: So many trainings cost no more than one, and even whole ones should go so many at
            a time, if the budget allows. The default takes the `workers` of `on_host`.

    Example:
        >>> init = lambda settings, key: jnp.ones(())
        >>> def train(weight, settings, key):
        ...     weight *= 1 - settings["rate"]
        ...     return weight, weight**2
        >>> space = {"rate": ep.Box(1e-3, 10.0, log=True)}
        >>> bool(ep.tune(init, train, space, ep.Halving(), rounds=20, budget=100).fun < 1e-6)
        True

    Reference: Jamieson and Talwalkar (2016), Non-stochastic Best Arm Identification and
    Hyperparameter Optimization; Klein and others (2020), arXiv:2003.10865, for the model.
    """

    parallel: int = static(1, kw_only=True)

    def __post_init__(self) -> None:
        checks.count(self, "parallel", self.parallel)

    def _rungs(self, job: Job) -> Rungs:
        return Rungs.of(job.rounds, job.first_budget, self.parallel)

    def plan(self, job: Job) -> Plan:
        return self._rungs(job).plan(job.first_budget, job.budget)

    def start(self, job: Job) -> Trials:
        coding, plan = Coding(job.space), job.plan
        shapes = usual_shapes(coding.width + 1, Fitness(jnp.zeros(())))
        memory = HalvingMemory(shapes, Tried.empty(coding.variables))
        return Trials.opening(plan, job.rounds, job.first_genomes(self._unchosen(job)), memory)

    def _unchosen(self, job: Job) -> int:
        """The first trials, which are given or random."""
        plan = self._rungs(job).plan(job.first_budget, job.first_budget)
        return max(min(_RANDOM_TRIALS, plan.trials // 2), plan.width, job.starts)

    def assign(self, job: Job, key: Array, trials: Trials, stage: Stage) -> Trials:
        coding, rungs = Coding(job.space), self._rungs(job)
        settings, width, room = coding.settings(trials.genomes), rungs.batch, len(trials.holders)
        begun = (trials.reached > 0).sum(dtype=jnp.int32)
        newest = tried.places(coding.variables, settings[begun - 1 - jnp.arange(width)])
        known = trials.memory.tried.with_all(newest)
        scores = jnp.stack(
            [projected(trials.curves, end) for end in sorted({rungs.pause, job.rounds})]
        )
        is_seen = jnp.stack([trials.reached > 0, trials.reached == job.rounds])[: len(scores)]
        model, height, shapes = forecast(
            coding.variables,
            settings,
            scores,
            is_seen,
            trials.memory.shapes,
            rungs.finals(job.first_budget),
        )
        pool, names = _pool(key, coding, model, height, known, settings[trials.holders], width)

        is_new, bias = stage.first == 0, self._bias(job, trials, scores[0])
        waits = (trials.holders >= 0) & (trials.reached[trials.holders] == rungs.pause)
        padded = lambda own: jnp.pad(own, (0, len(names) - room))
        is_eligible = jnp.where(is_new, jnp.arange(len(names)) >= room, padded(waits))

        def preference(turn: Array, promise: Any) -> Array:
            return jnp.where(is_eligible, jnp.clip(promise, -_FAR, _FAR) + padded(bias), -jnp.inf)

        picks = screening.picked(model, pool, names, width, preference)
        freed = _least_needed(trials, rungs, scores[:, trials.holders], bias)[:width]
        numbers = begun + jnp.arange(width, dtype=jnp.int32)
        chosen = jnp.where(is_new & (numbers >= self._unchosen(job)), numbers, len(settings))
        genomes = coding.genomes(pool.settings[picks, :-1]).astype(trials.genomes.dtype)
        slots = jnp.where(is_new, freed, jnp.minimum(picks, room - 1)).astype(jnp.int32)
        return trials.replace(
            genomes=trials.genomes.at[chosen].set(genomes, mode="drop"),
            holders=jnp.where(is_new, trials.holders.at[freed].set(numbers), trials.holders),
            slots=slots,
            sources=slots,
            memory=HalvingMemory(shapes, known),
        )

    def _bias(self, job: Job, trials: Trials, short_scores: Array) -> Array:
        """For each slot, what overrules the process.

        Failures come last, and `x0` gets up to half of the whole trainings. The last one goes to
        the leader of the short trainings if that still waits, since it may have passed for noise.
        """
        rungs, finished = self._rungs(job), (trials.reached[: job.starts] == job.rounds).sum()
        has_room = finished < rungs.finals(job.first_budget) // 2
        leads = (trials.holders == jnp.argmin(short_scores)) & (trials.reached[-1] > 0)
        is_favored = leads | ((trials.holders < job.starts) & has_room)
        bias = jnp.where(trials.has_failed[trials.holders], -3, 3 * is_favored)
        return _FAR * bias.astype(jnp.float32)


def _pool(
    key: Array, coding: Coding, model: Model, height: Array, known: Tried, held: Array, width: int
) -> tuple[Pool, Array]:
    """The settings that are `held` in slots, and then new ones; and names that tell them apart."""
    variables, (breeding_key, random_key) = coding.variables, draws.split(key)

    def judge(rows: Array) -> tuple[Array, Array]:
        own = coding.settled(rows[:, :-1])
        return at_height(own, height), ~known.has(tried.places(variables, own))

    randoms = breeding.random_settings(random_key, variables, 2 * width + 30)
    given = at_height(jnp.concatenate([held, randoms, known.missing(variables, width)]), height)
    size = max(screening.pool_size(width), len(given))
    pool = screening.bred(breeding_key, model, given, size, judge)
    rows = jnp.arange(len(pool.settings), dtype=jnp.int32)
    is_held, names = rows < len(held), tried.places(variables, pool.settings[:, :-1])
    pool = pool._replace(is_new=pool.is_new | is_held)
    return pool, jnp.where(is_held[:, None], -1 - rows[:, None], names)


def _least_needed(trials: Trials, rungs: Rungs, scores: Array, bias: Array) -> Array:
    """The slots in the order in which they are given up, by their `scores` at each rung."""
    is_done = trials.reached[trials.holders] == rungs.rounds
    group = jnp.where(trials.holders < 0, -1, is_done)
    worth = jnp.where(is_done, scores[-1], jnp.where(bias > 0, -jnp.inf, scores[0]))
    ranks = Fitness(worth).ranks()
    ahead = ((group[:, None] == group[None]) & (ranks[None] < ranks[:, None])).sum(axis=1)
    need = jnp.where(group < 0, -2 * len(group), jnp.where(is_done, 1, rungs.waiting) - ahead)
    return sorting.order([need.astype(jnp.int32)])
