"""What a run returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.core.struct import Struct, is_traced


class History(Struct):
    """One entry for each step, in the user's sign.

    Inside `jit` or `vmap` the length is the most steps that the limits allow. After an early
    stop `best`, `nfev` and `violation` then repeat their last entry, `mean` is NaN, and recorded
    arrays hold zeros.

    Attributes:
        best: The best value so far.
        mean: The mean of the finite values that the step evaluated.
        nfev: The evaluations so far.
        violation: The best point's violation; None without constraints.
        population: With `record`, the points that the step evaluated.
        values: With `record`, their values.
        best_x: With `record`, the best point so far.
        recorded: What a function given as `record` returned for the state.
    """

    best: Any
    mean: Any
    nfev: Any = None
    violation: Any = None
    population: Any = None
    values: Any = None
    best_x: Any = None
    recorded: Any = None


class Result(Struct):
    """The outcome of `minimize` or `maximize`, under SciPy's names. It is a pytree.

    Attributes:
        state: The final state, from which `step` goes on.
        status: Why the run ended; compare it with `ep.Status`.
        success: False if the best value is not finite, no point was feasible, a `target` was
            missed, the search broke down or the run was interrupted. Spending the budget is normal.
        history: The run, step by step.
    """

    state: State
    status: Array
    success: Array
    history: History
    center_genome: Array

    def _point(self, genome: Array) -> Any:
        x = self.state.decode(genome)
        return x if is_traced(x) else self.state.space.present(x)

    @property
    def x(self) -> Any:
        """The best point, in the user's structure."""
        return self._point(self.state.best_genome)

    @property
    def mean(self) -> Any:
        """The center of the final search. With a noisy objective, trust it more than `x`."""
        return self._point(self.center_genome)

    @property
    def fun(self) -> Array:
        """The objective's value at `x`."""
        return self.state.best_fun

    @property
    def violation(self) -> Array:
        """The constraint violation at `x`; 0 if it is feasible."""
        return self.state.best_violation

    @property
    def nfev(self) -> Any:
        """The number of evaluations."""
        return self.state.nfev

    @property
    def nit(self) -> Array:
        """The number of steps."""
        return self.state.generation

    @property
    def message(self) -> Any:
        """`status` as a sentence, or an array of sentences for stacked results."""
        if is_traced(self.status):
            return "Not known while tracing; return the result, or read status."
        return np.vectorize(_sentence, otypes=[object])(self.status, self.success)[()]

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
        with np.printoptions(precision=6, threshold=12, edgeitems=3):
            fields |= {name: _text(getattr(self, name)) for name in shown}
        indented = lambda text: str(text).replace("\n", "\n" + " " * 11)
        return "\n".join(f"{name:>9}: {indented(text)}" for name, text in fields.items())


def _sentence(status: int, success: bool) -> str:
    is_orderly = Status.RUNNING < status < Status.ILL_CONDITIONED
    missed = " The target was not reached." if is_orderly and not success else ""
    return Status(status).message + missed


class _Shown(str):
    __repr__ = str.__str__


def _text(tree: Any) -> str:
    shown = lambda leaf: _Shown(np.asarray(leaf)) if hasattr(leaf, "shape") else leaf
    return repr(jax.tree.map(shown, tree))
