"""The books of a tuning run: all that is known of its trials, apart from their models."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct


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
        """The books for the first stage, which trains the first of `genomes`."""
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
