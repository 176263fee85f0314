"""From the last state of a noisy run to what the user is told."""

from collections.abc import Callable

from jax import Array

from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.noise import front_retest, retest
from evojax_pop.run.noise.fresh_draws import Draw
from evojax_pop.run.results.result import Result


def finalists(plan: Plan, run: Run, favorite: Array) -> Array | None:
    """The genomes among which the answer is chosen; `favorite` is the center of the search."""
    if run.state.archive is None:
        return retest.finalists(plan, run, favorite)
    return front_retest.finalists(plan, run) if plan.retest else None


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
    return result if genomes is None else front_retest.answered(plan, run, result, genomes, draw)
