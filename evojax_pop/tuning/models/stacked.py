"""The models of JAX functions: stacked in arrays, or in groups if their shapes differ."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.combinations import group_size
from evojax_pop.core.space import Space
from evojax_pop.storage.files import Contents
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import map_leading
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
        found = contents.restore("models", self.store, free_axes=1)
        self.store = [
            old.at[: len(new)].set(new) for old, new in zip(self.store, found, strict=True)
        ]


def _bare(trials: Trials) -> Trials:
    return trials.replace(memory=None)


def _combinations(space: Space, genomes: Array) -> Array:
    return space.combination(map_leading(space.decode, 1, genomes))


def _made(training: Training, genome: Array, trial: Array) -> Leaves:
    return [leaf[0] for leaf in side_by_side.made(training, genome[None], trial[None])]


def _trained_group(
    training: Training, models: list[Leaves], *others: Any
) -> tuple[list[Leaves], Array]:
    stacked = [jnp.stack(leaves) for leaves in zip(*models, strict=True)]
    stacked, scores = side_by_side.trained(training, stacked, *others)
    return [[leaf[row] for leaf in stacked] for row in range(len(models))], scores


_numbers = Program(_combinations)
_make = Program(_made, brief=True)
_train = Program(_trained_group)


class GroupedModels:
    """Trials that share their choices train in groups of one size, and those left over alone.

    Filling a group with copies would need no second program, but would spend rounds on nothing.
    """

    is_overwritten = False

    def __init__(self, training: Training, trials: Trials) -> None:
        self.training = training.on_the_device()
        self.errors: list[tuple[int, str]] = []
        self.store: dict[int, Leaves] = {}
        self.size = group_size(len(trials.slots), training.space)

    def _for(self, combination: Any) -> Training:
        return self.training.replace(combination=int(combination))

    def _rows(self, trials: Trials, slots: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The genomes, the trials and the combinations in these slots."""
        holders, genomes = np.asarray(trials.holders)[slots], np.asarray(trials.genomes)
        return (
            genomes[holders],
            holders,
            np.asarray(_numbers(self.training.space, genomes))[holders],
        )

    def prepare(self, trials: Trials, stage: Stage) -> None:
        """Fill the slots of a stage."""
        slots, sources = (
            np.asarray(array)[: stage.width] for array in (trials.slots, trials.sources)
        )
        if stage.first:
            models = [self.store[source] for source in sources]
        else:
            rows = zip(*self._rows(trials, slots), strict=True)
            models = [_make(self._for(number), genome, trial) for genome, trial, number in rows]
        self.store = self.store | dict(zip(slots.tolist(), models, strict=True))

    def _groups(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        for number in np.unique(numbers):
            members = np.flatnonzero(numbers == number)
            whole = len(members) - len(members) % self.size
            yield from members[:whole].reshape(-1, self.size)
            yield from members[whole:, None]

    def train(self, trials: Trials, stage: Stage) -> tuple[Any, Any]:
        """The scores, and the calls that each trial took."""
        slots = np.asarray(trials.slots)[: stage.width]
        genomes, active, numbers = self._rows(trials, slots)
        span, store, found = (np.int32(stage.first), np.int32(stage.length)), dict(self.store), []
        for rows in self._groups(numbers):
            models = [store[slot] for slot in slots[rows]]
            models, outcome = _train(
                self._for(numbers[rows[0]]), models, genomes[rows], active[rows], *span
            )
            store.update(zip(slots[rows].tolist(), models, strict=True))
            found.append((rows, outcome))
        scores = np.zeros((len(trials.slots), self.training.rounds), trials.curves.dtype)
        for rows, outcome in found:
            scores[rows] = to_host(outcome)
        self.store = store
        return scores, np.full(len(scores), span[1])

    def model(self, slot: int, genome: Array) -> Any:
        """The frozen model in a slot."""
        number = _numbers(self.training.space, genome[None])[0]
        return assembled(self._for(number), self.store[slot], genome)

    def stored(self) -> Any:
        """Arrays for a checkpoint."""
        return self.store

    def restore(self, contents: Contents, trials: Trials) -> None:
        """Undo `stored`."""
        slots = np.flatnonzero(np.asarray(trials.holders) >= 0)
        like = {
            int(slot): jax.eval_shape(_made, self._for(number), genome, trial)
            for slot, genome, trial, number in zip(slots, *self._rows(trials, slots), strict=True)
        }
        self.store = contents.restore("models", like)
