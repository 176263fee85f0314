"""The models of plain Python functions: any objects, which `train` may change in place."""

import copy
import math
import pickle
from typing import Any

import cloudpickle
import jax
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.host import parsing
from evojax_pop.run.checkpoint.files import Contents
from evojax_pop.support import jax_settings, precision
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import freeze, map_leading, thaw
from evojax_pop.tuning.models.training import Training, checked_pair
from evojax_pop.tuning.trials import Stage, Trials


@jax.tree_util.register_static
class Held:
    """A model that JAX leaves alone."""

    def __init__(self, model: Any) -> None:
        self.model = model


def _inputs(bare: Training, genomes: Array, trials: Array) -> tuple[Any, Array]:
    """The decoded settings, and the words of the keys for `init` and for each round."""
    keys = jax.vmap(lambda trial: bare.key_of(trial, np.arange(-1, bare.rounds)))(trials)
    return freeze(map_leading(bare.space.decode, 1, genomes)), jax.random.key_data(keys)


_inputs_program = Program(_inputs)


def _run(
    functions: tuple[Any, Any, Any], model: Any, settings: Any, keys: Any, args: tuple[Any, ...]
) -> tuple[Any, list[float], str | None]:
    """The model after a round for each key, its scores, and what was caught.

    With an `init`, the first key is for that. A failed trial is not trained further.
    """
    init, train, catch = functions
    scores: list[float] = []
    caught = lambda error: (None, scores, f"{type(error).__name__}: {error}")
    if init is not None:
        try:
            model, keys = init(_own(settings), keys[0], *args), keys[1:]
        except catch as error:
            return caught(error)
    for key in keys:
        scores.append(math.nan)
        try:
            output = train(model, _own(settings), key, *args)
        except catch as error:
            return caught(error)
        model, score = checked_pair(output)
        score = score.detach() if hasattr(score, "detach") else score  # a PyTorch loss
        scores[-1] = parsing.of_one_point("values", score, "tune: train", lambda: settings)
        if math.isnan(scores[-1]):
            break
    return model, scores, None


def _own(settings: Any) -> Any:
    """With containers and arrays that a function may change."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, settings)


class HostModels:
    """Calls the functions straight from Python, or on the workers of `on_host`."""

    is_overwritten = False

    def __init__(self, training: Training, trials: Trials) -> None:
        self.training, self.bare = training, training.replace(init=None, train=None)
        self.errors: list[tuple[int, str]] = []
        self.store: dict[int, Any] = {}

    def prepare(self, trials: Trials, stage: Stage) -> None:
        """Fill the slots of a stage. New models are made where they are first trained."""
        pairs = zip(trials.slots.tolist()[: stage.width], trials.sources.tolist(), strict=False)
        if stage.first == 0:
            self.store |= {slot: None for slot, _ in pairs}
            return
        with precision.users_own():
            self.store |= {
                slot: _copied(self.store[source]) for slot, source in pairs if slot != source
            }

    def train(self, trials: Trials, stage: Stage) -> tuple[Any, Any]:
        """The scores, and the calls that each trial took."""
        train, slots = self.training.train, trials.slots.tolist()
        active = np.asarray(trials.holders)[slots]
        inputs = _inputs_program(self.bare, np.asarray(trials.genomes)[active], active)
        points, keys = thaw(jax.tree.map(np.array, inputs))
        settings = self.training.space.present_each(points, len(slots))
        rows = np.flatnonzero(~np.asarray(trials.has_failed)[active[: stage.width]]).tolist()
        functions = None if stage.first else self.training.init, train.fun, train.catch
        keys = keys[:, stage.first + bool(stage.first) : stage.first + stage.length + 1]
        calls = [
            (functions, self.store[slots[row]], settings[row], keys[row], train.args.given())
            for row in rows
        ]
        with precision.users_own(), jax_settings.users_promotion():
            found = train.host.run(_run, calls, lambda _, outcome: outcome())
        scores = np.full((len(slots), self.training.rounds), np.nan, trials.curves.dtype)
        counts = np.zeros(len(slots), np.int32)
        for row, (model, own, error) in zip(rows, found, strict=True):
            self.store[slots[row]], counts[row] = model, len(own)
            scores[row, stage.first : stage.first + len(own)] = own
            self.errors += [(int(active[row]), error)] if error else []
        return scores, counts

    def model(self, slot: int, genome: Array) -> Any:
        """The model in a slot."""
        return Held(self.store.get(slot))

    def stored(self) -> Any:
        """Arrays for a checkpoint."""
        try:
            return {"pickle": np.frombuffer(cloudpickle.dumps(self.store), np.uint8)}
        except Exception as error:  # whatever the objects in a model raise
            raise TypeError(
                f"tune: a checkpoint needs models that can be pickled, but one cannot be ({error})."
            ) from error

    def restore(self, contents: Contents, trials: Trials) -> None:
        """Undo `stored`."""
        with precision.users_own():
            self.store = pickle.loads(contents.arrays["models/pickle"].tobytes())


def _copied(model: Any) -> Any:
    try:
        return copy.deepcopy(model)
    except Exception as error:  # whatever the objects in a model raise
        raise TypeError(
            f"PBT copies models with copy.deepcopy, which fails on this one ({error}). Keep files, "
            "loaders and connections in args."
        ) from error
