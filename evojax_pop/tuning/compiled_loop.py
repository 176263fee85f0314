"""A whole tuning run as one loop, for `jit` and `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels import loops, meshes
from evojax_pop.kernels.branching import any_lane, rarely, select
from evojax_pop.support.programs import Program
from evojax_pop.tuning.models import stacked
from evojax_pop.tuning.models.training import Leaves, Training, assembled, new_model, one_round
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.trials import Job, Trials


def _manual_axes(job: Job, training: Training) -> frozenset[str]:
    """Along which the run differs. The functions may close over data, or sum over devices."""
    if not meshes.is_manual():
        return frozenset()
    axes = [meshes.axes_of((job, training.key))]

    def look() -> None:
        genome, zero = training.space.sample(0, 1)[0], jnp.int32(0)
        model = new_model(training, genome, zero)[0]
        axes.append(meshes.axes_of((model, one_round(training, model, genome, zero, zero))))

    jax.eval_shape(look)
    return frozenset().union(*axes)


def _whole_run(holder: tuple[Job, Training]) -> tuple[TuneResult, Leaves, Array]:
    job, training = holder

    def turn(carry: tuple[Trials, Leaves, Array]) -> tuple[Trials, Leaves, Array]:
        trials, store, _ = carry
        is_due = trials.is_due & job.has_budget(trials)
        trials = rarely(is_due, job.assigned, trials)
        lanes, length = trials.lanes, job.length(trials)
        is_fresh = lanes.is_busy & (is_due | (trials.spent == 0))
        store = stacked.prepared(training, store, lanes._replace(is_busy=is_fresh))
        store, outcome = stacked.trained(training, store, lanes, length)
        trials = select(length > 0, job.recorded(trials, outcome), trials)
        return trials, store, any_lane((length > 0) & job.has_budget(trials))

    with meshes.varying(_manual_axes(job, training)):
        trials = job.started()
        first = trials, stacked.blank(training, trials.lanes, len(trials.holders)), jnp.bool_(True)
        trials, store, _ = loops.while_loop(lambda carry: carry[2], turn, first)
    result, slot, genome = TuneResult.of(job, trials, job.method.ending(job, trials))
    return result, [leaf[slot] for leaf in store], genome


_program = Program(_whole_run)


def whole_run(job: Job, training: Training) -> TuneResult:
    """The result of a run that needs no Python between its rounds."""
    result, leaves, genome = _program((job, training))
    return result.replace(space=job.space, held=assembled(training, leaves, genome))
