"""The answer of a noisy run: one of a few finalists, and its mean on fresh draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.status import Status, is_failure
from evojax_pop.kernels.branching import select
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.noise.fresh_draws import NOTHING, Draw, Drawn
from evojax_pop.run.results.result import Answer, Result

_FOR_CHOOSING, _MEMBERS = 0.3, 3
_DOUBT = 1.5  # standard errors by which a finalist must beat the first one
_AVERAGED_STEPS = 100  # at most, for a value without a retest


class Shares(NamedTuple):
    """Rounds of `finalists` rows choose the answer, and rounds of `rows` copies measure it."""

    finalists: int
    choosing: int
    rows: int
    measuring: int

    @classmethod
    def of(cls, plan: Plan, finalists: int, batch: int, is_out_of_data: bool) -> "Shares":
        """Shares that add up to the retest, in rounds of as many rows as a batch may have."""
        if not plan.retest or is_out_of_data:
            return cls(max(plan.glance, 1), min(plan.glance, 1), 1, 0)
        finalists = min(finalists, int(_FOR_CHOOSING * plan.retest) // 2)
        usual = int(_FOR_CHOOSING * plan.retest) // finalists if finalists > 1 else 0
        most = 1 if plan.takes_data else batch  # the rows of a round share its data

        def with_rounds(choosing: int) -> "Shares":
            left = plan.retest - finalists * choosing
            rows = max(size for size in range(1, min(most, left) + 1) if left % size == 0)
            return cls(max(finalists, 1), choosing, rows, left // rows)

        near = range(usual, max(usual - 4, usual * 3 // 4, 1), -1) or [0]
        return max(map(with_rounds, near), key=lambda shares: shares.rows)


def finalists(plan: Plan, run: Run, favorite: Array) -> Array | None:
    """The genomes that may be the answer, the most trusted first; None if none is drawn again."""
    assert run.evidence is not None
    if not (plan.retest or plan.glance):
        return None
    rows = [favorite, run.state.best_genome]
    if run.evidence.typical is not None:
        rows.insert(1, run.evidence.typical_or_best(run.state))
    if run.evidence.given is not None:
        rows.insert(1, run.evidence.given)
    if (members := plan.algorithm.members(run.state.search)) is not None:
        rows += list(members[0][members[1].top(min(_MEMBERS, len(members[0])))])
    return jnp.stack(rows if plan.retest else rows[: plan.glance])


def mean_and_stderr(values: Array, most: Any = jnp.inf) -> tuple[Array, Array]:
    """Over the first axis, without failed draws. At `most` so many of the draws are independent."""
    counts = ~jnp.isnan(values)
    count = counts.sum(axis=0).astype(values.dtype)
    # Taken from one of them, so that equal draws have exactly their value as their mean.
    base = jnp.nan_to_num(jnp.nanmin(values, axis=0), posinf=0, neginf=0)
    offsets = jnp.where(counts, values - base[None], 0)
    mean = offsets.sum(axis=0) / count
    squares = jnp.where(counts, jnp.square(offsets - mean[None]), 0).sum(axis=0)
    return base + mean, jnp.sqrt(squares / (count - 1) / jnp.minimum(count, most))


def mean_violation(fitness: Fitness) -> Array | None:
    """Over the first axis. A failed draw says nothing of the constraints, unless all fail."""
    if fitness.violation is None:
        return None
    known = jnp.where(jnp.isnan(fitness.value) & ~fitness.is_skipped, jnp.nan, fitness.violation)
    return jnp.nan_to_num(jnp.nanmean(known, axis=0), nan=jnp.inf, posinf=jnp.inf)


@jax.jit
def _chosen(fitness: Fitness) -> Array:
    """The first feasible finalist, unless another is clearly better on the same rounds."""
    values, violation = fitness.value, mean_violation(fitness)
    means = mean_and_stderr(values)[0]
    is_sound = jnp.isfinite(means) & (2 * jnp.isnan(values).sum(axis=0) <= len(values))
    first = Fitness(jnp.where(is_sound, 0.0, 1.0), violation).argbest()
    lead, stderr = mean_and_stderr(values - values[:, first][:, None])
    score = jnp.nan_to_num(lead + _DOUBT * stderr, nan=jnp.inf).at[first].set(0)
    return Fitness(jnp.where(is_sound, score, jnp.nan), violation).argbest()


@functools.partial(jax.jit, static_argnames="sign")
def _recent_mean(means: Array, steps: Array, sign: int) -> Array:
    ago = steps - 1 - jnp.arange(len(means), dtype=steps.dtype)
    counts = (ago >= 0) & (ago < jnp.clip(steps // 10, 1, _AVERAGED_STEPS)) & jnp.isfinite(means)
    return sign * means.mean(where=counts)


def _running_value(plan: Plan, result: Result) -> Array:
    """The answer's value without a retest. An algorithm that evaluates its center knows it best."""
    state, own = result.state, getattr(plan.algorithm, "_value_at_center", None)
    if own is not None and state.constraints is None:
        return own(state.search)
    return _recent_mean(result.history.mean, state.generation, state.sign)


@jax.jit
def _measured(fitness: Fitness, most: Any) -> tuple[Array, Array, Array | None]:
    flat = jax.tree.map(jnp.ravel, fitness)
    return *mean_and_stderr(flat.value, most), mean_violation(flat)


def with_trials(result: Result, state: Any, *phases: tuple[Array, Drawn]) -> dict[str, Any] | None:
    """The draws of each phase as rows for `trials()`, if the run keeps those."""
    if result.history.trials is None or not any(drawn.rounds for _, drawn in phases):
        return None

    def rows(genomes: Array, drawn: Drawn) -> dict[str, Any]:
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), drawn.fitness)
        own = {"values": state.in_users_sign(flat), "violation": flat.violation}
        return own | {"genomes": jnp.tile(genomes, (drawn.rounds, 1))}

    parts = (rows(*phase) for phase in phases if phase[1].rounds)
    return jax.tree.map(lambda *own: jnp.concatenate(own), *parts)


def answered(
    plan: Plan,
    result: Result,
    genomes: Array | None,
    draw: Draw,
    batches: Any,
    is_out_of_data: bool,
) -> Result:
    """`result` with its answer among the `genomes`. `batches()` counts those of a pass of data."""
    state = result.state
    if genomes is None:
        value = _running_value(plan, result)
        answer = Answer(result.center_genome, value, None, state.best.violation, jnp.int32(0), None)
        return _concluded(plan, result.replace(answer=answer), is_short=False)
    candidates = state.search.candidates
    is_stored = not isinstance(candidates, Perturbations)
    batch = len(candidates) if is_stored else candidates.rows_that_fit(state.space.size)  # type: ignore[attr-defined]
    shares = Shares.of(plan, len(genomes), batch, is_out_of_data)
    genomes, index, first, second = genomes[: shares.finalists], 0, NOTHING, NOTHING
    if shares.choosing:  # a mere glance needs no fresh batch, so it takes the last step's
        first = draw(genomes, shares.choosing, 0 if shares.measuring else -1, False)
        index = _chosen(first.fitness) if first.rounds else 0
    copies = jnp.repeat(genomes[index][None], shares.rows, axis=0)
    if shares.measuring:
        second = draw(copies, shares.measuring, shares.choosing, True)

    outputs, row, violation = result.outputs, index, state.best.violation
    if second.rounds:
        value, stderr, violation = _measured(second.fitness, batches() or np.inf)
        outputs, row = second.outputs, 0
    else:
        value = _running_value(plan, result)
        stderr = jnp.full_like(value, jnp.nan) if plan.retest else None
        if first.rounds:
            outputs, violations = first.outputs, mean_violation(first.fitness)
            violation = None if violations is None else violations[index]
    if first.rounds or second.rounds:
        outputs = jax.tree.map(lambda leaf: leaf[row], outputs) or None
    nfev = jnp.int32(first.rounds * len(genomes) + second.rounds * shares.rows)
    trials = with_trials(result, state, (genomes, first), (copies, second))
    answer = Answer(copies[0], value, stderr, violation, nfev, trials)
    is_short = is_out_of_data or second.rounds < shares.measuring
    return _concluded(plan, result.replace(answer=answer, outputs=outputs), is_short=is_short)


def _concluded(plan: Plan, result: Result, *, is_short: Any) -> Result:
    target = None if plan.target is None else result.state.sign * plan.target.value
    status, success = _ending(result.status, result.success, result.answer, target, is_short)
    return result.replace(status=status, success=success)


@jax.jit
def _ending(status: Array, success: Array, answer: Answer, target: Any, is_short: Any) -> Any:
    own = jnp.where(is_short, Status.OUT_OF_DATA.value, status)
    if answer.violation is not None:
        own = jnp.where(answer.violation > 0, Status.INFEASIBLE.value, own)
    has_a_value = jnp.isfinite(answer.value) | Fitness(answer.value, answer.violation).is_skipped
    own = jnp.where(has_a_value, own, Status.NO_FINITE_VALUE.value)
    if target is not None and answer.stderr is not None:
        # What the search has proven stands, unless the retest contradicts it.
        doubt = jnp.where(success, 2 * answer.stderr, 0)
        success = select(jnp.isnan(answer.stderr), success, answer.value - doubt <= target)
    status = jnp.where(is_failure(status), status, own).astype(jnp.int32)
    return status, success & ~is_failure(status)
