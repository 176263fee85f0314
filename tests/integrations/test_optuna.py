"""The sampler in Optuna's own suite, and in the studies that people run."""

import math
import pickle
import warnings

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers

import evojax_pop as ep
from evojax_pop.integrations.optuna import Sampler, columns, evidence
from tests.helpers import output_of, start_python

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasSuite(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return Sampler


def objective(trial):
    rate = trial.suggest_float("rate", 1e-5, 0.1, log=True)
    share = trial.suggest_float("share", 0.1, 0.7, step=0.1)
    width = trial.suggest_int("width", 16, 4096, log=True)
    seed = trial.suggest_int("seed", 0, 10**12)
    kind = trial.suggest_categorical("kind", ["a", None, 3])
    return (
        -math.log10(rate)
        - 1
        + 0.7
        - share
        + math.log(width / 300) ** 2
        + (kind is not None)
        + 0 * seed
    )


def optimized(objective, trials, sampler=None, study=None, **options):
    study = optuna.create_study(sampler=sampler or Sampler(0), **study or {})
    study.optimize(objective, trials, **options)
    return study


def settings(study):
    return [tuple(sorted(trial.params.items())) for trial in study.trials]


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
def test_it_beats_random_search_is_repeatable_and_has_no_value_redrawn(monkeypatch):
    best = lambda kind: np.median(
        [optimized(objective, 40, kind(seed)).best_value for seed in range(5)]
    )
    assert best(Sampler) < best(optuna.samplers.RandomSampler) / 5
    study = optimized(objective, 1)
    monkeypatch.setattr(study.sampler, "sample_independent", None)  # the optimum is on two bounds
    study.optimize(objective, 39)
    assert settings(study) == settings(optimized(objective, 40))
    assert optimized(lambda t: -objective(t), 40, study={"direction": "maximize"}).best_value > -0.5


def grid(trial):
    return trial.suggest_int("a", 0, 5) + len(
        trial.suggest_categorical("b", ["x", "yy", "zzz", "w"])
    )


def test_no_setting_is_repeated_across_workers_storage_and_pickling(tmp_path):
    stored = {"storage": f"sqlite:///{tmp_path}/db", "study_name": "s", "load_if_exists": True}
    optimized(grid, 4, study=stored)
    sampler = optimized(grid, 6, study=stored).sampler  # the same seed again
    study = optimized(grid, 8, pickle.loads(pickle.dumps(sampler)), stored, n_jobs=3)
    running = [study.ask() for _ in range(6)]
    for trial in running:
        grid(trial)
    assert len(set(settings(study))) == 24
    assert len(optimized(grid, 2, study=stored).trials) == 26


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
def test_enqueued_pruned_failed_and_infeasible_trials_steer_it():
    def hazardous(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        trial.set_constraint("floor", 0.3 - y)
        if x > 0.7:
            raise RuntimeError
        if x < 0.3:
            trial.report(-9.0, 0)
            raise optuna.TrialPruned
        return (x - 0.5) ** 2 + y

    study = optuna.create_study(sampler=Sampler(0))
    study.enqueue_trial({"x": 0.4, "y": 0.9})
    study.optimize(hazardous, 50, catch=RuntimeError)
    study.enqueue_trial({"x": 0.6})
    study.optimize(hazardous, 1)
    assert study.trials[0].params == {"x": 0.4, "y": 0.9} and study.trials[-1].params["x"] == 0.6
    assert 0.3 <= study.best_value < 0.35
    assert (
        np.mean([trial.value is not None and trial.value > 0 for trial in study.trials[20:]]) > 0.6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
def test_conditional_parameters_are_modelled():
    def branching(trial):
        if trial.suggest_categorical("model", ["tree", "net"]) == "tree":
            return 3 + trial.suggest_int("depth", 1, 3)
        return sum((trial.suggest_float(name, -1, 1) - 0.4) ** 2 for name in "uvw")

    studies = [optimized(branching, 45, Sampler(seed)) for seed in range(5)]
    assert np.median([study.best_value for study in studies]) < 3e-3  # random search has 0.1
    assert all(len(set(settings(study)[6:])) == 39 for study in studies)


def test_the_parameter_that_switches_another_on_is_found():
    rng = np.random.default_rng(0)
    noise, kind, layers = rng.random(40), rng.integers(3, size=40), rng.integers(4, size=40)
    only = lambda where: np.where(where, rng.random(40), np.nan)
    table = np.stack(
        [noise, only(kind == 1), kind, only(layers > 1), layers, only(kind == 1)], axis=1
    )
    assert columns.governors(table).tolist() == [0, 2, 2, 4, 4, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
def test_several_directions_get_a_better_front_than_by_chance():
    def trade_off(trial):
        x = np.array([trial.suggest_float(name, -2, 2) for name in "abc"])
        is_wrong = trial.suggest_categorical("kind", ["x", "y", "z"]) != "y"
        return 1e6 * (x @ x + is_wrong), -np.sum((x - 1) ** 2) - is_wrong

    def volume(sampler):
        study = optimized(trade_off, 50, sampler, {"directions": ["minimize", "maximize"]})
        values = np.array([trial.values for trial in study.best_trials]) / [3e6, -3]
        return ep.indicators.hypervolume(values, [1, 1]) * 6 / 5  # 1 for the true front

    by_chance = np.median([volume(optuna.samplers.RandomSampler(seed)) for seed in range(5)])
    assert np.median([volume(Sampler(seed)) for seed in range(5)]) > 0.8 > by_chance


def test_options_may_be_lists_or_dicts_and_may_have_been_fewer():
    layers, extras = [[32], [64, 32], [8]], [{"a": 1}, {"a": 2}]

    def own(trial, count=3):
        widths = trial.suggest_categorical("layers", layers[:count])
        return sum(widths) + trial.suggest_categorical("extra", extras)["a"]

    with warnings.catch_warnings(action="ignore"):  # Optuna's own, of such options
        assert len({str(trial.params) for trial in optimized(own, 6).trials}) == 6
        study = optuna.create_study(sampler=Sampler(0))
        study.add_trials(optimized(lambda trial: own(trial, 2), 4).trials)
        study.optimize(own, 4)
    assert study.best_value == 9


def bowl(trial):
    return sum((trial.suggest_float(name, -2, 3) - 0.7) ** 2 for name in "abcd")


def test_a_pickled_study_goes_on_as_the_original_does():
    study = optimized(bowl, 9)
    copy = pickle.loads(pickle.dumps(study))
    for each in (study, copy):
        each.optimize(bowl, 3)
    assert settings(copy) == settings(study)


def test_hyperbands_brackets_hide_no_trial():
    pruner = optuna.pruners.HyperbandPruner(1, 27)

    def pruned(trial):
        trial.report(value := grid(trial), 1)
        trial.should_prune()
        return value

    study = optimized(pruned, 24, Sampler(0, random_trials=99), {"pruner": pruner})
    assert len(set(settings(study))) == 24


def test_what_a_trial_has_not_told_of_its_constraints_is_unknown():
    def trial(state, **told):
        value = 0.0 if state == "COMPLETE" else None
        own = optuna.trial.create_trial(state=optuna.trial.TrialState[state], value=value)
        for name, number in told.items():
            own.set_constraint(name, number)
        return own

    whole = [trial("COMPLETE", a=-1, b=2), trial("COMPLETE", a=-1, b=-1, c=-1)]
    cut = [trial("PRUNED"), trial("PRUNED", a=-1), trial("PRUNED", a=3), trial("PRUNED", a=0, b=0)]
    assert evidence.violations_of(whole + cut) == [2, 0, math.inf, math.inf, 3, 0]
    assert evidence.violations_of([trial("COMPLETE"), trial("PRUNED")]) == [0, 0]


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
@pytest.mark.parametrize("is_a_function", [False, True])
def test_it_finds_a_small_feasible_region_though_trials_are_pruned(is_a_function):
    miss = lambda trial: [math.dist([trial.params["x"], trial.params["y"]], [0.8, 0.7]) - 0.08]

    def own(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        if x < 0.4:
            raise optuna.TrialPruned
        if not is_a_function:
            trial.set_constraint("near", miss(trial)[0])
        return x + y

    function = miss if is_a_function else None
    studies = [optimized(own, 30, Sampler(seed, constraints_func=function)) for seed in range(8)]
    feasible = lambda study: [t.value for t in study.trials if t.value and miss(t)[0] <= 0]
    assert sum(min(feasible(study), default=9) < 1.45 for study in studies) >= 7
    assert studies[0].best_value == min(feasible(studies[0]))


@pytest.mark.slow
@pytest.mark.usefixtures("full_xla")
def test_trials_that_crash_whatever_their_settings_cost_only_themselves():
    def best(seed):
        rng = np.random.default_rng(seed)
        crashing = lambda trial: bowl(trial) / int(rng.random() > 0.2)
        return optimized(crashing, 62, Sampler(seed), catch=ZeroDivisionError).best_value

    assert np.median([best(seed) for seed in range(5)]) < 5e-3


FORKED = """
    import multiprocessing, optuna
    from evojax_pop.integrations.optuna import Sampler

    def study(_):
        own = optuna.create_study(sampler=Sampler(0))
        own.optimize(lambda trial: trial.suggest_float("x", 0, 1), 7)

    def run(_):
        ep.minimize(jnp.sum, ep.Box(0, 1), ep.DE(4), generations=1)

    study(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for work in (study, run):
            try:
                pool.apply_async(work, (0,)).get(100)
            except RuntimeError as error:
                print(error)
"""


@pytest.mark.slow
def test_a_worker_that_was_forked_after_a_study_is_told_to_spawn():
    assert output_of(start_python(FORKED)).count('Start workers with "spawn"') == 2
