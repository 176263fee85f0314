"""Training the winner of a tuning run again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.objective import as_objective
from evojax_pop.core.space import Space
from evojax_pop.kernels import loops
from evojax_pop.run.results import python_values
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import thaw
from evojax_pop.tuning.models import on_host, side_by_side
from evojax_pop.tuning.models.training import Leaves, Training, assembled, one_round


class Ancestry(Struct):
    """The key of a run, and for each round the trial that trained its winner, with its genome."""

    key: Array
    trials: Array
    genomes: Array


def _again(training: Training, trials: Array, genomes: Array) -> tuple[Leaves, Array]:
    first = [leaf[0] for leaf in side_by_side.made(training, genomes[:1], trials[:1])]
    rows = genomes, trials, jnp.arange(len(trials), dtype=jnp.int32)
    leaves, scores = loops.scan(lambda own, row: one_round(training, own, *row)[:2], first, rows)
    return leaves, scores[-1]


_program = Program(_again)


def trained_again(
    space: Space, ancestry: Ancestry, schedule: Any, init: Any, train: Any, args: tuple[Any, ...]
) -> tuple[Any, Any]:
    """The model and its last score. The `schedule` is decoded and frozen."""
    function, trials, genomes = (
        as_objective(train).with_args(args),
        ancestry.trials,
        ancestry.genomes,
    )
    training = Training(function, space, ancestry.key, as_objective(init).fun, 1)
    if function.host:
        rounds = np.append(trials[0], trials), np.arange(-1, len(trials))
        keys = np.array(jax.random.key_data(jax.vmap(training.key_of)(*rounds)))
        settings = python_values.each_of(space, schedule, len(trials))
        return on_host.trained_alone(training, settings, keys)
    if space.combinations > 1:
        training = training.replace(combination=int(space.combination(space.decode(genomes[0]))))
    leaves, score = _program(training, trials, genomes)
    return thaw(assembled(training, leaves, genomes[-1])), score
