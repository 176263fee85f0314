"""What `tune` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.core.status import Status, is_failure
from evojax_pop.kernels import random
from evojax_pop.run.results import python_values
from evojax_pop.run.results.result import message_of, shown_by_name
from evojax_pop.support import checks, jax_settings, printing, surroundings
from evojax_pop.support.structs import Struct, arrays, optional, static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import freeze, map_leading, thaw
from evojax_pop.tuning.forecasts import is_harmed
from evojax_pop.tuning.models.on_host import Held
from evojax_pop.tuning.retraining import Ancestry, trained_again
from evojax_pop.tuning.trials import Job, Trials

_NO_WINNER = "No trial finished with a finite score."
_UNFINISHED = " No trial has finished, so x, fun and model are those of the one that got furthest."


@shown_by_name
class TuneResult(Struct):
    """The outcome of `tune`. It is a pytree.

    Attributes:
        fun: The last score of `model`.
        curves: A row for each trial, with its score after each round, and NaN where it has none.
            For `PBT`, a row is a member, whose curve jumps where it takes over another's model.
            Under `jit` there are further rows, which no trial has taken.
        winner: The row of the winner, in `curves` and in `trials()`.
        nfev: The calls of `train`.
        status: Why the run ended; compare it with `ep.Status`.
        success: Whether the winner has been trained for all rounds, and has a finite score that is
            not clearly worse than an untrained model's.
        errors: The trial and the text of each exception that `on_host` caught.
    """

    fun: Array
    curves: Array
    winner: Array
    nfev: Array
    status: Array
    success: Array
    space: Space
    calls: Array
    scores: Array
    has_failed: Array
    points: dict[str, Any]  # decoded and frozen: the winner's, its schedule, and all trials'
    held: Any = arrays()
    errors: tuple[tuple[int, str], ...] = static(())
    ancestry: Ancestry | None = optional()

    @classmethod
    def of(cls, job: Job, trials: Trials, status: Any) -> tuple["TuneResult", Array, Array]:
        """The result without its model; and that model's slot and genome."""
        slot = trials.leading_slot()
        winner, scores = trials.holders[slot], job.sign * trials.last_scores
        is_whole = (trials.reached[winner] == job.rounds) & jnp.isfinite(scores[winner])
        is_over = status == job.method.ending(job, trials)
        is_diverged = is_whole & is_harmed(trials.curves, winner)
        status = jnp.where(is_over & is_diverged, Status.DIVERGED.value, status)
        status = jnp.where(is_over & ~is_whole, Status.NO_FINITE_VALUE.value, status)
        status = jnp.where(job.space.is_valid, status, Status.INVALID_SPACE.value)
        ancestry = Ancestry(job.key, *job.method.lineage(trials, winner))
        genomes = jnp.concatenate([ancestry.genomes, trials.genomes])
        points = freeze(map_leading(job.space.decode, 1, genomes))
        parts = {
            "x": job.rounds + winner,
            "schedule": slice(job.rounds),
            "all": slice(job.rounds, None),
        }
        result = cls(
            fun=scores[winner],
            curves=job.sign * trials.curves,
            winner=winner,
            nfev=trials.calls.sum(),
            status=status.astype(jnp.int32),
            success=is_whole & ~is_diverged & ~is_failure(status),
            space=None,  # type: ignore[arg-type]
            calls=trials.calls,
            scores=scores,
            has_failed=trials.has_failed,
            points={k: jax.tree.map(lambda a, at=at: a[at], points) for k, at in parts.items()},
            ancestry=ancestry,
        )
        return result, slot, trials.genomes[winner]

    def of_the_first(self, count: int) -> "TuneResult":
        """Without the rows that no trial has taken."""
        cut = lambda tree: jax.tree.map(
            lambda a: jax.device_put(np.asarray(a)[: max(count, 1)]), tree
        )
        names = "curves", "calls", "scores", "has_failed"
        points = self.points | {"all": cut(self.points["all"])}
        return self.replace(points=points, **{name: cut(vars(self)[name]) for name in names})

    def _presented(self, name: str) -> Any:
        points = thaw(self.points[name])
        return points if is_traced(points) else self.space.present(points)

    @property
    def x(self) -> Any:
        """The winner's settings; for `PBT`, those of its last round."""
        return self._presented("x")

    @property
    def model(self) -> Any:
        """The winner's trained model."""
        return self.held.model if isinstance(self.held, Held) else thaw(self.held)

    @property
    def schedule(self) -> Any:
        """The settings with which `model` was trained, with a leading axis for the rounds.

        For `PBT` they follow the winner's ancestors. `init` had those of the first round. If the
        run was cut short, the rounds that it did not reach repeat `x`.
        """
        rounds = self.curves.shape[-1]
        if is_traced(self.points) or np.ndim(self.winner):
            return self._presented("schedule")
        return python_values.in_columns(self.space, self.points["schedule"], rounds)

    @property
    def best_x(self) -> Any:
        """`x`, under the name that a callback of `minimize` reads."""
        return self.x

    @property
    def best_fun(self) -> Array:
        """`fun`, likewise."""
        return self.fun

    @property
    def message(self) -> Any:
        """`status` as a sentence, or an array of sentences for stacked results."""
        return message_of(self, _sentence)

    @surroundings.watching()
    @jax_settings.with_usual_promotion
    def train_again(
        self, init: Any, train: Any, *, args: tuple[Any, ...] = (), key: Any = None
    ) -> tuple[Any, Any]:
        """Train a new model with the winner's `schedule`, and return it with its last score.

        Given what `tune` was given, this repeats the winner's training, whatever the model holds.
        With another `key` the score is free of the winner's luck, and `args` may hold more data.
        """
        python_values.require_one_run(self, "train_again")
        checks.instance("train_again", "args", args, tuple, "(data,)")
        if self.ancestry is None:
            raise ValueError("train_again: this result was stored without its keys. Use schedule.")
        own = self.ancestry if key is None else self.ancestry.replace(key=random.key_words(key))
        return trained_again(self.space, own, self.points["schedule"], init, train, args)

    def as_python(self, point: Any = None) -> Any:
        """`x`, or another `point` such as `schedule`, in plain Python."""
        python_values.require_one_run(self, "as_python")
        return python_values.as_python(self.x if point is None else point)

    def trials(self) -> list[dict[str, Any]]:
        """A row for each trial, in their order; `pandas.DataFrame` takes the list.

        A row has the settings by name; then "rounds", the rounds that were spent on it; "fun", its
        last score; and "error", which is None or says why it failed. For `PBT`, a row is a member
        with its last settings.
        """
        python_values.require_one_run(self, "trials")
        calls, scores, has_failed = (a.tolist() for a in (self.calls, self.scores, self.has_failed))
        points = python_values.each_of(self.space, self.points["all"], len(calls))
        errors, table = dict(self.errors), []
        for trial, point in enumerate(points):
            if calls[trial] or has_failed[trial]:
                error = errors.get(trial, "train returned NaN.") if has_failed[trial] else None
                outcome = {"rounds": calls[trial], "fun": scores[trial], "error": error}
                table.append(python_values.columns(self.space, point, list(outcome)) | outcome)
        return table

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self):
            return "TuneResult(<traced>)"
        fields = {"status": self.status} if self.status.ndim else {"message": self.message}
        shown = {name: getattr(self, name) for name in ("success", "fun", "x", "nfev")}
        shown["trials"] = (np.asarray(self.calls) + np.asarray(self.has_failed) > 0).sum(axis=-1)
        return printing.lines(
            fields | {name: printing.short(value) for name, value in shown.items()}
        )


def _sentence(status: int, success: bool) -> str:
    if status == Status.NO_FINITE_VALUE:
        return _NO_WINNER
    if status == Status.GENERATIONS:
        return "Trained all members for all rounds, which left a part of the budget unused."
    if status == Status.EXHAUSTED:
        return "Every setting in the space has been tried."
    is_early = status in (Status.CALLBACK, Status.RUNNING) and not success
    return Status(status).message + _UNFINISHED * is_early
