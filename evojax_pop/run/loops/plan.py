"""What a loop is given, and what it carries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.run.data import Stacked
from evojax_pop.run.noise.evidence import Evidence
from evojax_pop.run.noise.mean_constraints import MeanConstraints
from evojax_pop.run.noise.refreshing import Refreshing
from evojax_pop.run.sharding import Devices, Layouts
from evojax_pop.run.stopping.convergence import ConvergenceCheck
from evojax_pop.run.stopping.rules import Rule, Target
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, static


class Plan(Struct):
    """Everything about a run but its state."""

    algorithm: Algorithm
    functions: Functions  # the state has the constraints without theirs
    target: Target | None
    stop: Rule | None
    record: tuple[str | Callable[[State], Any], ...] = static()
    limit: int = static()
    limit_reason: Status = static()
    heeds_verdict: bool = static()
    sign: int = static()
    devices: Devices | None = static()
    layouts: Layouts | None = static(None)
    checks_verdict: bool = static(False)  # by a second search
    data: Stacked | None = None  # unless Python reads it
    takes_data: bool = static(False)
    is_noisy: bool = static(False)
    seeks_an_answer: bool = static(False)  # another point than the one with the best draw
    checks_for_noise: bool = static(False)  # in an objective that is not marked
    averages_constraints: bool = static(False)  # which may vary for one point
    shares_noise: bool = static(False)  # among the points of a step
    keeps_latest: bool = static(False)
    retest: int = static(0)
    glance: int = static(0)  # without a retest: the finalists whose aux or constraints are needed
    keeps_trials: bool = static(False)
    few_trials: int | None = static(None)  # the steps up to which a run keeps them unasked
    check_every: int = static(1)  # the steps after which a compiled loop looks whether to go on
    goes_alone: bool = static(False)  # under a transformation; see `lanes_go_in_turn`
    stage: int | None = static(None)  # the only one that `algorithm` has the code for

    @property
    def calls_host(self) -> bool:
        """Whether the objective or a constraint is plain Python."""
        return any(function.host is not None for function in self.functions.values())

    def with_batch(self, batch: Any) -> "Plan":
        """The plan whose objective reads this batch of data."""
        objective = self.functions["values"].with_batch(batch)
        return self.replace(functions=self.functions | {"values": objective})

    def at_step(self, step: Any) -> "Plan":
        """The plan whose objective reads the batch for this step, if the plan holds the data."""
        return self if self.data is None else self.with_batch(self.data.at(step))

    def can_end_early(self, state: State) -> bool:
        """Whether anything but the limit can end a run that has a state like this."""
        if self.stop is not None or self.target is not None:
            return True
        return self.heeds_verdict and self.algorithm.verdict(state.space, state.search) is not None

    def for_any_limit(self) -> "Plan":
        """The plan for programs that serve every limit, which Python then sees to."""
        keeps_trials = self.keeps_trials or bool(self.few_trials)
        open_ended = self.replace(limit=0, limit_reason=Status.RUNNING, keeps_trials=keeps_trials)
        return open_ended.replace(retest=min(self.retest, 1), checks_for_noise=False)

    def stage_of(self, run: "Run") -> int | None:
        """The stage that a run whose values are known has got to."""
        stage = self.algorithm.pending_stage(run.state.search)
        return None if stage is None else int(stage)

    def in_stage(self, stage: int | None) -> "Plan":
        """The plan for a program that runs only this stage."""
        staged = self.algorithm if stage is None else self.algorithm.in_stage(stage)
        return self.replace(algorithm=staged, stage=stage)

    def compiled(self, program: Program) -> Program:
        """The first stage is soon over, so the time to compile it counts more than its speed."""
        return program.short_lived if self.stage == 0 else program

    def goes_on(self, run: "Run") -> Array:
        """Whether the run has a next step, and one that this plan can take."""
        if self.stage is None:
            return run.status == 0
        return (run.status == 0) & (self.algorithm.pending_stage(run.state.search) == self.stage)


class Latest(NamedTuple):
    """What each point of the last step returned."""

    values: Array
    aux: Any
    violation: Array | None


class Run(Struct):
    """The state, what the stopping rule remembers, and why the run ended if it has."""

    state: State
    stop_memory: Any
    status: Array
    convergence_check: ConvergenceCheck | None = None
    evidence: Evidence | None = None
    refreshing: Refreshing | None = None
    mean_constraints: MeanConstraints | None = None
    latest: Latest | None = None
    estimate: Array | None = None  # with noise; see `State.estimate`

    def learner(self, algorithm: Algorithm) -> State:
        """The state that is to learn from the pending batch."""
        state, means = self.state, self.mean_constraints
        state = state if self.refreshing is None else self.refreshing.forgetting(algorithm, state)
        return state if means is None else state.replace(prices=means.prices(state))

    @property
    def shown(self) -> State:
        """The state for a user's function."""
        return self.state.observing(self.estimate, *(self.latest or ())[:2])

    @property
    def steps(self) -> int:
        """The finished steps of a run whose values are known."""
        return int(np.asarray(self.state.batches)) // self.state.batches_per_generation


def without_space(run: Run, space: Space | None) -> Run:
    """The run for a program that is lent this `space`, or for one that is lent none."""
    return run if space is None else run.replace(state=run.state.replace(space=None))


def with_space(run: Run, space: Space | None) -> Run:
    """Undo `without_space`."""
    return run if space is None else run.replace(state=run.state.replace(space=space))
