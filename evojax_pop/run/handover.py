"""Going on under another plan: that for a larger budget, or for an objective that is noisy."""

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import generation
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.measure import fitness_of
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.fronts.archive import Archive
from evojax_pop.core.hooks import Origin
from evojax_pop.core.stacks import as_row
from evojax_pop.core.state import State
from evojax_pop.run.loops.journal import Journal
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.results.result import flat_trials
from evojax_pop.support.programs import Program

_MOST_TRIALS = 4096  # that are sorted for a new search


def _ordered(state: State, trials: dict[str, jax.Array] | None) -> Origin:
    if trials is not None:
        genomes, violation = trials["genomes"], trials["violation"]
        fitness = fitness_of(state, trials["values"], len(genomes)).replace(violation=violation)
    elif state.archive is not None:
        genomes, fitness = state.archive.entries.genomes, state.archive.entries.fitness
    else:
        genomes, fitness = state.best_row[None], state.best.plain()[None]
    fitness = fitness.replace(unrelaxed=None if state.slack is None else fitness.violation)
    order = (Fitness.order if state.archive is None else trade_offs.order)(fitness)
    return Origin(genomes[order], fitness[order])


def _centered(algorithm: Algorithm, state: State) -> Origin:
    return Origin(as_row(state.space, generation.center(algorithm, state))[None], state.blank(1))


_in_order, _at_the_center = Program(_ordered, brief=True), Program(_centered, brief=True)


def origin_for(plan: Plan, journal: Journal, earlier: Plan) -> Origin | None:
    """What the search of the new `plan` starts from.

    With noise, the best points are only the luckiest, so just a model can make use of them.
    """
    state, trials = journal.run.state.replace(outputs=None), journal.history().trials
    if not state.batches:
        return None
    if plan.is_noisy and not plan.algorithm.keeps_trials:
        return _at_the_center(earlier.algorithm, state) if earlier.is_noisy else None
    has_few = trials is not None and state.nfev <= _MOST_TRIALS
    return _in_order(state, flat_trials(state, trials) if has_few else None)


def taken_over(plan: Plan, journal: Journal, earlier: Plan, run: Run) -> Journal:
    """The `journal` of the `earlier` plan, with the new `run` of this one for its next steps."""
    state, new, history = journal.run.state, run.state, journal.history()
    if state.recipe != new.recipe:
        past = np.reshape([] if state.earlier is None else state.earlier, (-1, 2))
        current = state.batches - past[:, 0].sum(), len(state.search.candidates)
        state = state.replace(
            search=new.search,
            algorithm_name=new.algorithm_name,
            recipe=new.recipe,
            earlier=jnp.asarray(np.vstack([past, current]).astype(np.int32)),
            archive=new.archive and jax.jit(Archive.taking_over)(new.archive, state.archive),
        )
    if plan.is_noisy and not earlier.is_noisy:
        history = history.replace(best=history.mean)
    history = history if plan.keeps_trials else history.replace(trials=None)
    return Journal(run.replace(state=state), history, journal.errors)
