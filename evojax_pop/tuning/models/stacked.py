"""The models of JAX functions: stacked in arrays, or in groups if their shapes differ."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.combinations import group_size
from evojax_pop.core.space import Space
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import any_lane
from evojax_pop.storage.files import Contents
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import map_leading
from evojax_pop.tuning.models import side_by_side
from evojax_pop.tuning.models.training import Leaves, Training, assembled
from evojax_pop.tuning.trials import Lanes, Outcome, Trials


def _put(store: Leaves, slots: Array, counts: Array, models: Leaves) -> Leaves:
    places = lambda leaf: jnp.where(counts, slots, len(leaf))
    return [a.at[places(a)].set(b, mode="drop") for a, b in zip(store, models, strict=True)]


def blank(training: Training, lanes: Lanes, slots: int) -> Leaves:
    """The slots before any model is in them."""
    shapes = jax.eval_shape(side_by_side.made, training, lanes.genomes[:1], lanes.trials[:1])
    return [jnp.zeros((slots, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]


def prepared(training: Training, store: Leaves, lanes: Lanes) -> Leaves:
    """With a new model for each trial that begins, and with the copies that others take over."""
    is_new = lanes.is_busy & (lanes.reached == 0)
    copies = [leaf[lanes.sources] for leaf in store]
    made = lambda: side_by_side.made(training, lanes.genomes, lanes.trials)
    models = loops.cond(any_lane(is_new.any()), made, lambda: copies)
    if training.may_change:  # all begin at once
        return _put(store, lanes.slots, lanes.is_busy, models)
    return _put(store, lanes.slots, is_new, models)


def trained(training: Training, store: Leaves, lanes: Lanes, length: Any) -> tuple[Leaves, Outcome]:
    """After at most so many rounds."""
    models = [leaf[lanes.slots] for leaf in store]
    models, outcome = side_by_side.trained(training, models, lanes, length)
    return _put(store, lanes.slots, outcome.rounds > 0, models), outcome


def _blank(training: Training, lanes: Lanes, slots: int) -> Leaves:
    devices, store = training.train.devices, blank(training, lanes, slots)
    return store if devices is None else devices.whole(store)


_blank_program = Program(_blank, "slots")
_prepared, _trained = (Program(function, donates=True) for function in (prepared, trained))
_row = jax.jit(lambda store, slot: [leaf[slot] for leaf in store])


class StackedModels:
    """For a loop in Python. Each call overwrites the arrays."""

    is_overwritten = True

    def __init__(self, training: Training, lanes: Lanes, slots: int) -> None:
        self.training = training.on_the_device()
        self.errors: list[tuple[int, str]] = []
        self.store = _blank_program(self.training, lanes, slots=slots)

    def prepare(self, lanes: Lanes) -> None:
        """Fill the slots of lanes that have just got their trials."""
        self.store = _prepared(self.training, self.store, lanes)

    def train(self, lanes: Lanes, length: int) -> Outcome:
        """Train for so many rounds, or until a trial fails."""
        self.store, outcome = _trained(self.training, self.store, lanes, np.int32(length))
        return outcome if self.training.train.devices is None else jax.tree.map(to_host, outcome)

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


def _combinations(space: Space, genomes: Array) -> Array:
    return space.combination(map_leading(space.decode, 1, genomes))


def _made(training: Training, genome: Array, trial: Array) -> Leaves:
    return [leaf[0] for leaf in side_by_side.made(training, genome[None], trial[None])]


def _trained_group(
    training: Training, models: list[Leaves], lanes: Lanes, length: Array
) -> tuple[list[Leaves], Outcome]:
    stacked = [jnp.stack(leaves) for leaves in zip(*models, strict=True)]
    stacked, outcome = side_by_side.trained(training, stacked, lanes, length)
    return [[leaf[row] for leaf in stacked] for row in range(len(models))], outcome


_numbers = Program(_combinations)
_make = Program(_made, brief=True)
_train = Program(_trained_group)


class GroupedModels:
    """Trials that share their choices train in groups of one size, and those left over alone.

    Filling a group with copies would need no second program, but would spend rounds on nothing.
    """

    is_overwritten = False

    def __init__(self, training: Training, lanes: Lanes, slots: int) -> None:
        self.training = training.on_the_device()
        self.errors: list[tuple[int, str]] = []
        self.store: dict[int, Leaves] = {}
        self.size = group_size(len(lanes.slots), training.space)

    def _for(self, combination: Any) -> Training:
        return self.training.replace(combination=int(combination))

    def prepare(self, lanes: Lanes) -> None:
        """Fill the slots of lanes that have just got their trials."""
        numbers, filled = np.asarray(_numbers(self.training.space, lanes.genomes)), {}
        for lane in np.flatnonzero(lanes.is_busy):
            trial = self._for(numbers[lane]), lanes.genomes[lane], lanes.trials[lane]
            model = self.store[lanes.sources[lane]] if lanes.reached[lane] else _make(*trial)
            filled[int(lanes.slots[lane])] = model
        self.store = self.store | filled

    def _groups(self, numbers: np.ndarray, is_busy: np.ndarray) -> Iterator[np.ndarray]:
        for number in np.unique(numbers[is_busy]):
            members = np.flatnonzero(is_busy & (numbers == number))
            whole = len(members) - len(members) % self.size
            yield from members[:whole].reshape(-1, self.size)
            yield from members[whole:, None]

    def train(self, lanes: Lanes, length: int) -> Outcome:
        """Train for so many rounds, or until a trial fails."""
        numbers, store = np.asarray(_numbers(self.training.space, lanes.genomes)), dict(self.store)
        found = []
        for rows in self._groups(numbers, lanes.is_busy):
            group, slots = Lanes(*(field[rows] for field in lanes)), lanes.slots[rows].tolist()
            models = [store[slot] for slot in slots]
            models, own = _train(self._for(numbers[rows[0]]), models, group, np.int32(length))
            store.update(zip(slots, models, strict=True))
            found.append((rows, own))

        def joined(*parts: Array) -> np.ndarray:
            whole = np.zeros((len(numbers), *parts[0].shape[1:]), parts[0].dtype)
            whole[np.concatenate([rows for rows, _ in found])] = np.concatenate(
                list(map(to_host, parts))
            )
            return whole

        outcome = jax.tree.map(joined, *(own for _, own in found))
        self.store = store
        return outcome

    def model(self, slot: int, genome: Array) -> Any:
        """The frozen model in a slot."""
        number = _numbers(self.training.space, genome[None])[0]
        return assembled(self._for(number), self.store[slot], genome)

    def stored(self) -> Any:
        """Arrays for a checkpoint."""
        return self.store

    def restore(self, contents: Contents, trials: Trials) -> None:
        """Undo `stored`."""
        holders, genomes = np.asarray(trials.holders), np.asarray(trials.genomes)
        numbers = np.asarray(_numbers(self.training.space, genomes[holders]))
        like = {
            slot: jax.eval_shape(_made, self._for(numbers[slot]), genomes[trial], trial)
            for slot, trial in enumerate(holders)
            if trial >= 0
        }
        self.store = contents.restore("models", like)
