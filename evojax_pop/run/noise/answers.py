"""From the last state of a noisy run to what the user is told."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.fronts.archive import Entries
from evojax_pop.core.status import Status, is_failure
from evojax_pop.kernels import sorting
from evojax_pop.kernels.indexing import first_of
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.noise import retest
from evojax_pop.run.noise.fresh_draws import Draw, Rows
from evojax_pop.run.noise.refreshing import kept_members
from evojax_pop.run.noise.retest import mean_and_stderr, mean_violation, with_trials
from evojax_pop.run.request import DRAWS_FOR_A_POINT, least_retest
from evojax_pop.run.results.result import FrontAnswer, Result
from evojax_pop.support.trees import freeze

_FEW_POINTS = 10  # which a small retest still returns, from fewer draws each


def _size(plan: Plan, run: Run) -> int:
    assert run.state.archive is not None
    goals = run.state.archive.goals
    few = min(plan.retest // least_retest(goals), _FEW_POINTS)
    return min(goals.size, max(plan.retest // DRAWS_FOR_A_POINT, few))


def _front_finalists(plan: Plan, run: Run) -> Array:
    """The genomes from the best fronts of the archive, which has the latest evaluations too.

    Where luck decides what gets there, they are the algorithm's members, which were drawn again.
    """
    assert run.state.archive is not None
    entries = run.state.archive.entries
    count = min(2 * _size(plan, run), len(entries.genomes))
    kept = trade_offs.survivors(entries.fitness, count)[0]
    is_filled = entries.origins[kept, 0] >= 0
    genomes = entries.genomes[jnp.where(is_filled, kept, kept[is_filled.argmax()])]
    if run.refreshing is None:
        return genomes
    members = kept_members(plan.algorithm, run.state)[0]
    members = members[np.linspace(0, len(members) - 1, min(len(members), count)).astype(int)]
    return jnp.where(run.refreshing.is_mostly_luck, jnp.resize(members, genomes.shape), genomes)


def _means(fitness: Fitness, **options: float) -> tuple[Fitness, Array]:
    assert fitness.objectives is not None
    values = jnp.where(jnp.isnan(fitness.value)[..., None], jnp.nan, fitness.objectives)
    means, stderr = mean_and_stderr(values)
    return Fitness(means[:, 0], mean_violation(fitness, **options), objectives=means), stderr


@functools.partial(jax.jit, static_argnames="size")
def _chosen(genomes: Array, fitness: Fitness, size: int) -> tuple[Array, Array]:
    """`size` genomes, and which of them are on the front of the means. The others repeat one."""
    means = _means(fitness, errors=-1)[0]  # so that most prove feasible when measured
    is_copy = jnp.tril((genomes[:, None] == genomes[None]).all(axis=2), -1).any(axis=1)
    means = means.replace(value=jnp.where(is_copy, jnp.nan, means.value))
    leads = trade_offs.is_leading(means)
    stays = trade_offs.thinned(trade_offs.objectives(means), leads, size)
    chosen, is_real = first_of(stays, size), jnp.arange(size) < jnp.maximum(stays.sum(), 1)
    return genomes[jnp.where(is_real, chosen, chosen[0])], is_real


@jax.jit
def _measured(fitness: Fitness, is_real: Array) -> tuple[Fitness, Array, Array]:
    """The means and their errors in the order of a front's rows, and that order."""
    means, stderr = _means(fitness)
    order = sorting.order([(~is_real).astype(jnp.int32), sorting.float_key(means.value)])
    order = jnp.where(is_real, order, order[is_real.sum() - 1])
    return means[order], stderr[order], order


def _front_answered(plan: Plan, run: Run, result: Result, genomes: Array, draw: Draw) -> Result:
    """`result` with its front among the `genomes`.

    The means are not sifted again, which would favor luck; so one may dominate another by chance.
    """
    size = _size(plan, run)
    choosing = max(plan.retest // 2 // len(genomes), 1)
    first = draw(genomes, choosing, 0, False)
    chosen, is_real = _chosen(genomes, first.fitness, size)
    second = draw(chosen, (plan.retest - choosing * len(genomes)) // size, choosing, True)
    means, stderr, order = _measured(second.fitness, is_real)
    aux = second.outputs.get("aux")
    if isinstance(aux, Rows):
        aux = freeze([aux[row] for row in order[: int(is_real.sum())]])
    else:
        aux = jax.tree.map(lambda leaf: leaf[order], aux)
    nfev = jnp.int32(first.rounds * len(genomes) + second.rounds * size)
    trials = with_trials(result, result.state, (genomes, first), (chosen, second))
    entries = Entries(chosen[order], means, jnp.full((size, 2), -1, jnp.int32), aux)
    status = jnp.asarray(result.status)
    if means.violation is not None:
        is_infeasible = (means.violation > 0).all() & ~is_failure(status)
        status = jnp.where(is_infeasible, Status.INFEASIBLE.value, status)
    answer = FrontAnswer(entries, is_real, stderr, nfev, trials)
    return result.replace(answer=answer, status=status, success=~is_failure(status))


def finalists(plan: Plan, run: Run, favorite: Array) -> Array | None:
    """The genomes among which the answer is chosen; `favorite` is the center of the search."""
    if run.state.archive is None:
        return retest.finalists(plan, run, favorite)
    return _front_finalists(plan, run) if plan.retest else None


def answered(
    plan: Plan,
    run: Run,
    result: Result,
    genomes: Array | None,
    draw: Draw,
    batches: Callable[[], int | None],
) -> Result:
    """`result` with its answer. `batches()` is the number in one pass of the data, if known."""
    if run.state.archive is None:
        return retest.answered(plan, run, result, genomes, draw, batches)
    return result if genomes is None else _front_answered(plan, run, result, genomes, draw)
