"""A study's trials as the arrays that the model takes."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from evojax_pop.algorithms.surrogate.surrogate import MEMORY
from evojax_pop.core.fitness import Fitness
from evojax_pop.integrations.optuna import columns as coding
from evojax_pop.integrations.optuna.columns import Column
from evojax_pop.integrations.optuna.proposals import MOST_PENDING, Evidence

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
    return {str(index): value for index, value in enumerate(listed)} | getattr(
        trial, "constraints", {}
    )


def violations_of(trials: Sequence[FrozenTrial]) -> list[float]:
    """The sum of each trial's misses; infinite where nobody knows whether it is feasible."""
    found = list(map(_of, trials))
    whole = [
        set(names) for names, t in zip(found, trials, strict=True) if t.state == TrialState.COMPLETE
    ]
    # Some constraints apply only to some trials. Those that every complete trial has are expected.
    expected = set.intersection(*([names for names in whole if names] or [set().union(*found)]))
    has_any = any(found)

    def violation(trial: FrozenTrial, limits: dict[str, float]) -> float:
        total = sum(max(value, 0) for value in limits.values())
        is_cut_short = (
            trial.state != TrialState.COMPLETE or trial.system_attrs.get(_KEY, ()) is None
        )
        lacks_some = has_any and not (limits and expected <= limits.keys())
        return math.inf if is_cut_short and lacks_some and not total else total

    return list(map(violation, trials, found))


Params = dict[str, Any]
_HUGE = 1e30
_NEWEST = 8  # trials that the model sees however bad they are


def _standing(trial: FrozenTrial, objective: int, sign: int) -> tuple[float, ...]:
    """Complete trials by value, then pruned ones by how far and well they got, then failures."""
    if trial.state == TrialState.COMPLETE and trial.values is not None:
        return 0, 0, sign * trial.values[objective]
    if trial.state == TrialState.PRUNED:
        step, value = max(trial.intermediate_values.items(), default=(-1, math.nan))
        return 1, -step, math.inf if math.isnan(value) else sign * value
    return 2, 0, 0


def _values(standings: list[tuple[float, ...]]) -> dict[tuple[float, ...], float]:
    """A number for each standing, in their order. Pruned trials lie a little above the worst."""
    finite = [value for kind, _, value in standings if kind == 0 and math.isfinite(value)]
    low = min(finite, default=0)
    # Measured from the best and in the median gap, the values that matter survive float32.
    unit = statistics.median([value - low for value in finite if value > low] or [1])
    gap = lambda value: min(max((value - low) / unit, -1), _HUGE)
    worst, ranked = gap(max(finite, default=0)), sorted(set(standings))
    above = lambda place: worst + 1 + place / len(ranked)
    return {
        standing: (gap(standing[2]), above(place), math.nan)[int(standing[0])]
        for place, standing in enumerate(ranked)
    }


def _table(study: Study, finished: list[FrozenTrial]) -> np.ndarray:
    """The values to minimize, with a row for each trial and a column for each direction."""
    columns = []
    for objective, direction in enumerate(study.directions):
        sign = -1 if direction == StudyDirection.MAXIMIZE else 1
        standings = [_standing(each, objective, sign) for each in finished]
        columns.append(list(map(_values(standings).get, standings)))
    return np.array(columns, float).T


def _merits(values: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Lower for better trials: the value, or how many trials that miss no more dominate each."""
    if values.shape[1] == 1:
        return values[:, 0]
    beaters = lambda value, miss: (values <= value).all(axis=1) & (misses <= miss)
    return np.array([beaters(*pair).sum() for pair in zip(values, misses, strict=True)])


def evidence_of(
    study: Study,
    columns: dict[str, Column],
    finished: list[FrozenTrial],
    expected: list[Params],
    fixed: Params,
) -> Evidence:
    """The best and the newest of the `finished` trials, and the settings that are `expected`."""
    width = -(-len(columns) // 8) * 8  # so that a few programs serve all studies

    def numbers(settings: Sequence[Params], rows: int) -> np.ndarray:
        table = np.full((rows, width), np.nan, np.float32)
        for index, (name, column) in enumerate(columns.items()):
            found = [column.number(each[name]) if name in each else math.nan for each in settings]
            table[: len(found), index] = found
        return table

    values, misses = _table(study, finished), np.array(violations_of(finished), float)
    is_cut_short = np.array([each.state != TrialState.COMPLETE for each in finished])
    has_failed = np.array([each.state == TrialState.FAIL for each in finished])
    merits = np.where(has_failed, np.inf, _merits(values, misses))
    older = max(len(finished) - _NEWEST, 0)
    ranked = np.lexsort((merits[:older], misses[:older], is_cut_short[:older]))
    chosen = np.concatenate([np.arange(older, len(finished)), ranked])[:MEMORY]
    trials = [finished[index] for index in chosen]
    table = numbers([each.params for each in trials], MEMORY)
    # A trial with a value that is no longer allowed says nothing of today's space.
    counts = [len(columns.keys() & each.params.keys()) for each in trials]
    is_used = (~np.isnan(table)).sum(axis=1) == np.pad(counts, (0, MEMORY - len(trials)))
    is_used &= ~np.isnan(table).all(axis=1)

    def padded(values: Any, spare: float) -> Any:
        return np.where(
            is_used, np.pad(np.asarray(values, float), (0, MEMORY - len(trials))), spare
        ).astype(np.float32)

    is_unknown = has_failed | np.isinf(misses)
    has_ended = padded(~has_failed[chosen], 0) > 0
    violations = padded(np.where(is_unknown, np.inf, np.minimum(misses, _HUGE))[chosen], np.inf)
    objectives: Any = np.stack([padded(column, np.nan) for column in values[chosen].T], axis=1)
    governors = coding.governors(table[has_ended])
    running = [each for each in expected if each][-MOST_PENDING:]
    return Evidence(
        variables=coding.variables_of(list(columns.values()), width),
        numbers=table,
        fitness=Fitness(
            objectives[:, 0],
            violations if misses[~has_failed].any() else None,
            objectives=objectives if objectives.shape[1] > 1 else None,
        ),
        is_used=is_used,
        pending=numbers(running, MOST_PENDING),
        pending_count=np.int32(len(running)),
        fixed=numbers([fixed], 1)[0],
        may_detour=np.bool_((len(finished) + len(running)) % 2),
        governors=None if (governors == np.arange(width)).all() else governors.astype(np.int32),
    )
