"""The models of JAX functions, as arrays with a row for each slot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.run.checkpoint.files import Contents
from evojax_pop.run.sharding import to_host
from evojax_pop.support.programs import Program
from evojax_pop.tuning.models import side_by_side
from evojax_pop.tuning.models.training import Leaves, Training, assembled
from evojax_pop.tuning.trials import Stage, Trials


def _put(store: Leaves, slots: Array, models: Leaves) -> Leaves:
    return [old.at[slots].set(new) for old, new in zip(store, models, strict=True)]


def blank(training: Training, trials: Trials) -> Leaves:
    """The slots before any model is in them."""
    shapes = jax.eval_shape(side_by_side.made, training, trials.genomes[:1], trials.active[:1])
    return [jnp.zeros((len(trials.holders), *leaf.shape[1:]), leaf.dtype) for leaf in shapes]


def with_new(training: Training, store: Leaves, trials: Trials) -> Leaves:
    """With new models in the slots of a stage."""
    models = side_by_side.made(training, trials.genomes[trials.active], trials.active)
    return _put(store, trials.slots, models)


def with_copies(training: Training, store: Leaves, trials: Trials) -> Leaves:
    """With the models from the sources of a stage in its slots."""
    return _put(store, trials.slots, [leaf[trials.sources] for leaf in store])


def trained(
    training: Training, store: Leaves, trials: Trials, first: Any, length: Any, width: int
) -> tuple[Leaves, Array]:
    """After a stage, with a row of scores for each of `trials.slots`."""
    slots, active = trials.slots[:width], trials.active[:width]
    models, scores = side_by_side.trained(
        training, [leaf[slots] for leaf in store], trials.genomes[active], active, first, length
    )
    return _put(store, slots, models), jnp.pad(scores, ((0, len(trials.slots) - width), (0, 0)))


def _blank(training: Training, trials: Trials) -> Leaves:
    devices = training.train.devices
    return blank(training, trials) if devices is None else devices.whole(blank(training, trials))


_blank_program, _trained = Program(_blank), Program(trained, "width", donates=True)
_with = {True: Program(with_new, donates=True), False: Program(with_copies, donates=True)}
_row = jax.jit(lambda store, slot: [leaf[slot] for leaf in store])


class StackedModels:
    """For a loop in Python. Each call overwrites the arrays."""

    is_overwritten = True

    def __init__(self, training: Training, trials: Trials) -> None:
        self.training = training.on_the_device()
        self.errors: list[tuple[int, str]] = []
        self.store = _blank_program(self.training, _bare(trials))

    def prepare(self, trials: Trials, stage: Stage) -> None:
        """Fill the slots of a stage."""
        self.store = _with[stage.first == 0](self.training, self.store, _bare(trials))

    def train(self, trials: Trials, stage: Stage) -> tuple[Any, Any]:
        """The scores, and the calls that each trial took."""
        span = np.int32(stage.first), np.int32(stage.length)
        self.store, scores = _trained(
            self.training, self.store, _bare(trials), *span, width=stage.width
        )
        is_shared = self.training.train.devices is not None
        return to_host(scores) if is_shared else scores, np.full(len(scores), span[1])

    def model(self, slot: int, genome: Array) -> Any:
        """The frozen model in a slot."""
        return assembled(self.training, _row(self.store, np.int32(slot)), genome)

    def stored(self) -> Any:
        """Arrays for a checkpoint."""
        return self.store

    def restore(self, contents: Contents, trials: Trials) -> None:
        """Undo `stored`. A run with more slots keeps the others."""
        found = contents.restore("models", self.store, any_length=True)
        self.store = [
            old.at[: len(new)].set(new) for old, new in zip(self.store, found, strict=True)
        ]


def _bare(trials: Trials) -> Trials:
    return trials.replace(memory=None)
