"""The trial table of a tuning run, and the methods that fill it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct, static


class Plan(Struct):
    """The shape of a run, which is known before it starts.

    Attributes:
        calls: The most calls of `train`.
        lanes: So many trials train side by side.
        trials: The rows of the table.
        slots: The models that are kept.
        chunk: The most rounds for which the lanes train in one go.
    """

    calls: int
    lanes: int = static()
    trials: int = static()
    slots: int = static()
    chunk: int = static()


class Lanes(NamedTuple):
    """What each lane is to train: see `Trials`. It begins after `reached` rounds."""

    slots: Any
    sources: Any
    trials: Any
    genomes: Any
    reached: Any
    is_busy: Any


class Outcome(NamedTuple):
    """What each lane has done in one go.

    Attributes:
        scores: A row as long as a chunk.
        rounds: How many of those count. The last is NaN if the trial has failed.
        calls: Those of `train`, which are one fewer if `init` has failed.
        is_read: For each gene, whether `train` has read its setting. None if nobody asks.
    """

    scores: Any
    rounds: Any
    calls: Any
    is_read: Any = None


class Trials(Struct):
    """Scores are minimized here.

    Attributes:
        genomes: Each trial's present settings.
        curves: Its score after each round; NaN if it has none.
        reached: The rounds that it has behind it.
        calls: The rounds that were spent on it.
        has_failed: Whether it has given NaN.
        holders: The trial whose model is in each slot, or -1.
        slots: For each lane, the slot that it trains.
        sources: The slot from which it first copies its model.
        goals: The round at which its trial pauses; 0 if the lane is idle.
        spent: The part of the budget that is gone, which counts idle lanes too.
        memory: The method's own.
    """

    genomes: Array
    curves: Array
    reached: Array
    calls: Array
    has_failed: Array
    holders: Array
    slots: Array
    sources: Array
    goals: Array
    spent: Array
    memory: Any

    @classmethod
    def opening(cls, plan: Plan, rounds: int, genomes: Array, memory: Any) -> "Trials":
        """The table before any trial. Its first rows are made ready with these `genomes`."""
        none, places = jnp.zeros(plan.trials, jnp.int32), jnp.arange(plan.slots, dtype=jnp.int32)
        return cls(
            genomes=jnp.pad(genomes, ((0, plan.trials - len(genomes)), (0, 0)), mode="edge"),
            curves=jnp.full((plan.trials, rounds), jax_settings.missing(), jnp.result_type(float)),
            reached=none,
            calls=none,
            has_failed=none > 0,
            holders=jnp.full_like(places, -1),
            slots=places[: plan.lanes],
            sources=places[: plan.lanes],
            goals=none[: plan.lanes],
            spent=jnp.int32(0),
            memory=memory,
        )

    @property
    def active(self) -> Array:
        """The trials in `slots`."""
        return self.holders[self.slots]

    @property
    def rounds_left(self) -> Array:
        """For each lane, those until its trial pauses; 0 if it is free."""
        left = jnp.maximum(self.goals - self.reached[self.active], 0)
        return jnp.where(self.has_failed[self.active], 0, left)

    @property
    def lanes(self) -> Lanes:
        """Their work."""
        own, is_busy = self.active, self.rounds_left > 0
        return Lanes(self.slots, self.sources, own, self.genomes[own], self.reached[own], is_busy)

    @property
    def is_due(self) -> Array:
        """Whether a lane has become free since the method last filled them."""
        is_free = self.rounds_left == 0
        return is_free.all() | (is_free & (self.goals > 0)).any()

    @property
    def last_scores(self) -> Array:
        """Each trial's latest score."""
        last = jnp.maximum(self.reached - 1, 0)[:, None]
        return jnp.take_along_axis(self.curves, last, axis=1)[:, 0]

    def after(self, outcome: Outcome) -> "Trials":
        """With what the lanes have done."""
        counts = outcome.rounds.astype(jnp.int32)
        offsets = jnp.arange(outcome.scores.shape[1], dtype=jnp.int32)[None]
        rows = jnp.where(counts > 0, self.active, len(self.curves))
        is_new = offsets < counts[:, None]
        rounds = jnp.where(
            is_new, self.reached[self.active][:, None] + offsets, self.curves.shape[1]
        )
        has_failed = (is_new & jnp.isnan(outcome.scores)).any(axis=1)
        return self.replace(
            curves=self.curves.at[rows[:, None], rounds].set(outcome.scores, mode="drop"),
            reached=self.reached.at[rows].add(counts, mode="drop"),
            calls=self.calls.at[rows].add(outcome.calls.astype(jnp.int32), mode="drop"),
            has_failed=self.has_failed.at[rows].set(has_failed, mode="drop"),
            spent=self.spent + len(counts) * counts.max(),
        )

    def leading_slot(self) -> Array:
        """That of the best among the trials that have a finite score and have got furthest."""
        scores = self.last_scores[self.holders]
        counts = (self.holders >= 0) & jnp.isfinite(scores)
        left = (self.curves.shape[1] - self.reached[self.holders]).astype(scores.dtype)
        shortfall = jnp.where(counts, left, jnp.where(self.holders >= 0, 1e30, jnp.inf))
        return Fitness(jnp.where(counts, scores, 0), shortfall).argbest()


class Method(Struct):
    """Gives each lane a trial, and another whenever that pauses or fails."""

    changes_settings: ClassVar[bool] = False  # of a trial that has begun

    def plan(self, job: "Job", least: tuple[int, ...]) -> Plan:
        """The shapes, which keep to the budget; see `Job.planned`."""
        raise NotImplementedError

    def start(self, job: "Job") -> Trials:
        """The table before any trial, which may have work for the lanes already."""
        raise NotImplementedError

    def assign(self, job: "Job", key: Array, trials: Trials) -> Trials:
        """The table with work for the free lanes. If all stay idle, the run is over."""
        raise NotImplementedError

    def record(self, trials: Trials, outcome: Outcome) -> Trials:
        """The table after the lanes have trained."""
        return trials.after(outcome)

    def ending(self, job: "Job", trials: Trials) -> Array:
        """The `Status` of a run that is over."""
        raise NotImplementedError

    def lineage(self, trials: Trials, trial: Array) -> tuple[Array, Array]:
        """For each round, the trial that trained the model of this one, and its genome."""
        rounds = trials.curves.shape[1]
        return jnp.full(rounds, trial), jnp.repeat(trials.genomes[trial][None], rounds, axis=0)


class Job(Struct):
    """A tuning run without the user's functions.

    Attributes:
        x0: The genomes of the first trials.
        budget: It is an argument of the programs, which another budget may therefore share.
    """

    method: Method
    space: Space
    key: Array
    x0: Array | None
    budget: int
    rounds: int = static()
    sign: int = static()
    plan: Plan = None  # type: ignore[assignment]

    def planned(self, least: tuple[int, ...] = (0, 0, 0)) -> "Job":
        """With a plan that has at `least` the lanes, trials and slots of a checkpoint."""
        return self.replace(plan=self.method.plan(self, least))

    @property
    def starts(self) -> int:
        """How many settings the user gave."""
        return 0 if self.x0 is None else len(self.x0)

    def first_genomes(self, *counts: int) -> Array:
        """All of `x0`, and then a Latin hypercube up to each of these rising `counts`."""
        coding, found = Coding(self.space), list[Array]()
        for count in counts:
            if (left := count - self.starts - sum(map(len, found))) <= 0:
                continue
            order_key, offset_key = random.split(random.fold(random.fold(self.key, -2), count))
            cells = random.permutation(order_key, (coding.width, left)).T.astype(self.space.dtype)
            unit = (cells + random.uniform(offset_key, cells.shape, self.space.dtype)) / left
            found.append(unit)
        if not found:
            return self.x0  # type: ignore[return-value]
        drawn = coding.genomes(coding.settled(coding.variables.snapped(jnp.concatenate(found))))
        return drawn if self.x0 is None else jnp.concatenate([self.x0, drawn], dtype=drawn.dtype)

    def started(self) -> Trials:
        """See `Method.start`."""
        return self.method.start(self)

    def assigned(self, trials: Trials) -> Trials:
        """See `Method.assign`."""
        key = random.fold(random.fold(self.key, -3), trials.spent)
        return self.method.assign(self, key, trials)

    def recorded(self, trials: Trials, outcome: Outcome) -> Trials:
        """See `Method.record`. The scores are the user's."""
        return self.method.record(trials, outcome._replace(scores=self.sign * outcome.scores))

    def has_budget(self, trials: Trials) -> Array:
        """Whether all lanes can train for another round."""
        return trials.spent + self.plan.lanes <= self.plan.calls

    def length(self, trials: Trials) -> Array:
        """For how many rounds all busy lanes can train; 0 if none is, or the budget is spent."""
        plan, left = self.plan, trials.rounds_left
        most = jnp.minimum((plan.calls - trials.spent) // plan.lanes, plan.chunk)
        return jnp.where(left.any(), jnp.min(left, where=left > 0, initial=plan.chunk), 0).clip(
            0, most
        )
