"""What a run with several objectives returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from evojax_pop.core.fronts.front import Front, front_of, real_rows
from evojax_pop.core.status import Status
from evojax_pop.run.results import python_values
from evojax_pop.run.results.result import LUCKIEST, FrontAnswer, History, Result, shown_by_name
from evojax_pop.support.structs import optional, static
from evojax_pop.support.trees import freeze, thaw


@shown_by_name
class ParetoResult(Front):
    """The outcome of `pareto`: a `Front`, and how the run went.

    Attributes:
        status: Why the run ended; compare it with `ep.Status`.
        success: False if no point was feasible, no point had finite values, or the run was
            interrupted. The front then holds the least bad points.
        history: The run, step by step. `best` and `mean` have a column for each objective.
        errors: The number and the text of each evaluation whose exception `on_host` caught.
    """

    status: Array
    success: Array
    history: History
    errors: tuple[tuple[int, str], ...] = static(())
    answer: FrontAnswer | None = optional()  # of a retest, without its entries
    unfinished: tuple[int, ...] = static((), kw_only=True)

    @classmethod
    def of(cls, result: Result) -> "ParetoResult":
        """The outcome for the `result` of the driver."""
        state, answer = result.state, result.answer
        of_host = (result.outputs or {}).get("aux_by_origin")
        if answer is None:
            front = front_of(state)
            entries, mask = front.entries, front.mask
        else:
            own = answer.entries if of_host is None else answer.entries.replace(aux=None)
            entries, mask, stderr = real_rows(state, answer.mask, (own, answer.mask, answer.stderr))
            entries = entries if of_host is None else entries.replace(aux=answer.entries.aux)
            answer = answer.replace(entries=None, mask=None, stderr=stderr)
        if of_host is not None and answer is None:
            known = dict(thaw(of_host))
            origins = map(tuple, np.asarray(entries.origins).tolist())
            entries = entries.replace(aux=freeze([known.get(origin) for origin in origins]))
        assert state.archive is not None
        state = state.replace(archive=state.archive.without_aux())  # which `step` would not supply
        ending = result.status, result.success, result.history, result.errors
        return cls(state, entries, mask, *ending, answer=answer, unfinished=result.unfinished)

    @property
    def _run(self) -> Result:
        return Result(
            self.state,
            self.status,
            self.success,
            self.history,
            self.state.best_genome,
            self.errors,
            answer=self.answer,
            unfinished=self.unfinished,
        )

    @property
    def nfev(self) -> Any:
        """The number of evaluations, with those of a `retest`."""
        return self._run.nfev

    @property
    def stderr(self) -> Array | None:
        """After a retest, the standard error of each value in `fun`; else None."""
        return None if self.answer is None else self.answer.stderr

    @property
    def nit(self) -> Array:
        """The number of steps."""
        return self.state.generation

    @property
    def message(self) -> Any:
        """`status` as a sentence, or an array of sentences for stacked results."""
        return self._run.message

    def as_python(self, point: Any = None) -> Any:
        """A list of the points, or one `point` such as `best()`, in plain Python values."""
        python_values.require_one_run(self._run, "as_python")
        if point is not None:
            return python_values.as_python(point)
        genomes = np.asarray(self.entries.genomes)[np.asarray(self.mask)]
        return list(map(python_values.as_python, python_values.points(self.state, genomes)))

    def trials(self) -> list[dict[str, Any]]:
        """A row for each evaluation, as for `Result`. The values are "fun_0", "fun_1" and so on."""
        return self._run.trials()

    def _summary(self) -> dict[str, Any]:
        names = [Status(reason).name for reason in np.unique(np.asarray(self.status))]
        ending = {"status": ", ".join(names), "success": np.asarray(self.success)}
        told = {} if np.ndim(self.status) else {"message": self.message}
        counts = jax.tree.map(np.asarray, {"nfev": self.nfev, "nit": self.nit})
        note = {"note": LUCKIEST} if self.history.is_noisy and self.answer is None else {}
        return told | ending | super()._summary() | counts | note
