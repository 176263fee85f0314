"""The models of JAX functions with static choices, whose shapes may differ from slot to slot."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.combinations import group_size
from evojax_pop.core.space import Space
from evojax_pop.run.checkpoint.files import Contents
from evojax_pop.run.sharding import to_host
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import map_leading
from evojax_pop.tuning.models import side_by_side
from evojax_pop.tuning.models.training import Leaves, Training, assembled
from evojax_pop.tuning.trials import Stage, Trials


def _combinations(space: Space, genomes: Array) -> Array:
    return space.combination(map_leading(space.decode, 1, genomes))


def _made(training: Training, genome: Array, trial: Array) -> Leaves:
    return [leaf[0] for leaf in side_by_side.made(training, genome[None], trial[None])]


def _trained(training: Training, models: list[Leaves], *others: Any) -> tuple[list[Leaves], Array]:
    stacked = [jnp.stack(leaves) for leaves in zip(*models, strict=True)]
    stacked, scores = side_by_side.trained(training, stacked, *others)
    return [[leaf[row] for leaf in stacked] for row in range(len(models))], scores


_numbers, _make, _train = Program(_combinations), Program(_made, brief=True), Program(_trained)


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
        own, genomes = np.asarray(trials.holders)[slots], np.asarray(trials.genomes)
        return genomes[own], own, np.asarray(_numbers(self.training.space, genomes))[own]

    def prepare(self, trials: Trials, stage: Stage) -> None:
        """Fill the slots of a stage."""
        slots, sources = (np.asarray(own)[: stage.width] for own in (trials.slots, trials.sources))
        if stage.first:
            models = [self.store[source] for source in sources]
        else:
            rows = zip(*self._rows(trials, slots), strict=True)
            models = [_make(self._for(number), genome, trial) for genome, trial, number in rows]
        self.store = self.store | dict(zip(slots.tolist(), models, strict=True))

    def _groups(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        for number in np.unique(numbers):
            own = np.flatnonzero(numbers == number)
            whole = len(own) - len(own) % self.size
            yield from own[:whole].reshape(-1, self.size)
            yield from own[whole:, None]

    def train(self, trials: Trials, stage: Stage) -> tuple[Any, Any]:
        """The scores, and the calls that each trial took."""
        slots = np.asarray(trials.slots)[: stage.width]
        genomes, active, numbers = self._rows(trials, slots)
        span, store, found = (np.int32(stage.first), np.int32(stage.length)), dict(self.store), []
        for rows in self._groups(numbers):
            models = [store[slot] for slot in slots[rows]]
            models, own = _train(
                self._for(numbers[rows[0]]), models, genomes[rows], active[rows], *span
            )
            store.update(zip(slots[rows].tolist(), models, strict=True))
            found.append((rows, own))
        scores = np.zeros((len(trials.slots), self.training.rounds), trials.curves.dtype)
        for rows, own in found:
            scores[rows] = to_host(own)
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
