"""Why a run ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The reason in `Result.status`. The numbers are stable."""

    RUNNING = 0
    GENERATIONS = 1
    MAX_EVALS = 2
    TARGET = 3
    NO_IMPROVEMENT = 4
    NO_MEAN_IMPROVEMENT = 5
    SPREAD_STALLED = 6
    COLLAPSED = 7
    FLAT_VALUES = 8
    STOP_RULE = 9
    CALLBACK = 10
    CONVERGED = 11
    PRECISION = 12
    ILL_CONDITIONED = 13
    NO_FINITE_VALUE = 14
    INFEASIBLE = 15
    INVALID_SPACE = 16
    INTERRUPTED = 17
    EXHAUSTED = 18
    OUT_OF_DATA = 19
    ERROR = 20  # `is_failure` counts this and all that follow
    DIVERGED = 21

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """`Status(result.status)`, which Python 3.13 no longer finds by comparing."""
        is_array = getattr(value, "shape", None) == ()
        return cls(value.item()) if is_array else None

    @property
    def message(self) -> str:
        """The reason as a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.GENERATIONS: "Ran all generations.",
    Status.MAX_EVALS: "Spent the evaluation budget.",
    Status.TARGET: "Reached the target value.",
    Status.NO_IMPROVEMENT: "The best value stopped improving.",
    Status.NO_MEAN_IMPROVEMENT: "The mean value stopped improving.",
    Status.SPREAD_STALLED: "The spread of values stopped shrinking.",
    Status.COLLAPSED: "The population collapsed to a point.",
    Status.FLAT_VALUES: "The values no longer differ.",
    Status.STOP_RULE: "A stopping rule ended the run.",
    Status.CALLBACK: "The callback ended the run.",
    Status.CONVERGED: "The search steps fell below their tolerance.",
    Status.PRECISION: "The search steps fell below the floating-point resolution of the point.",
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned for this precision. "
        "Rescale it, or use float64 (jax_enable_x64)."
    ),
    Status.NO_FINITE_VALUE: "The objective gave no finite best value: only NaN or an infinity.",
    Status.INFEASIBLE: (
        "No feasible point was found; x has the least violation. See which constraints it misses. "
        "If an equality misses by mere rounding, raise the tolerance or use float64."
    ),
    Status.INVALID_SPACE: "The traced bounds are not finite, or lower exceeds upper.",
    Status.INTERRUPTED: "Interrupted by the user.",
    Status.EXHAUSTED: "The space is exhausted: every point in it has been evaluated.",
    Status.OUT_OF_DATA: "The data ran out: it has no more batches, and cannot start again.",
    Status.ERROR: "An exception ended the run.",
    Status.DIVERGED: (
        "Training made every finished model worse than it was at the start. Widen the space toward "
        "safer settings, such as lower learning rates, and check `maximize`."
    ),
}


def is_failure(status: Any) -> Any:
    """Whether a status, or each of an array of them, means that the run went wrong."""
    is_listed = (status >= Status.ILL_CONDITIONED.value) & (status <= Status.INTERRUPTED.value)
    return is_listed | (status >= Status.ERROR.value)
