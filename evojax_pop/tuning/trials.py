"""The stages and the trial table of a tuning run, and the methods that fill them."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.status import Status
from evojax_pop.kernels import random
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct, static


class Stage(NamedTuple):
    """So many trials train side by side for `length` rounds, from the round `first` on."""

    width: Any
    first: Any
    length: Any


class Plan(NamedTuple):
    """The shape of a run, which is known before it starts. A slot holds one model."""

    stages: tuple[Stage, ...]
    trials: int
    slots: int

    @property
    def width(self) -> int:
        """That of the widest stage."""
        return max(stage.width for stage in self.stages)

    @property
    def calls(self) -> int:
        """Those of `train`, if no trial raises."""
        return sum(stage.width * stage.length for stage in self.stages)


class Trials(Struct):
    """Scores are minimized here.

    Attributes:
        genomes: Each trial's present settings.
        curves: Its score after each round; NaN if it has none.
        reached: The rounds that it has behind it, also those that its failure spared.
        calls: The rounds that were spent on it.
        has_failed: Whether it has given NaN.
        holders: The trial whose model is in each slot, or -1.
        slots: Those that the present stage trains. Entries beyond its width mean nothing.
        sources: The slots from which they first copy their models, unless they get new ones.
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
    memory: Any

    @classmethod
    def opening(cls, plan: Plan, rounds: int, genomes: Array, memory: Any) -> "Trials":
        """The trial table for the first stage, which trains the first of `genomes`."""
        none, places = jnp.zeros(plan.trials, jnp.int32), jnp.arange(plan.slots, dtype=jnp.int32)
        return cls(
            genomes=jnp.pad(genomes, ((0, plan.trials - len(genomes)), (0, 0)), mode="edge"),
            curves=jnp.full((plan.trials, rounds), jax_settings.missing(), jnp.result_type(float)),
            reached=none,
            calls=none,
            has_failed=none > 0,
            holders=jnp.where(places < plan.width, places, -1),
            slots=places[: plan.width],
            sources=places[: plan.width],
            memory=memory,
        )

    @property
    def active(self) -> Array:
        """The trials in `slots`."""
        return self.holders[self.slots]

    @property
    def last_scores(self) -> Array:
        """Each trial's latest score."""
        last = jnp.maximum(self.reached - 1, 0)[:, None]
        return jnp.take_along_axis(self.curves, last, axis=1)[:, 0]

    def after(self, stage: Stage, scores: Array, calls: Array) -> "Trials":
        """With the `scores` of a stage, or of a part of one, in rows as long as the curves."""
        rounds, end = jnp.arange(self.curves.shape[1])[None], stage.first + stage.length
        is_new = (rounds >= stage.first) & (rounds < end)
        is_lost = jnp.cumsum(is_new & jnp.isnan(scores), axis=1) > 0
        is_lost |= self.has_failed[self.active][:, None]
        scores = jnp.where(is_lost, jax_settings.missing(), scores)
        rows = jnp.where(jnp.arange(len(scores)) < stage.width, self.active, len(self.curves))
        curves = jnp.where(is_new, scores, self.curves[self.active])
        return self.replace(
            curves=self.curves.at[rows].set(curves, mode="drop"),
            reached=self.reached.at[rows].set(jnp.int32(end), mode="drop"),
            calls=self.calls.at[rows].add(calls.astype(jnp.int32), mode="drop"),
            has_failed=self.has_failed.at[rows].set(is_lost[:, -1], mode="drop"),
        )

    def leading_slot(self) -> Array:
        """That of the best among the trials that have a finite score and have got furthest."""
        scores = self.last_scores[self.holders]
        counts = (self.holders >= 0) & jnp.isfinite(scores)
        left = (self.curves.shape[1] - self.reached[self.holders]).astype(scores.dtype)
        shortfall = jnp.where(counts, left, jnp.where(self.holders >= 0, 1e30, jnp.inf))
        return Fitness(jnp.where(counts, scores, 0), shortfall).argbest()


class Method(Struct):
    """Lays out a run in stages beforehand, and fills each with trials when its turn comes."""

    uses_any_budget: ClassVar[bool] = True

    def plan(self, job: "Job") -> Plan:
        """The stages, which keep to the budget. The first is the widest, and has new trials."""
        raise NotImplementedError

    def catch_up(self, past: tuple[Stage, ...], before: int, rounds: int) -> tuple[Stage, ...]:
        """The stages that must follow the `past` ones when the rounds grow from `before`."""
        return ()

    def start(self, job: "Job") -> Trials:
        """The trial table for the first stage."""
        raise NotImplementedError

    def assign(self, job: "Job", key: Array, trials: Trials, stage: Stage) -> Trials:
        """The trial table for a later `stage`, whose numbers are traced."""
        raise NotImplementedError

    def schedule(self, trials: Trials, trial: Array) -> Array:
        """For each round, the genome with which the model of this trial was trained."""
        return jnp.repeat(trials.genomes[trial][None], trials.curves.shape[1], axis=0)


class Job(Struct):
    """A tuning run without the user's functions.

    Attributes:
        x0: The genomes of the first trials.
        first_rounds: Those with which the run began, before a checkpoint was resumed.
        first_budget: The same for the budget.
        past: If the rounds have grown, the stages up to that time, and any that `catch_up`.
    """

    method: Method
    space: Space
    key: Array
    x0: Array | None
    rounds: int = static()
    budget: int = static()
    sign: int = static()
    first_rounds: int = static()
    first_budget: int = static()
    past: tuple[Stage, ...] = static(())

    @property
    def layout(self) -> dict[str, Any]:
        """What a checkpoint must keep to lay out the same stages again."""
        names = "rounds", "budget", "first_rounds", "first_budget", "past"
        return {name: vars(self)[name] for name in names}

    @property
    def ending(self) -> Status:
        """Why the run ends once its stages are over."""
        is_spent = self.method.uses_any_budget or self.plan.calls + self.rounds > self.budget
        return Status.MAX_EVALS if is_spent else Status.GENERATIONS

    @property
    def plan(self) -> Plan:
        """The method's plan."""
        return self.method.plan(self)

    @property
    def starts(self) -> int:
        """How many settings the user gave."""
        return 0 if self.x0 is None else len(self.x0)

    def first_genomes(self, *counts: int) -> Array:
        """All of `x0`, and then a Latin hypercube up to each of these rising `counts`."""
        coding, found = Coding(self.space), [] if self.x0 is None else [self.x0]
        for count in counts:
            if (left := count - sum(map(len, found))) <= 0:
                continue
            order_key, offset_key = random.split(random.fold(random.fold(self.key, -2), count))
            cells = random.permutation(order_key, (coding.width, left)).T.astype(self.space.dtype)
            unit = (cells + random.uniform(offset_key, cells.shape, self.space.dtype)) / left
            found.append(coding.genomes(coding.settled(coding.variables.snapped(unit))))
        return jnp.concatenate(found, dtype=found[-1].dtype)

    def started(self) -> Trials:
        """See `Method.start`."""
        return self.method.start(self)

    def assigned(self, trials: Trials, index: Any, stage: Stage) -> Trials:
        """See `Method.assign`; `index` is the stage's place in the plan."""
        return self.method.assign(
            self, random.fold(random.fold(self.key, -3), index), trials, stage
        )
