"""A whole tuning run as one `scan` over its stages, for `jit` and `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels import loops, meshes
from evojax_pop.support.programs import Program
from evojax_pop.tuning.models import stacked
from evojax_pop.tuning.models.training import Leaves, Training, assembled, new_model, one_round
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.trials import Job, Stage, Trials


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
    stages = job.plan.stages
    widths = sorted({stage.width for stage in stages})
    trainers = [functools.partial(stacked.trained, training, width=width) for width in widths]
    fillers = [
        functools.partial(fill, training) for fill in (stacked.with_new, stacked.with_copies)
    ]

    def one_stage(carry: tuple[Trials, Leaves], row: Any) -> tuple[tuple[Trials, Leaves], None]:
        (trials, store), (index, kind, *numbers) = carry, row
        stage = Stage(*numbers)
        trials = loops.cond(index > 0, lambda: job.assigned(trials, index, stage), lambda: trials)
        store = loops.cond(stage.first == 0, *fillers, store, trials)
        store, scores = loops.switch(kind, trainers, store, trials, stage.first, stage.length)
        return (trials.after(stage, job.sign * scores, stage.length), store), None

    table = np.array(
        [(i, widths.index(stage.width), *stage) for i, stage in enumerate(stages)], np.int32
    )
    with meshes.varying(_manual_axes(job, training)):
        trials = job.started()
        trials, store = loops.scan(
            one_stage, (trials, stacked.blank(training, trials)), tuple(table.T)
        )[0]
    result, slot, genome = TuneResult.of(job, trials, jnp.int32(job.ending.value))
    return result, [leaf[slot] for leaf in store], genome


_program = Program(_whole_run)


def whole_run(job: Job, training: Training) -> TuneResult:
    """The result of a run that needs no Python between its stages."""
    result, leaves, genome = _program((job, training))
    return result.replace(space=job.space, held=assembled(training, leaves, genome))
