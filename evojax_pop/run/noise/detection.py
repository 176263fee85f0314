"""Noticing that a Python objective or constraint is noisy, though not marked as `stochastic`."""

import numpy as np
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.start import Start
from evojax_pop.core.state import Search, State
from evojax_pop.core.status import Status
from evojax_pop.core.stepping.steering import with_last_rows
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.results.result import History
from evojax_pop.support.programs import Program

_FIRST_REPEAT = 100  # evaluations; a shorter run has none to spare
_EARLY_STEPS = 20  # whose values show the objective's scale


def _repeating(algorithm: Algorithm, state: State) -> tuple[Search, Array, Array | None]:
    """The search with the best point as its last candidate, and what that point gave before."""
    genome, fitness = state.best_row, state.best
    if state.archive is not None:
        leader = state.archive.entries.take(state.archive.entries.fitness.top(1))
        genome, fitness = leader.genomes[0], leader.fitness[0]
    search = with_last_rows(algorithm, state, genome[None])
    return search, state.in_users_sign(fitness), fitness.violation


_repeat = Program(_repeating, brief=True)


class RepeatCheck:
    """Evaluates the best point again as a part of a step, and again each time the run has doubled.

    The steps that do so depend on no limit, so a resumed run takes the same ones.
    """

    def __init__(self, plan: Plan, start: Start, run: Run) -> None:
        self.algorithm, self.limit = plan.for_any_limit().algorithm, plan.limit
        self.batch = plan.algorithm.batch_size(start.space)
        self.cost = self.batch * plan.algorithm.batches_per_generation
        starts = 0 if start.x0 is None else len(start.x0)  # which must not lose their rows
        self.first = -(-max(_FIRST_REPEAT, starts) // self.cost)
        self._doubted_at: int | None = None  # the steps after which the target seemed reached
        self._earlier = np.array(np.nan)
        self._violation: Array | None = None
        self._had_ended = bool(np.asarray(run.status))  # in the checkpoint that it resumes

    def steps_before_the_next(self, run: Run) -> int:
        """0 if the pending step is one that repeats a point."""
        if self._doubted_at is not None:
            return 0
        doublings = (max(run.steps - 1, 0) // self.first).bit_length()
        return (self.first << doublings) - run.steps

    def doubts_the_target(self, run: Run) -> bool:
        """Whether a long run has reached its target before any check, and takes one more step."""
        is_unchecked = 1 < run.steps <= self.first and not self._had_ended
        is_unchecked &= self._doubted_at in (None, run.steps)
        is_long = run.steps < self.limit and self.limit * self.cost >= 2 * _FIRST_REPEAT
        has_reached = int(np.asarray(run.status)) == Status.TARGET
        if doubts := has_reached and is_unchecked and is_long:
            self._doubted_at = run.steps
        return doubts

    def repeating(self, run: Run) -> Run:
        """The run whose pending step evaluates the best point again."""
        search, earlier, self._violation = _repeat(self.algorithm, run.state.replace(outputs=None))
        self._earlier = np.asarray(earlier)
        if not np.isfinite(self._earlier).all():
            return run
        return run.replace(state=run.state.replace(search=search))

    def has_found_noise(self, run: Run, history: History) -> bool:
        """After that step: whether the two values differ by more than rounding explains."""
        assert run.latest is not None
        pair = np.stack([self._earlier, np.asarray(run.latest.values)[self.batch - 1]])
        early = np.ma.masked_invalid(history.mean[:_EARLY_STEPS])
        if not np.isfinite(pair).all():
            return False
        if self._has_another_violation(run):
            return True
        size, early = np.abs(pair).max(axis=0), np.ma.concatenate([early, pair])
        # A function may compute in float32 and return float64, and its terms may cancel.
        rounding = np.maximum(1e-5 * size, 1e-7 * np.ma.median(abs(early), axis=0))
        # But a large offset hides no noise that matters beside the range of the values.
        with np.errstate(over="ignore"):
            is_narrow = (pair.astype(np.float32) == pair).all(axis=0)
        spacing = size * np.where(is_narrow, np.finfo(np.float32).eps, np.finfo(np.float64).eps)
        rounding = np.minimum(rounding, np.maximum(1e-4 * early.ptp(axis=0), 16 * spacing))
        return bool(np.any(np.ptp(pair, axis=0) > rounding))

    def _has_another_violation(self, run: Run) -> bool:
        assert run.latest is not None
        units, violations = run.state.best.units, run.latest.violation
        if units is None or violations is None:
            return False
        pair = np.array([self._violation, violations[self.batch - 1]])
        rounding = 1e-5 * (pair.max() + np.mean(units))
        return bool(np.isfinite(pair).all() and np.ptp(pair) > rounding)
