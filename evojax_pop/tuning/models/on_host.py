"""The models of plain Python functions: any objects, which `train` may change in place."""

import copy
import inspect
import io
import math
import pickle
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.host import parsing
from evojax_pop.core.evaluation.host.workers import failure_of
from evojax_pop.storage.files import Contents
from evojax_pop.support import jax_settings, precision
from evojax_pop.support.digests import held_in
from evojax_pop.support.pools.jobs import WorkerCrash
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import freeze, map_leading, thaw
from evojax_pop.tuning.models.training import Training, checked_pair
from evojax_pop.tuning.trials import Stage, Trials

# The module and the name of what each of cloudpickle's makers is about to make.
_NAMES_IN: dict[str, Callable[..., tuple[Any, str]]] = {
    "_make_skeleton_class": lambda _, name, __, namespace, *rest: (
        namespace.get("__module__"),
        name,
    ),
    "_make_skeleton_enum": lambda _, name, __, ___, module, *rest: (module, name),
    "_make_function": lambda code, names, *rest: (names.get("__name__"), code.co_qualname),
}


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
    is_new: bool,
    model: Any,
    settings: Any,
    keys: Any,
    init: Any,
    train: Any,
    catch: Any,
    *args: Any,
) -> tuple[Any, list[float], str | None]:
    """The model after a round for each key, its scores, and what was caught.

    The first key of a model that `is_new` is for `init`. A failed trial is not trained further.
    """
    scores: list[float] = []
    caught = lambda error: (None, scores, f"{type(error).__name__}: {error}")
    if is_new:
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
        self.finished: dict[int, Any] = {}  # by slot, what `_run` has returned in the present round
        self.is_resumable = False  # though a round was cut short
        self._under_way: Any = None  # a stage's scores and calls so far, its round and its rows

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
        scores = np.full((len(slots), self.training.rounds), np.nan, trials.curves.dtype)
        counts, end = np.zeros(len(slots), np.int32), stage.first + stage.length
        length = 1 if train.host.timeout else stage.length  # since a timeout is for one round
        for first in range(stage.first, end, length):
            of_rounds = keys[:, first + bool(first) : first + length + 1]
            calls = {
                slots[r]: (not first, self.store[slots[r]], settings[r], of_rounds[r]) for r in rows
            }
            self._under_way = scores, counts, first, rows
            self._absorb(trials, self._called(calls))
            rows = [row for row in rows if not np.isnan(scores[row, first])]
        self._under_way = None
        return scores, counts

    def _absorb(self, trials: Trials, found: dict[int, Any]) -> None:
        (scores, counts, first, rows), slots = self._under_way, trials.slots.tolist()
        for row in (row for row in rows if slots[row] in found):
            self.store[slots[row]], values, error = found[slots[row]]
            scores[row, first : first + len(values)] = values
            counts[row] += len(values)
            self.errors += [(int(trials.holders[slots[row]]), error)] if error else []

    def salvaged(self, trials: Trials, stage: Stage, sign: int) -> Trials:
        """The trial table with the calls that had ended when an exception broke this stage."""
        if self._under_way is None:
            return trials
        self._absorb(trials, self.finished)
        scores, counts = self._under_way[:2]
        names = "curves", "reached", "calls", "has_failed"
        table = {name: np.array(getattr(trials, name)) for name in names}
        active, end = np.asarray(trials.active), stage.first + counts
        for row in np.flatnonzero(counts):
            trial, of_trial = active[row], scores[row, stage.first : end[row]]
            table["curves"][trial, stage.first : end[row]] = sign * of_trial
            table["reached"][trial], table["has_failed"][trial] = end[row], np.isnan(of_trial).any()
            table["calls"][trial] += counts[row]
        return trials.replace(**table)

    def _called(self, calls: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        train, slots = self.training.train, [slot for slot in calls if slot not in self.finished]

        def read(index: int, outcome: Callable[[], Any]) -> None:
            try:
                self.finished[slots[index]] = outcome()
            except Exception as error:
                place = lambda: f"at the settings {calls[slots[index]][2]!r}"
                # Any other exception that is to be caught comes from our own checks.
                catch = train.catch if isinstance(error, WorkerCrash) else ()
                self.finished[slots[index]] = None, [math.nan], failure_of(error, catch, place)

        shared = self.training.init, train.fun, train.catch, *train.args.given()
        try:
            with precision.users_own(), jax_settings.users_promotion():
                train.host.run(_run, shared, [calls[slot] for slot in slots], read)
        except BaseException:
            self.is_resumable = train.host.has_copies
            raise
        found, self.finished = self.finished, {}
        return found

    def model(self, slot: int, genome: Array) -> Any:
        """The model in a slot."""
        return Held(self.store.get(slot))

    def stored(self) -> Any:
        """Arrays for a checkpoint."""
        try:
            return {
                "pickle": np.frombuffer(cloudpickle.dumps((self.store, self.finished)), np.uint8)
            }
        except Exception as error:  # whatever the objects in a model raise
            raise TypeError(
                f"tune: a checkpoint needs models that can be pickled, but one cannot be ({error})."
            ) from error

    def restore(self, contents: Contents, trials: Trials) -> None:
        """Undo `stored`."""
        if not contents.is_private:
            raise contents.refusal(
                "holds pickled models, which can run code, and another user owns it or may write "
                "to it",
                "if you trust it, make a copy that only you can change (chmod go-w)",
            )
        data = io.BytesIO(contents.arrays["models/pickle"].tobytes())
        with precision.users_own():
            reader = _WithTodaysCode(data, self.training.init, self.training.train.fun)
            self.store, self.finished = reader.load()


class _WithTodaysCode(pickle.Unpickler):
    """cloudpickle stores the classes and functions of a script whole. Today's take their place."""

    def __init__(self, file: Any, *functions: Any) -> None:
        super().__init__(file)
        closures = (
            function.__closure__ or () for function in filter(inspect.isfunction, functions)
        )
        held = (held_in(cell) for closure in closures for cell in closure)
        self._local = {kind.__name__: kind for kind in held if isinstance(kind, type)}
        self._todays: dict[int, Any] = {}

    def find_class(self, module: str, name: str) -> Any:
        usual = super().find_class(module, name)
        if module.startswith("cloudpickle") and name in ("_class_setstate", "_function_setstate"):
            return lambda kind, state: None if id(kind) in self._todays else usual(kind, state)
        if module.startswith("cloudpickle") and name in _NAMES_IN:
            return lambda *parts: self._today(*_NAMES_IN[name](*parts)) or usual(*parts)
        return usual

    def _today(self, module: str | None, name: str) -> Any:
        found = self._local.get(name) or vars(sys.modules.get(module or "", object)).get(name)
        if not (isinstance(found, type) or inspect.isfunction(found)):
            return None
        return self._todays.setdefault(id(found), found)


def _copied(model: Any) -> Any:
    try:
        return copy.deepcopy(model)
    except Exception as error:  # whatever the objects in a model raise
        raise TypeError(
            f"PBT copies models with copy.deepcopy, which fails on this one ({error}). Keep files, "
            "loaders and connections in args."
        ) from error
