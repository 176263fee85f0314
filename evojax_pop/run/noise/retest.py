"""The answer of a noisy run: one of a few finalists, and its mean on fresh draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.constraint_values import Ranges, with_columns, with_values
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.stacks import as_row
from evojax_pop.core.state import State
from evojax_pop.core.status import Status, is_failure
from evojax_pop.kernels.branching import select
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.noise.evidence import upper_bound
from evojax_pop.run.noise.fresh_draws import NOTHING, Draw, Drawn
from evojax_pop.run.noise.mean_constraints import MeanConstraints
from evojax_pop.run.results.result import Answer, Result
from evojax_pop.support.trees import merge_leading

_FOR_CHOOSING, _MEMBERS = 0.3, 3
_DOUBT = 1.5  # standard errors by which a finalist must beat the first one
_CLEAR_MISS = 2.5  # and by which the mean of a constraint must miss it
_AVERAGED_STEPS = 100  # at most, for a value without a retest
_LARGE_MODEL = 2**20  # weights


class Shares(NamedTuple):
    """Rounds of `finalists` rows choose the answer, and rounds of `rows` copies measure it."""

    finalists: int
    choosing: int
    rows: int
    measuring: int

    @classmethod
    def of(cls, plan: Plan, finalists: int, batch: int) -> "Shares":
        """Shares that add up to the retest, in rounds of as many rows as a batch may have."""
        if not plan.retest:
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


def has_finalists(plan: Plan, state: State) -> bool:
    """Whether the answer is chosen among genomes, and is not simply the center.

    Genomes of a large model would take more time and memory than its whole search.
    """
    is_large = not state.search.batch.are_stored and state.space.size > _LARGE_MODEL
    spares_them = is_large and state.constraints is None and not plan.keeps_trials
    return not spares_them if plan.retest else bool(plan.glance)


def finalists(plan: Plan, run: Run, favorite: Array) -> Array | None:
    """The genomes that may be the answer, the most trusted first; None for the center alone."""
    assert run.evidence is not None
    if not has_finalists(plan, run.state):
        return None
    rows = [as_row(run.state.space, favorite), run.state.best_row]
    if run.evidence.typical is not None:
        rows.insert(1, run.evidence.typical_or_best(run.state))
    if run.evidence.fallback is not None:
        rows.insert(1, run.evidence.fallback[1])
    space = run.state.space
    if run.evidence.given is not None:
        rows.insert(1, run.evidence.given)
    elif plan.retest and space.kind == "real":  # the answer of one who had not searched at all
        place = 1 if space.has_given_center.all() else len(rows)
        rows.insert(place, space.settled(space.geometry.center))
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


def mean_constraints(fitness: Fitness) -> tuple[Fitness, Array]:
    """The first draw with the mean of each constraint over the first axis; and their errors."""
    values = Ranges.of(fitness).values
    means, stderr = mean_and_stderr(jnp.where(jnp.isnan(fitness.value)[..., None], jnp.nan, values))
    return with_values(fitness[0], means), jnp.nan_to_num(stderr)


def mean_violation(fitness: Fitness, errors: float = _CLEAR_MISS) -> Array | None:
    """Over the first axis. A failed draw says nothing of the constraints, unless all fail.

    Where the draws have each constraint's value, an inequality's mean may miss by so many standard
    `errors`.
    """
    if fitness.violation is None:
        return None
    if fitness.has_constraint_values:
        means, stderr = mean_constraints(fitness)
        ranges = Ranges.of(means)
        slack = jnp.where(ranges.lower > -jnp.inf, _CLEAR_MISS, errors) * stderr
        wider = ranges._replace(lower=ranges.lower - slack, upper=ranges.upper + slack)
        found = wider.misses.sum(axis=-1)
    else:
        is_failed = jnp.isnan(fitness.value) & ~fitness.is_skipped
        found = jnp.nanmean(jnp.where(is_failed, jnp.nan, fitness.violation), axis=0)
    return jnp.nan_to_num(found, nan=jnp.inf, posinf=jnp.inf)


@jax.jit
def _violations(fitness: Fitness, known: MeanConstraints | None) -> Array | None:
    """Those of the finalists, of which the first stands for the search."""
    if known is None:
        return mean_violation(fitness)
    ranges, draws = Ranges.of(mean_constraints(fitness)[0]), Ranges.of(fitness).values
    lead, stderr = mean_and_stderr(draws - draws[:, :1])
    is_equality = ranges.lower > -jnp.inf
    stderr = jnp.nan_to_num(stderr) * jnp.where(is_equality, jnp.sign(lead), 1)
    values = known.near_the_search(ranges, lead + _DOUBT * stderr)
    found = ranges._replace(values=values).misses.sum(axis=-1)
    return jnp.nan_to_num(found, nan=jnp.inf, posinf=jnp.inf)


@jax.jit
def _chosen(values: Array, violation: Array | None) -> Array:
    """The first feasible finalist, unless another is clearly better on the same rounds."""
    means, own_stderr = mean_and_stderr(values)
    is_sound = jnp.isfinite(means) & (2 * jnp.isnan(values).sum(axis=0) <= len(values))
    first = Fitness(jnp.where(is_sound, 0.0, 1.0), violation).argbest()
    leads = values - values[:, first][:, None]
    lead, stderr = mean_and_stderr(leads)
    # The first gains nothing by being noisier, but an outlier alone must not unseat it.
    usually_leads = 2 * (leads < 0).sum(axis=0) > len(leads)
    stderr = jnp.where(usually_leads, jnp.minimum(stderr, 2**0.5 * own_stderr), stderr)
    score = jnp.nan_to_num(lead + _DOUBT * stderr, nan=jnp.inf).at[first].set(0)
    return Fitness(jnp.where(is_sound, score, jnp.nan), violation).argbest()


@functools.partial(jax.jit, static_argnames="sign")
def _recent_mean(means: Array, steps: Array, sign: int) -> Array:
    ago = steps - 1 - jnp.arange(len(means), dtype=steps.dtype)
    counts = (ago >= 0) & (ago < jnp.clip(steps // 10, 1, _AVERAGED_STEPS)) & jnp.isfinite(means)
    return sign * means.mean(where=counts)


def _running_value(plan: Plan, result: Result) -> Array:
    """The answer's value without a retest. An algorithm that evaluates its center knows it best."""
    state = result.state
    if (
        state.constraints is None
        and (at_center := plan.algorithm.value_at_center(state.search)) is not None
    ):
        return at_center
    return _recent_mean(result.history.mean, state.generation, state.sign)


@jax.jit
def _measured(fitness: Fitness, most: Any) -> tuple[Array, Array, Array | None, Fitness | None]:
    flat = merge_leading(fitness)
    means = mean_constraints(flat)[0] if flat.has_constraint_values else None
    return *mean_and_stderr(flat.value, most), mean_violation(flat), means


def with_trials(result: Result, state: Any, *phases: tuple[Any, Drawn]) -> dict[str, Any] | None:
    """The draws of each phase as rows for `trials()`, if the run keeps those."""
    if result.history.trials is None or not any(drawn.rounds for _, drawn in phases):
        return None

    def rows(genomes: Array, drawn: Drawn) -> dict[str, Any]:
        flat = merge_leading(drawn.fitness)
        trials = {"values": state.in_users_sign(flat), "violation": flat.violation}
        return trials | {"genomes": jnp.tile(genomes, (drawn.rounds, 1))}

    parts = (rows(*phase) for phase in phases if phase[1].rounds)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def answered(
    plan: Plan, run: Run, result: Result, genomes: Array | None, draw: Draw, batches: Any
) -> Result:
    """`result` with its answer among the `genomes`. `batches()` counts those of a pass of data."""
    state = result.state
    if genomes is None and not plan.retest:
        value, genome = _running_value(plan, result), result.center_genome
        if state.constraints is not None and run.evidence and run.evidence.typical is not None:
            genome = run.evidence.typical_or_best(run.state)  # the center may be infeasible
        answer = Answer(genome, value, None, state.best.violation, jnp.int32(0), None)
        return _concluded(plan, result.replace(answer=answer, outputs=None))
    candidates: Any = state.search.candidates
    batch = (
        len(candidates) if genomes is None else state.search.batch.rows_that_fit(state.space.size)
    )
    shares = Shares.of(plan, 1 if genomes is None else len(genomes), batch)
    index, first, second = 0, NOTHING, NOTHING
    if genomes is None:
        genome, copies = None, candidates.copies_of_the_mean(shares.rows)
    else:
        genomes = genomes[: shares.finalists]
        if shares.choosing:  # a mere glance needs no fresh batch, so it takes the last step's
            first = draw(genomes, shares.choosing, 0 if shares.measuring else -1, False)
            violations = _violations(first.fitness, run.mean_constraints)
            index = _chosen(first.fitness.value, violations)
        genome = genomes[index]
        copies = jnp.repeat(genome[None], shares.rows, axis=0)
    if shares.measuring:
        second = draw(copies, shares.measuring, shares.choosing, True)

    if second.rounds:
        value, stderr, violation, means = _measured(second.fitness, batches() or np.inf)
        outputs, row = second.outputs, 0
    else:
        value, stderr, outputs, row = _running_value(plan, result), None, first.outputs, index
        violation, means = jax.tree.map(lambda each: each[index], violations), None
        if (known := run.mean_constraints) is not None and known.anchor.size:
            value = jnp.where(known.has_an_exact_objective, first.fitness.value[0, index], value)
    outputs = jax.tree.map(lambda leaf: leaf[row], outputs)
    outputs = outputs if means is None else with_columns(outputs, means)
    nfev = jnp.int32(first.rounds * shares.finalists + second.rounds * shares.rows)
    trials = with_trials(result, state, (genomes, first), (copies, second))
    answer = Answer(genome, value, stderr, violation, nfev, trials)
    return _concluded(plan, result.replace(answer=answer, outputs=outputs or None))


def _concluded(plan: Plan, result: Result) -> Result:
    target = None if plan.target is None else result.state.sign * plan.target.value
    status, success = _ending(result.status, result.success, result.answer, target)
    return result.replace(status=status, success=success)


@jax.jit
def _ending(status: Array, success: Array, answer: Answer, target: Any) -> Any:
    ending = status
    if answer.violation is not None:
        ending = jnp.where(answer.violation > 0, Status.INFEASIBLE.value, ending)
    has_a_value = jnp.isfinite(answer.value) | Fitness(answer.value, answer.violation).is_skipped
    ending = jnp.where(has_a_value, ending, Status.NO_FINITE_VALUE.value)
    if target is not None and answer.stderr is not None:
        # What the search has proven stands unless the retest contradicts it; else that decides.
        bound = upper_bound(answer.value, answer.stderr, answer.nfev)
        bound = jnp.where(success, answer.value - 2 * answer.stderr, bound)
        success = select(jnp.isnan(answer.stderr), success, bound <= target)
    status = jnp.where(is_failure(status), status, ending).astype(jnp.int32)
    return status, success & ~is_failure(status)
