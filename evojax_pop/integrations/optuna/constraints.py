"""The constraints of trials, in the forms that Optuna 4 and its successors keep them in."""

import math
from collections.abc import Callable, Sequence

from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

_KEY = "constraints"  # among a trial's system attributes, where Optuna's own samplers put them


def store(
    function: Callable[[FrozenTrial], Sequence[float]], study: Study, trial: FrozenTrial
) -> None:
    """Keep the values of a `constraints_func` with the trial, so that `best_trial` heeds them."""
    values = None
    try:
        found = tuple(map(float, function(trial)))
        if any(map(math.isnan, found)):
            raise ValueError(f"Sampler: constraints_func returned NaN for trial {trial.number}.")
        values = found
    finally:
        study._storage.set_trial_system_attr(trial._trial_id, _KEY, values)


def _of(trial: FrozenTrial) -> dict[str, float]:
    listed = trial.system_attrs.get(_KEY) or ()
    return {str(index): own for index, own in enumerate(listed)} | getattr(trial, "constraints", {})


def violations(trials: Sequence[FrozenTrial]) -> list[float]:
    """The sum of each trial's misses; infinite where nobody knows whether it is feasible."""
    found = list(map(_of, trials))
    whole = [
        set(own) for own, t in zip(found, trials, strict=True) if t.state == TrialState.COMPLETE
    ]
    # Some constraints apply only to some trials. Those that every complete trial has are expected.
    expected = set.intersection(*([names for names in whole if names] or [set().union(*found)]))
    has_any = any(found)

    def violation(trial: FrozenTrial, own: dict[str, float]) -> float:
        total = sum(max(value, 0) for value in own.values())
        is_cut_short = (
            trial.state != TrialState.COMPLETE or trial.system_attrs.get(_KEY, ()) is None
        )
        lacks_some = has_any and not (own and expected <= own.keys())
        return math.inf if is_cut_short and lacks_some and not total else total

    return list(map(violation, trials, found))
