"""What a run returns."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.evaluation.constraint_values import ConstraintValues
from evojax_pop.core.fronts.archive import Entries
from evojax_pop.core.state import State, presented
from evojax_pop.core.status import Status, is_failure
from evojax_pop.run.results import python_values
from evojax_pop.support import printing
from evojax_pop.support.structs import Struct, arrays, optional, static
from evojax_pop.support.tracing import is_traced
from evojax_pop.support.trees import thaw

T = TypeVar("T", bound=type)


class NamedStatus(np.ndarray):
    """Whatever is computed from it is a plain array."""

    stored: Any

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getattr__(self, name: str) -> Any:
        """What only JAX's arrays have, such as `block_until_ready`."""
        if name.startswith("__") or "stored" not in vars(self):
            raise AttributeError(name)
        return getattr(self.stored, name)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        numbers = np.asarray(self)
        if "stored" not in vars(self):  # a slice or a cast
            return repr(numbers)
        if numbers.ndim == 0:
            return f"Status.{Status(numbers.item()).name}"
        return np.array2string(numbers, formatter={"int": lambda code: Status(int(code)).name})

    __str__ = __repr__

    def __format__(self, specification: str) -> str:
        return format(np.asarray(self), specification) if specification else str(self)


def _shown(result: Any) -> Any:
    status = vars(result)["status"]
    is_known = isinstance(status, jax.Array | np.ndarray) and not is_traced(status)
    if not (
        is_known and status.dtype.kind == "i" and getattr(status, "is_fully_addressable", True)
    ):
        return status
    if not np.isin(numbers := np.asarray(status), list(Status)).all():
        return status
    named = numbers.view(NamedStatus)
    named.stored = status
    return named


def _store(result: Any, status: Any) -> None:
    vars(result)["status"] = getattr(status, "stored", status)


def shown_by_name(cls: T) -> T:
    """Let the field `status` of a struct read as a `NamedStatus`. Its leaf stays a plain array."""
    cls.status = property(_shown, _store)  # type: ignore[attr-defined]
    return cls


LUCKIEST = "With no retest, x and fun are the luckiest draws of a noisy objective."
_AVERAGED = "With no retest, fun is an estimate from the last steps' values."


class History(Struct):
    """One entry for each step, in the user's sign.

    Inside `jit` or `vmap` the length is the most steps that the limits allow. After an early
    stop `best`, `nfev` and `violation` then repeat their last entry, `mean` is NaN, and recorded
    arrays hold zeros.

    Attributes:
        best: The best value so far. With noise it is `State.estimate`, unless `retest=0`.
        mean: The mean of the finite values that the step evaluated.
        nfev: The evaluations so far.
        violation: The best point's violation; None without constraints.
        population: With `record`, the points that the step evaluated.
        values: With `record`, their values.
        best_x: With `record`, the best point so far.
        recorded: What a function given as `record` returned for the state.
        trials: What `Result.trials` reads.
        is_noisy: Whether the objective was noisy.

    If the default has changed the size of its batches, as a resumed run may, the narrower rows of
    `population` and `values` are padded with NaN, or with 0 for integers.
    """

    best: Any
    mean: Any
    nfev: Any = None
    violation: Any = None
    population: Any = arrays()
    values: Any = None
    best_x: Any = arrays()
    recorded: Any = arrays()
    trials: Any = None
    is_noisy: bool = static(False)


def flat_trials(state: State, trials: dict[str, Any]) -> dict[str, Any]:
    """Those of a run's history, with a row for each evaluation."""
    rounds = state.batches_per_generation
    ends = state.evaluations_in(rounds * np.arange(int(state.generation) + 1))
    is_real = np.arange(trials["values"].shape[1]) < np.diff(ends)[:, None]
    return jax.tree.map(lambda rows: np.asarray(rows)[: len(is_real)][is_real], trials)


class Answer(Struct):
    """The point to use after a noisy run, with its value as one that is minimized."""

    genome: Array | None  # None for the center
    value: Array
    stderr: Array | None
    violation: Array | None
    nfev: Array  # beyond those of the search
    trials: dict[str, Any] | None


class FrontAnswer(Struct):
    """The same for several objectives."""

    entries: Entries
    mask: Array
    stderr: Array
    nfev: Array
    trials: dict[str, Any] | None


@shown_by_name
class Result(Struct):
    """The outcome of `minimize` or `maximize`, under SciPy's names. It is a pytree.

    Attributes:
        state: The final state, from which `step` goes on.
        status: Why the run ended; compare it with `ep.Status`.
        success: False if the best value is not finite, no point was feasible, a `target` was
            missed, the search broke down or the run was interrupted. Spending the budget is normal.
        history: The run, step by step.
        errors: The number and the text of each evaluation whose exception `on_host` caught.
    """

    state: State
    status: Array
    success: Array
    history: History
    center_genome: Array | None  # None where it would only be a copy of the candidates' mean
    errors: tuple[tuple[int, str], ...] = static(())
    outputs: dict[str, Any] | None = optional()
    answer: Any = optional()
    unfinished: tuple[int, ...] = static((), kw_only=True)  # evaluations that an exception cut off

    @classmethod
    def of(
        cls, state: State, status: Array, success: Array, history: History, center: Array | None
    ) -> "Result":
        """The result for the last state of a run, which hands over its `outputs`."""
        return cls(
            state.replace(outputs=None), status, success, history, center, outputs=state.outputs
        )

    @property
    def x(self) -> Any:
        """The best point, in the user's structure. With noise or `data`, the point to use."""
        genome = self.state.best_genome if self.answer is None else self.answer.genome
        return self.mean if genome is None else presented(self.state, genome)

    @property
    def mean(self) -> Any:
        """The center of the final search."""
        center, candidates = self.center_genome, cast(Any, self.state.search.candidates)
        return presented(self.state, candidates.center if center is None else center)

    @property
    def fun(self) -> Array:
        """The objective's value at `x`. With noise or `data`, the mean of its fresh draws.

        If there were none, it is the mean of all values in the last tenth of the steps, or in the
        last hundred. For `LowRankES`, it is then the running mean of the center's own values.
        """
        if self.answer is None:
            return self.state.best_fun
        return self.answer.value if self.state.sign == 1 else -self.answer.value

    @property
    def stderr(self) -> Array | None:
        """After a retest, the standard error of `fun`; else None."""
        return None if self.answer is None else self.answer.stderr

    @property
    def violation(self) -> Array:
        """The constraint violation at `x`; 0 if it is feasible."""
        if self.answer is None or self.answer.violation is None:
            return self.state.best_violation
        return self.answer.violation

    @property
    def aux(self) -> Any:
        """With `has_aux`, what the evaluation of `x` returned beside its value; else None."""
        return thaw((self.outputs or {}).get("aux"))

    @property
    def inequality(self) -> Any:
        """What the inequality function returned at `x`: above 0 is violated, near 0 is active.

        It is None without that function. A host function's values come as one vector.
        """
        return self._constraint_values("inequality")

    @property
    def equality(self) -> Any:
        """What the equality function returned at `x`, in the same way."""
        return self._constraint_values("equality")

    def _constraint_values(self, kind: str) -> Any:
        kept = (self.outputs or {}).get(kind)
        if not isinstance(kept, ConstraintValues):
            return kept
        if is_traced(kept):  # a host function's length is not known yet, so zeros follow
            return jnp.where(
                (kept.count > kept.columns.shape[-1])[..., None], jnp.nan, kept.columns
            )
        if (count := int(np.max(kept.count))) > kept.columns.shape[-1]:
            raise ValueError(
                f"Inside jit, a run keeps at most {kept.columns.shape[-1]} values of an on_host "
                f"{kind}, but this one has {count}. Call the function on result.x."
            )
        return kept.columns[..., :count]

    @property
    def nfev(self) -> Any:
        """The number of evaluations, with those of a `retest`."""
        searched = self.state.nfev - len(self.unfinished) if self.unfinished else self.state.nfev
        if self.answer is None:
            return searched
        if not is_traced(self.state.batches, self.answer.nfev):
            return searched + np.asarray(self.answer.nfev)
        searched = jnp.asarray(searched)
        return jnp.maximum(searched + self.answer.nfev.astype(searched.dtype), searched)  # no wrap

    @property
    def nit(self) -> Array:
        """The number of steps."""
        return self.state.generation

    @property
    def message(self) -> Any:
        """`status` as a sentence, or an array of sentences for stacked results."""
        return message_of(self, _sentence)

    def as_python(self, point: Any = None) -> Any:
        """`x`, or a `point` such as `mean`, in plain Python: fit for JSON and for scikit-learn."""
        python_values.require_one_run(self, "as_python")
        return python_values.as_python(self.x if point is None else point)

    def trials(self) -> list[dict[str, Any]]:
        """A row for each evaluation, in their order; `pandas.DataFrame` takes the list.

        A row has the point's parts by name, or the whole point as "x"; then "fun", "violation" if
        there are constraints, and "error". That is None, or says why the trial failed.

        Trials are kept for `Surrogate`; and in a space of at most 100 genes, for host functions and
        for runs of at most 1,000 evaluations. For any other run, pass `record="trials"`.
        """
        python_values.require_one_run(self, "trials")
        if self.history.trials is None:
            raise ValueError('This run did not keep its trials. Pass record="trials" to minimize.')
        trials = flat_trials(self.state, self.history.trials)
        if self.answer is not None and self.answer.trials is not None:
            trials = jax.tree.map(
                lambda *leaves: np.concatenate(leaves), trials, self.answer.trials
            )
        table = python_values.rows(self.state, trials, dict(self.errors))
        cut_off = set(self.unfinished)
        return [row for index, row in enumerate(table) if index not in cut_off]

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self):
            return "Result(<traced>)"
        reasons, counts = np.unique(np.asarray(self.status), return_counts=True)
        names = [Status(reason).name for reason in reasons]
        fields = {"message": self.message, "status": names[0]}
        if self.status.ndim:
            tally = (f"{count} {name}" for count, name in zip(counts, names, strict=True))
            fields = {"runs": self.status.shape, "status": ", ".join(tally)}
        shown = ["success", "fun", "x", "nfev", "nit"]
        if self.state.constraints is not None:
            shown.insert(2, "violation")
        if self.stderr is not None:
            shown.insert(2, "stderr")
        fields |= {name: printing.short(getattr(self, name)) for name in shown}
        if self.history.is_noisy and self.stderr is None:
            fields["note"] = LUCKIEST if self.answer is None else _AVERAGED
        return printing.lines(fields)


def _state_with_estimate(result: Result) -> State:
    state, answer = vars(result)["state"], result.answer
    has_one = isinstance(answer, Answer) and hasattr(answer.value, "dtype")
    return state.observing(answer.value if state.sign == 1 else -answer.value) if has_one else state


def _store_state(result: Result, state: State) -> None:
    vars(result)["state"] = state


Result.state = property(_state_with_estimate, _store_state)  # type: ignore[assignment,misc]


def message_of(result: Any, sentence: Callable[[int, bool], str]) -> Any:
    """The `sentence` for a result's status and success, and then its first caught error."""
    if is_traced(result.status):
        return "Not known while tracing; return the result, or read status."
    sentences = np.vectorize(sentence, otypes=[object])(result.status, result.success)[()]
    if result.errors:
        sentences += f" {len(result.errors)} trials failed, the first with {result.errors[0][1]}"
    return sentences


def _sentence(status: int, success: bool) -> str:
    if status == Status.TARGET and not success:
        return "The search seemed to reach the target, but the retest did not bear that out."
    is_orderly = status != Status.RUNNING and not is_failure(status)
    missed = " The target was not reached." if is_orderly and not success else ""
    return Status(status).message + missed
