"""The models of plain Python functions: any objects, which `train` may change in place."""

import copy
import inspect
import io
import math
import pickle
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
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
from evojax_pop.tuning.models import reading
from evojax_pop.tuning.models.training import Training, checked_pair
from evojax_pop.tuning.trials import Lanes, Outcome, Trials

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


def _inputs(bare: Training, lanes: Lanes) -> tuple[Any, Array]:
    """The decoded settings, and the words of the keys for `init` and for the next rounds."""

    def keys(trial: Array, reached: Array) -> Array:
        return bare.key_of(trial, jnp.append(-1, reached + np.arange(bare.chunk)))

    words = jax.random.key_data(jax.vmap(keys)(lanes.trials, lanes.reached))
    return freeze(map_leading(bare.space.decode, 1, lanes.genomes)), words


_inputs_program = Program(_inputs, brief=True)


class Report(NamedTuple):
    """A model, its new scores, what was caught, and the paths of the settings that were read."""

    model: Any
    scores: list[float]
    error: str | None
    reads: Any = ((),)


def _run(
    is_new: bool,
    model: Any,
    settings: Any,
    keys: Any,
    is_watched: bool,
    init: Any,
    train: Any,
    catch: Any,
    *args: Any,
) -> tuple[Any, ...]:
    """A `Report` on a round for each key but the first, which is for `init` if it `is_new`."""
    scores: list[float] = []
    reads: set[reading.Path] = set()
    caught = lambda error: (None, scores, f"{type(error).__name__}: {error}")
    if is_new:
        try:
            model = init(_own(settings), keys[0], *args)
        except catch as error:
            return caught(error)
    for key in keys[1:]:
        scores.append(math.nan)
        given = reading.Watched.of(_own(settings), reads) if is_watched else _own(settings)
        try:
            output = train(model, given, key, *args)
        except catch as error:
            return caught(error)
        model, score = checked_pair(output)
        score = score.detach() if hasattr(score, "detach") else score  # a PyTorch loss
        scores[-1] = parsing.of_one_point("values", score, "tune: train", lambda: settings)
        if math.isnan(scores[-1]):
            break
    return model, scores, None, reads


def trained_alone(training: Training, schedule: list[Any], keys: Any) -> tuple[Any, float]:
    """A model that is trained here with these settings in turn, and its last score."""
    train, report = training.train, Report(None, [], None)
    with precision.users_own():
        for done, settings in enumerate(schedule):
            call = not done, report.model, settings, keys[[0, done + 1]], False
            report = Report(*_run(*call, training.init, train.fun, (), *train.args.given()))
    return report.model, report.scores[-1]


def _own(settings: Any) -> Any:
    """With containers and arrays that a function may change."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, settings)


class HostModels:
    """Calls the functions straight from Python, or on the workers of `on_host`."""

    is_overwritten = False

    def __init__(self, training: Training, lanes: Lanes, slots: int) -> None:
        self.training, self.bare = training, training.replace(init=None, train=None)
        self.errors: list[tuple[int, str]] = []
        self.store: dict[int, Any] = {}
        self.finished: dict[int, Any] = {}  # by slot, what `_run` has returned in the present round
        self.is_resumable = False  # though a round was cut short

    def prepare(self, lanes: Lanes) -> None:
        """Fill the slots of lanes with new work. A new model is made where it is first trained."""
        copies = {}
        for lane in np.flatnonzero(lanes.is_busy):
            slot, source = int(lanes.slots[lane]), int(lanes.sources[lane])
            if not lanes.reached[lane] and self.store.pop(slot, None) is not None:
                self.finished.pop(slot, None)  # which belongs to the slot's last trial
            if slot != source:
                with precision.users_own():
                    copies[slot] = _copied(self.store[source])
        self.store |= copies

    def train(self, lanes: Lanes, length: int) -> Outcome:
        """Train for so many rounds, or until a trial fails."""
        points, keys = thaw(jax.tree.map(np.array, _inputs_program(self.bare, lanes)))
        settings = self.training.space.present_each(points, len(keys))
        calls = {
            slot: (
                not lanes.reached[at],
                self.store.get(slot),
                settings[at],
                keys[at, : length + 1],
            )
            for at, slot in enumerate(lanes.slots.tolist())
            if lanes.is_busy[at]
        }
        self._call(calls)
        return self.ended(lanes)

    def ended(self, lanes: Lanes) -> Outcome:
        """That of the calls that have ended, which are all unless an exception broke the round."""
        training, count = self.training, len(lanes.slots)
        scores = np.full((count, training.chunk), np.nan, jnp.result_type(float))
        rounds, calls = np.zeros((2, count), np.int32)
        is_read = np.ones(lanes.genomes.shape, bool) if training.may_change else None
        for lane in np.flatnonzero(lanes.is_busy):
            if (slot := int(lanes.slots[lane])) in self.finished:
                self.store[slot], values, error, reads = Report(*self.finished.pop(slot))
                scores[lane, : len(values)] = values
                rounds[lane], calls[lane] = max(len(values), 1), len(values)
                self.errors += [(int(lanes.trials[lane]), error)] if error else []
                if is_read is not None:
                    is_read[lane] = reading.genes_at(training.space, reads)
        return Outcome(scores, rounds, calls, is_read)

    def _call(self, calls: dict[int, tuple[Any, ...]]) -> None:
        train, slots = self.training.train, [slot for slot in calls if slot not in self.finished]

        def read(index: int, outcome: Callable[[], Any]) -> None:
            try:
                self.finished[slots[index]] = outcome()
            except Exception as error:
                place = lambda: f"at the settings {calls[slots[index]][2]!r}"
                # Any other exception that is to be caught comes from our own checks.
                catch = train.catch if isinstance(error, WorkerCrash) else ()
                self.finished[slots[index]] = None, [math.nan], failure_of(error, catch, place)

        shared = self.training.may_change, self.training.init, train.fun, train.catch
        try:
            with precision.users_own(), jax_settings.users_promotion():
                rows = [calls[slot] for slot in slots]
                train.host.run(_run, (*shared, *train.args.given()), rows, read)
        except BaseException:
            self.is_resumable = train.host.has_copies
            raise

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
        if not contents.notes.get("knows_its_round", True):
            self.finished = {}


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
