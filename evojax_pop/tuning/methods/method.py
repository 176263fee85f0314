"""What a method of `tune` is given, and what it decides."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws
from evojax_pop.support.structs import Struct, static
from evojax_pop.tuning.trials import Plan, Stage, Trials


class Method(Struct):
    """Lays out a run in stages beforehand, and fills each with trials when its turn comes."""

    def plan(self, job: "Job") -> Plan:
        """The stages, which keep to the budget. The first is the widest, and has new trials."""
        raise NotImplementedError

    def start(self, job: "Job") -> Trials:
        """The books for the first stage."""
        raise NotImplementedError

    def assign(self, job: "Job", key: Array, trials: Trials, stage: Stage) -> Trials:
        """The books for a later `stage`, whose numbers are traced."""
        raise NotImplementedError

    def schedule(self, trials: Trials, trial: Array) -> Array:
        """For each round, the genome with which the model of this trial was trained."""
        return jnp.repeat(trials.genomes[trial][None], trials.curves.shape[1], axis=0)


class Job(Struct):
    """A tuning run without the user's functions.

    Attributes:
        x0: The genomes of the first trials.
        first_budget: The budget with which the run began, before a checkpoint was resumed.
    """

    method: Method
    space: Space
    key: Array
    x0: Array | None
    rounds: int = static()
    budget: int = static()
    first_budget: int = static()
    sign: int = static()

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
            order_key, offset_key = draws.split(draws.fold(draws.fold(self.key, -2), count))
            cells = draws.permutation(order_key, (coding.width, left)).T.astype(self.space.dtype)
            unit = (cells + draws.uniform(offset_key, cells.shape, self.space.dtype)) / left
            found.append(coding.genomes(coding.settled(coding.variables.snapped(unit))))
        return jnp.concatenate(found, dtype=found[-1].dtype)

    def started(self) -> Trials:
        """See `Method.start`."""
        return self.method.start(self)

    def assigned(self, trials: Trials, index: Any, stage: Stage) -> Trials:
        """See `Method.assign`; `index` is the stage's place in the plan."""
        return self.method.assign(self, draws.fold(draws.fold(self.key, -3), index), trials, stage)
