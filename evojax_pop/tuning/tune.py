"""One call for tuning a training run."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core import bounds
from evojax_pop.core.evaluation.host.workers import own_workers
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.evaluation.pitfalls import refuse_stateful
from evojax_pop.core.space import Space, as_space
from evojax_pop.core.start import encoded, searched_space
from evojax_pop.kernels import random
from evojax_pop.run.driver import drive
from evojax_pop.run.sharding import Devices
from evojax_pop.storage.checkpointer import checkpointing
from evojax_pop.storage.files import Contents, PathLike
from evojax_pop.support import checks, jax_settings, precision, surroundings
from evojax_pop.support.hosts import Hosts
from evojax_pop.support.tracing import is_transformed
from evojax_pop.support.trees import freeze
from evojax_pop.tuning.compiled_loop import whole_run
from evojax_pop.tuning.halving import Halving
from evojax_pop.tuning.models.training import Training
from evojax_pop.tuning.python_loop import Tuning
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.trials import Job, Method

_MOST_SETTINGS = 1000
# A run makes room for all its trials beforehand, with a score for each of their rounds.
_MOST_ROUNDS, _MOST_TRAININGS, _MOST_CALLS = 10**6, 10**5, 10**8


@surroundings.watching()
@jax_settings.with_usual_promotion
def tune(
    init: Callable[..., Any],
    train: Callable[..., Any],
    space: Any,
    method: Method | None = None,
    *,
    rounds: int,
    budget: int,
    maximize: bool = False,
    key: ArrayLike = 0,
    x0: Any = None,
    args: tuple[Any, ...] = (),
    progress: bool = False,
    callback: Callable[[TuneResult], Any] | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
) -> TuneResult:
    """Find good hyperparameters for a training run, and return the model that they trained.

    With JAX functions the call works under `jit` and `vmap`. A trial whose score is NaN has failed
    and costs nothing more, and the others go on.

    Args:
        init: `init(settings, key, *args)` makes a model: any pytree, with its optimizer's state.
        train: `train(model, settings, key, *args)` does one round, such as an epoch, and returns
            `(model, score)`. With `ep.chunked(train, n)`, at most n trials train at once. With
            `ep.on_host(train)`, both functions are plain Python and the model is any object.
        space: That of the settings, such as a dict of spaces.
        method: `ep.Halving()`, which is the default, or `ep.PBT(pop_size)`.
        rounds: Those of one whole training.
        budget: The most calls of `train`, over all trials.
        maximize: Treat higher scores as better.
        key: An int, a typed JAX key or a legacy `uint32[2]` key.
        x0: Settings, or a list of them, for the first trials.
        args: Extra arguments of both functions, such as the data.
        progress: Show a progress bar. Ctrl-C then returns the result so far.
        callback: Called with the result so far after each round; a true answer stops the run.
        checkpoint: A file that the run saves itself to, and resumes from when it exists. The
            `budget` and the `rounds` may then have grown.
        mesh: Share the trials among the devices of this mesh.

    Example:
        >>> init = lambda settings, key: jax.random.normal(key, (3,))
        >>> def train(weights, settings, key):
        ...     weights -= settings["rate"] * 2 * (weights - 1)
        ...     return weights, jnp.sum((weights - 1) ** 2)
        >>> space = {"rate": ep.Box(1e-4, 10.0, log=True)}
        >>> result = ep.tune(init, train, space, rounds=20, budget=200)
        >>> result.model.round(2).tolist()
        [1.0, 1.0, 1.0]
    """
    rounds, budget = _counts(rounds, budget)
    checks.flag("tune", "maximize", maximize)
    checks.instance("tune", "args", args, tuple, "(data,)")
    init, function = _functions(init, train, args, mesh)
    if method is not None:
        checks.instance("tune", "method", method, Method, "ep.Halving() or ep.PBT(16)")
    space = searched_space(as_space(space), None)
    watchers = {"progress": progress, "callback": callback, "checkpoint": checkpoint}
    if is_transformed():
        _check_one_program(function, space, [name for name, watcher in watchers.items() if watcher])
    hosts, borrows = Hosts.of(mesh), function.host is not None and precision.can_borrow()
    with (
        checkpointing(checkpoint, "tune", hosts) as checkpointer,
        precision.borrowed() if borrows else contextlib.nullcontext(),
    ):
        stored = checkpointer.stored if checkpointer else None
        method = method or _default_method(function, stored)
        space, genomes = _space_and_starts(space.in_float64() if borrows else space, x0)
        words, sign = random.key_words(key), -1 if maximize else 1
        job = Job(method, space, words, genomes, budget, rounds, sign)
        job = job.planned() if stored is None else _as_resumed(job, stored)
        if job.starts > job.plan.trials:
            raise ValueError(
                f"tune: x0 has {job.starts} settings, but {method} starts only {job.plan.trials} "
                f"trials with budget={budget}."
            )
        training = Training(function, space, words, init, job.plan.chunk, method.changes_settings)
        if is_transformed():
            return whole_run(job, training)
        with own_workers({"train": function}, is_steady=callback is None) as functions:
            work = Tuning(
                job, training.replace(**functions), any(watchers.values()), bool(checkpoint)
            )
            if stored is not None:
                work.resume(stored)
            return drive(work, checkpointer, hosts, progress, callback)


def _default_method(function: Objective, stored: Contents | None) -> Method:
    """As wide as the run began. A cluster may have changed in size since."""
    if function.host is None:
        return Halving()
    text = stored and stored.notes["settings"].get("method.parallel")
    return Halving(parallel=int(text or function.host.at_once(advises=True)))


def _as_resumed(job: Job, stored: Contents) -> Job:
    """The job that goes on from the stored run."""
    notes, rounds = stored.notes, job.rounds
    stored.require(notes["settings"], {"method": type(job.method).__name__})
    for name, now in ("budget", job.budget), ("rounds", rounds):
        if now < notes[name]:
            raise stored.refusal(
                f"is laid out for {name}={notes[name]}, which may grow but not shrink"
            )
    names = "slots", "reached", "holders", "has_failed", "spent"
    lanes, reached, holders, has_failed, spent = (stored.arrays[f"trials/{name}"] for name in names)
    job = job.planned((len(lanes), len(reached), len(holders)))
    furthest, plan = (reached * ~has_failed)[holders].max(), job.plan
    if rounds > notes["rounds"] and spent + plan.lanes * (rounds - furthest) > job.budget:
        raise stored.refusal(
            f"has spent {spent} rounds, so budget={job.budget} leaves too few to train a model for "
            f"rounds={rounds}",
            "raise the budget",
        )
    if rounds == notes["rounds"] and job.budget > notes["budget"] >= plan.calls:
        warnings.warn(
            f"tune: this run of {type(job.method).__name__} can use only {plan.calls} of "
            f"budget={job.budget}, as before. Raise rounds to train on, or use a new checkpoint.",
            UserWarning,
            stacklevel=5,
        )
    return job


def _counts(rounds: Any, budget: Any) -> tuple[int, int]:
    whole = lambda own: (
        int(own) if isinstance(own, float | np.floating) and own.is_integer() else own
    )
    checks.count("tune", "rounds", rounds := whole(rounds), most=_MOST_ROUNDS)
    most = min(_MOST_TRAININGS * int(rounds), _MOST_CALLS)
    checks.count("tune", "budget", budget := whole(budget), most=most)
    if budget < rounds:
        raise ValueError(
            f"tune: budget={budget} is below one whole training of rounds={rounds}. The budget "
            f"counts rounds, over all trials: for the cost of ten trainings, pass {10 * rounds}."
        )
    return int(rounds), int(budget)


def _functions(
    init: Any, train: Any, args: tuple[Any, ...], mesh: Mesh | None
) -> tuple[Any, Objective]:
    for name, own in ("init", init), ("train", train):
        if not callable(own):
            raise TypeError(f"tune: {name} must be a function, got {own!r}.")
    maker, function = as_objective(init), as_objective(train).with_args(args)
    if function.is_batched or function.noise == "common":
        raise TypeError(
            "tune: train takes one model and a key of its own, so it cannot be batched or have "
            "common noise. To train a few trials at a time, use ep.chunked(train, n)."
        )
    if maker.host and not function.host:
        raise TypeError("tune: mark train with ep.on_host. That makes both functions plain Python.")
    if function.host and mesh is not None:
        raise ValueError("tune: mesh needs JAX functions. For on_host, use its workers.")
    if function.host:
        function.host.check(maker.fun)
    refuse_stateful({"values": function})
    return maker.fun, function.replace(devices=Devices.of(mesh))


def _check_one_program(function: Objective, space: Space, watchers: list[str]) -> None:
    reasons = [f"{name} needs Python between rounds" for name in watchers]
    reasons += ["the models of an on_host function are Python objects"] * bool(function.host)
    reasons += [
        "a static Choice or a OneOf needs Python to sort models whose shapes may differ"
    ] * (space.combinations > 1)
    if reasons:
        raise ValueError(
            f"tune: {reasons[0]}, so it cannot be used inside jit, vmap, scan or grad. Call tune "
            "outside, where it compiles by itself."
        )


def _space_and_starts(space: Space, x0: Any) -> tuple[Space, Any]:
    if not space.without_pinned().size:
        raise ValueError("tune: the space has only one point, so there is nothing to tune.")
    if (width := Coding(space).width) > _MOST_SETTINGS:
        raise ValueError(
            f"tune searches at most {_MOST_SETTINGS} settings, but the space has {width}. The "
            "model's weights belong in what init returns."
        )
    space.check_precision("settings")
    genomes = None if x0 is None else encoded(space, x0)
    space = space.around(genomes)
    if genomes is not None and space.kind == "real":  # a traced x0 could not be checked
        genomes = bounds.clip(space, genomes)
    return freeze(space.for_python()), genomes
