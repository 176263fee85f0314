"""The sampler: it reads a study's trials, and answers with one that is new."""

import itertools
import math
import numbers
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from evojax_pop.algorithms.surrogate.model import usual_shapes
from evojax_pop.algorithms.surrogate.surrogate import RANDOM_TRIALS
from evojax_pop.integrations.optuna import columns as coding
from evojax_pop.integrations.optuna import evidence
from evojax_pop.integrations.optuna.columns import Column
from evojax_pop.integrations.optuna.evidence import Params, evidence_of
from evojax_pop.integrations.optuna.proposals import shortlist
from evojax_pop.support import checks, programs

_COLD_STEPS, _WARM_STEPS = 15, 2  # of learning the kernel's shape
_RANDOM_TRIES, _MOST_LISTED = 100, 5000


class Sampler(BaseSampler):
    """Proposes Optuna's trials as `ep.Surrogate` does.

    All that it knows comes from the study, so it serves several workers and a study that is resumed
    from storage. It keeps away from running trials and repeats no setting while another is left.
    Pruned trials rank below complete ones, and it avoids regions in which trials fail. It heeds
    constraints, and works out from the trials which parameter switches a conditional one on. With
    several directions, it looks for the greatest gain in hypervolume.

    Args:
        seed: Makes a study with one worker repeatable.
        random_trials: The trials that must finish before the model chooses.
        constraints_func: As for Optuna's samplers: a function of a finished trial, whose values
            must all be at most 0. `trial.set_constraint` needs none.

    Example:
        >>> import optuna
        >>> from evojax_pop.integrations.optuna import Sampler
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(lambda trial: abs(trial.suggest_int("n", 0, 99) - 42), n_trials=25)
        >>> study.best_params
        {'n': 42}
    """

    _constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None

    def __init__(
        self,
        seed: int | None = None,
        *,
        random_trials: int = RANDOM_TRIALS,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        checks.count("Sampler", "seed", seed, 0, optional=True)
        checks.count("Sampler", "random_trials", random_trials)
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(
                f"Sampler: constraints_func must be a function, got {constraints_func!r}."
            )
        self._constraints_func = constraints_func
        self._rng, self._random_trials = np.random.default_rng(seed), random_trials
        self._proposed: dict[tuple[str, int], Params] = {}  # for the trials that are running
        self._shapes: tuple[Any, Any] = None, None  # what they were learnt for, and themselves
        self._options: dict[str, Any] = {}  # the distribution that the objective last asked for
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_options": {}} | state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._rng = np.random.default_rng()

    def _rng_for(self, trial: FrozenTrial) -> np.random.Generator:
        """With the number mixed in, a study that is resumed with its seed does not start over."""
        return np.random.default_rng([int(self._rng.integers(2**63)), max(trial.number, 0)])

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        return coding.search_space(_all_trials(study), self._options)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        column = Column(param_distribution)
        proposal = self._proposed.get((study.study_name, trial.number), {})
        if column.is_unordered:
            self._options[param_name] = param_distribution
            if param_name in proposal and not math.isnan(column.number(proposal[param_name])):
                return proposal[param_name]
        elif isinstance(proposal.get(param_name), numbers.Real):  # the range has moved a little
            low, high = param_distribution.low, param_distribution.high
            if low - (high - low) / 4 <= proposal[param_name] <= high + (high - low) / 4:
                return column.nearest(proposal[param_name])
        return column.random(self._rng_for(trial))

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Params) -> Params:
        if not search_space:
            return {}
        columns = {name: Column(each) for name, each in search_space.items()}
        fixed = trial.system_attrs.get("fixed_params", {}) | trial.params
        with self._lock:
            others = [each for each in _all_trials(study) if each.number != trial.number]
            finished = [each for each in others if each.state.is_finished()]
            # Not in `after_trial`: a trial may end just after it was read as running.
            for each in finished:
                self._proposed.pop((study.study_name, each.number), None)
            expected = [
                self._proposed.get((study.study_name, each.number), {})
                | each.system_attrs.get("fixed_params", {})
                | each.params
                for each in others
                if not each.state.is_finished()
            ]
            rng, is_tried = self._rng_for(trial), _Tried(columns, finished, expected)
            promising = self._promising(rng, study, columns, finished, expected, fixed)
            candidates = (each | fixed for each in itertools.chain(promising, _any(rng, columns)))
            first = next(candidates)
            chosen = next(
                itertools.filterfalse(is_tried, itertools.chain([first], candidates)), first
            )
            self._proposed[study.study_name, trial.number] = chosen
        # Optuna refuses an option unless the objective asks for the very list that it came from.
        is_sure = lambda name: not columns[name].is_unordered or name in self._options
        return {name: chosen[name] for name in filter(is_sure, columns)}

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func and state in (TrialState.COMPLETE, TrialState.PRUNED):
            evidence.store(self._constraints_func, study, trial)

    def _promising(
        self,
        rng: np.random.Generator,
        study: Study,
        columns: dict[str, Column],
        finished: list[FrozenTrial],
        expected: list[Params],
        fixed: Params,
    ) -> Iterator[Params]:
        """The model's favorites, best first; none until it has enough to go by."""
        if len(finished) < self._random_trials:
            return
        programs.before_using_jax()
        evidence = evidence_of(study, columns, finished, expected, fixed)
        if evidence.is_used.sum() < 2:
            return
        is_constrained = evidence.fitness.violation is not None
        purpose = study.study_name, len(study.directions), list(columns), is_constrained
        steps = _WARM_STEPS
        if self._shapes[0] != purpose:
            usual = usual_shapes(len(evidence.fixed), evidence.fitness)
            self._shapes, steps = (purpose, usual), _COLD_STEPS
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        rows, shapes = shortlist(key, evidence, self._shapes[1], np.int32(steps))
        self._shapes = purpose, jax.device_get(shapes)
        for row in np.asarray(rows):
            yield {
                name: column.value(number)
                for (name, column), number in zip(columns.items(), row, strict=False)
            }


def _all_trials(study: Study) -> list[FrozenTrial]:
    """Under `HyperbandPruner`, a sampler's study would list only the trials of one bracket."""
    return Study.get_trials(study, deepcopy=False)


class _Tried:
    """Whether a setting agrees with some trial in all the parameters which that trial has."""

    def __init__(
        self, columns: dict[str, Column], finished: list[FrozenTrial], expected: list[Params]
    ) -> None:
        self.columns = columns
        self.values: dict[tuple[str, ...], set[Any]] = {}
        varying = lambda params: {name: params[name] for name in params if name in columns}
        whole = [varying(each.params) for each in finished if each.state != TrialState.FAIL]
        # A trial that failed, or still runs, may not have got to all of its parameters.
        known = {frozenset(params) for params in whole}
        others = [*(each.params for each in finished if each.state == TrialState.FAIL), *expected]
        for params in [*whole, *map(varying, others)]:
            if params and not (
                frozenset(params) not in known and any(params.keys() < k for k in known)
            ):
                names = tuple(sorted(params))
                self.values.setdefault(names, set()).add(self._row(params, names))

    def _row(self, params: Params, names: tuple[str, ...]) -> tuple[Any, ...]:
        """With numbers for options, which may be lists or dicts."""
        plain = lambda column, value: column.number(value) if column.is_unordered else value
        return tuple(plain(self.columns[name], params[name]) for name in names)

    def __call__(self, params: Params) -> bool:
        return any(self._row(params, names) in rows for names, rows in self.values.items())


def _any(rng: np.random.Generator, columns: dict[str, Column]) -> Iterator[Params]:
    """Random settings, and then all of a small space."""
    for _ in range(_RANDOM_TRIES):
        yield {name: column.random(rng) for name, column in columns.items()}
    if math.prod(column.levels for column in columns.values()) <= _MOST_LISTED:
        values = (
            [column.value(n) for n in range(int(column.levels))] for column in columns.values()
        )
        yield from (dict(zip(columns, row, strict=True)) for row in itertools.product(*values))
