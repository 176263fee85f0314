"""Successive halving, with a Gaussian process that proposes and promotes the trials."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import screening, tried
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.algorithms.surrogate.model import Model, usual_shapes
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.screening import Pool
from evojax_pop.algorithms.surrogate.tried import Tried
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import random, sorting
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.tuning.forecasts import at_height, forecast, projected
from evojax_pop.tuning.trials import Job, Method, Plan, Stage, Trials

# How `Halving` divides a budget between short trainings and whole ones.
#
# A run opens with batches of short trainings. Each cycle then adds one more batch, and trains a
# half or a third as many of the paused trials to the end.


_FEW_TRAININGS = 10  # below which the short ones are shorter, and come in smaller batches
_OPENING = 2.5  # trainings, beside a twelfth of the budget
_TRAININGS_FOR_A_FINALIST = 25  # beyond which a cycle grows wider, so that cycles stay few
_LEAST_TRAININGS_FOR_A_FINALIST = 4  # however many could train at once
_MOST_FINALISTS = 64  # unless more can train at once


class Rungs(NamedTuple):
    """New trials come in a `batch` and `pause` at that round; the `finalists` get all `rounds`."""

    pause: int
    rounds: int
    batch: int
    finalists: int

    @classmethod
    def of(cls, rounds: int, budget: int, parallel: int) -> "Rungs":
        """Those for a budget of at least one whole training."""
        trainings = budget / rounds
        share, ratio = (6.5, 2) if trainings < _FEW_TRAININGS else (5.5, 3)
        # It takes four scores to see how a curve bends.
        pause = max(round(rounds / share), min(rounds // 4, 4), 1)
        usual = min(math.ceil(trainings / _TRAININGS_FOR_A_FINALIST), _MOST_FINALISTS)
        finalists = max(usual, min(parallel, int(trainings / _LEAST_TRAININGS_FOR_A_FINALIST)))
        if rounds == 1:
            return cls(1, 1, finalists, 0)
        batch = ratio * finalists
        batch = -(-batch // parallel) * parallel if parallel < 2 * batch else 2 * batch
        return cls(
            pause, rounds, min(batch, (budget - finalists * (rounds - pause)) // pause), finalists
        )

    @property
    def cycle(self) -> tuple[Stage, ...]:
        """Its stages."""
        new = Stage(self.batch, 0, self.pause)
        last = Stage(self.finalists, self.pause, self.rounds - self.pause)
        return (new, last) if self.finalists else (new,)

    @property
    def _cost(self) -> int:
        return sum(stage.width * stage.length for stage in self.cycle)

    def cycles(self, budget: int) -> int:
        """How many a run has."""
        opening = min(_OPENING * self.rounds + budget / 12, budget / 2)
        return min(max(round((budget - opening) / self._cost), 1), budget // self._cost)

    def finals(self, budget: int) -> int:
        """How many paused trials a run trains to the end."""
        return self.cycles(budget) * self.finalists

    def opening(self, budget: int) -> tuple[Stage, ...]:
        """The stages before the first cycle."""
        left = budget - self.cycles(budget) * self._cost
        return self.cycle[:1] * (left // (self.batch * self.pause))

    def after(self, first: tuple[Stage, ...], budget: int) -> Plan:
        """The `first` stages, and then as many cycles as the budget has room for."""
        left = budget - sum(stage.width * stage.length for stage in first)
        stages = first + self.cycle * (left // self._cost)
        trials = sum(stage.width for stage in stages if stage.first == 0)
        return Plan(stages, trials, min(self.batch + self.waiting + 1, trials))

    @property
    def waiting(self) -> int:
        """How many paused models are kept while a new batch trains; and so is the best finished."""
        return self.batch + 1 if self.finalists else 0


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

    def _first_rungs(self, job: Job) -> Rungs:
        return Rungs.of(job.first_rounds, job.first_budget, self.parallel)

    def _rungs(self, job: Job) -> Rungs:
        first = self._first_rungs(job)
        return first._replace(rounds=job.rounds, finalists=max(first.finalists, bool(job.past)))

    def plan(self, job: Job) -> Plan:
        rungs = self._rungs(job)
        return rungs.after(job.past or rungs.opening(job.first_budget), job.budget)

    def catch_up(self, past: tuple[Stage, ...], before: int, rounds: int) -> tuple[Stage, ...]:
        """The best of the finished models is still held, and trains on."""
        has_finished = any(stage.first + stage.length == before for stage in past)
        return (Stage(1, before, rounds - before),) * has_finished

    def start(self, job: Job) -> Trials:
        coding, plan = Coding(job.space), job.plan
        shapes = usual_shapes(coding.width + 1, Fitness(jnp.zeros(())))
        memory = HalvingMemory(shapes, Tried.empty(coding.variables))
        return Trials.opening(plan, job.rounds, job.first_genomes(self._unchosen(job)), memory)

    def _unchosen(self, job: Job) -> int:
        """The first trials, which are given or random."""
        rungs = self._first_rungs(job)
        plan = rungs.after(rungs.opening(job.first_budget), job.first_budget)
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
        padded = lambda array: jnp.pad(array, (0, len(names) - room))
        is_eligible = jnp.where(is_new, jnp.arange(len(names)) >= room, padded(waits))

        def preference(turn: Array, promise: Any) -> Array:
            return jnp.where(is_eligible, jnp.clip(promise, -_FAR, _FAR) + padded(bias), -jnp.inf)

        picks = screening.picked(model, pool, names, width, preference)
        freed = _least_needed(trials, rungs, scores[:, trials.holders], bias)[:width]
        numbers = begun + jnp.arange(width, dtype=jnp.int32)
        chosen = jnp.where(is_new & (numbers >= self._unchosen(job)), numbers, len(settings))
        genomes = coding.genomes(pool.settings[picks, :-1]).astype(trials.genomes.dtype)
        slots = jnp.where(is_new, freed, jnp.minimum(picks, room - 1)).astype(jnp.int32)
        if job.past:
            is_behind = (trials.holders < 0) | (trials.reached[trials.holders] != stage.first)
            lasts = trials.last_scores[trials.holders]
            best = Fitness(lasts, is_behind.astype(lasts.dtype)).argbest()
            slots = jnp.where(stage.first > rungs.pause, best, slots).astype(jnp.int32)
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
    variables, (breeding_key, random_key) = coding.variables, random.split(key)

    def judge(rows: Array) -> tuple[Array, Array]:
        settled = coding.settled(rows[:, :-1])
        return at_height(settled, height), ~known.has(tried.places(variables, settled))

    randoms = screening.random_settings(random_key, variables, 2 * width + 30)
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
