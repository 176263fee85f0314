"""`ep.tune` on learning curves, beside random search, plain halving and Optuna's pruners.

    python -m bench.tuning.early_stopping real [--tuners tune tpe-hyperband] [--seeds 20]
    python -m bench.tuning.early_stopping development  # the real models that served development
    python -m bench.tuning.early_stopping misleading   # curves on which the early leaders lose
    python -m bench.tuning.early_stopping model.onnx   # LCBench

A cell is the place of the best finished training among a task's random settings: the geometric mean
over the seeds, and in brackets the median and the worst. The rounds are counted here, outside the
tuners. `model.onnx` is the LCBench surrogate of github.com/slds-lmu/yahpo_data, of whose tasks
1 to 12 served development.
"""

import argparse
import contextlib
import functools
import math

import numpy as np

import evojax_pop as ep
from bench.common import learning_curves, real_trainings
from bench.common.learning_curves import space_of
from bench.common.timing import geometric_mean, machine, print_header, print_row
from bench.tuning import recorded


class OutOfBudget(Exception):
    pass


class Meter:
    """Counts the rounds, and keeps the best score of a training that has had all of them."""

    def __init__(self, task, budget):
        self.task, self.left, self.best = task, budget, math.inf

    def training(self, settings):
        for number, score in enumerate(self.task.curve(settings), 1):
            if self.left == 0:
                raise OutOfBudget
            self.left -= 1
            if number == self.task.rounds and score < self.best:
                self.best = score
            yield score
            if math.isnan(score):
                return


def tune(meter, seed):
    init = lambda settings, key: meter.training(settings)
    train = ep.on_host(lambda model, settings, key: (model, next(model)))
    space, rounds = space_of(meter.task.ranges), meter.task.rounds
    ep.tune(init, train, space, rounds=rounds, budget=meter.left, key=seed)


def minimize(meter, seed):
    whole = ep.on_host(lambda settings: list(meter.training(settings))[-1])
    trainings = meter.left // meter.task.rounds
    ep.minimize(whole, space_of(meter.task.ranges), max_evals=trainings, key=seed)


def _random_training(meter, random):
    return meter.training(
        {name: own.sample(random, 1)[0] for name, own in meter.task.ranges.items()}
    )


def random_search(meter, seed):
    random = np.random.default_rng([seed, 1])  # the tables have the draws of the seed 0
    with contextlib.suppress(OutOfBudget):
        while True:
            list(_random_training(meter, random))


def plain_halving(meter, seed):
    """Asynchronous halving of random settings, at the rounds 3, 9 and 27.

    It keeps enough of the budget to finish its leader, or a small one would give no model at all.
    """
    random, rungs = np.random.default_rng([seed, 1]), [0, 3, 9, 27, meter.task.rounds]
    boards = [[] for _ in rungs]  # at each rung, a score and a training, or None once that has left

    def promote(level, entry):
        training, entry[1] = entry[1], None
        scores = [next(training, math.nan) for _ in range(rungs[level], rungs[level + 1])]
        boards[level + 1].append([np.nan_to_num(scores[-1], nan=math.inf), training])

    def leader(level, ratio):
        board = sorted(boards[level], key=lambda entry: entry[0])
        return next((own for own in board[: len(board) // ratio] if own[1]), None)

    with contextlib.suppress(OutOfBudget):
        while True:
            must_finish = not boards[-1] and meter.left < meter.task.rounds
            found = ((level, leader(level, 1 if must_finish else 3)) for level in (3, 2, 1))
            chosen = next((pair for pair in found if pair[1]), None)
            promote(*chosen or (0, [0, _random_training(meter, random)]))


def tpe(pruner, meter, seed):
    import optuna

    def objective(trial):
        suggest = lambda own: trial.suggest_int if own.whole else trial.suggest_float
        settings = {
            name: suggest(own)(name, own.low, own.high, log=own.log)
            for name, own in meter.task.ranges.items()
        }
        for step, score in enumerate(meter.training(settings), 1):
            if math.isnan(score):
                raise optuna.TrialPruned
            trial.report(score, step)
            if step < meter.task.rounds and trial.should_prune():
                raise optuna.TrialPruned
        return score

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=getattr(optuna.pruners, pruner)(),
        study_name=str(seed),  # which decides Hyperband's brackets
    )
    while meter.left:
        study.optimize(objective, n_trials=1, catch=OutOfBudget)


TUNERS = {
    "tune": tune,
    "minimize": minimize,
    "random": random_search,
    "halving": plain_halving,
    "tpe-hyperband": functools.partial(tpe, "HyperbandPruner"),
    "tpe-halving": functools.partial(tpe, "SuccessiveHalvingPruner"),
    "tpe-median": functools.partial(tpe, "MedianPruner"),
}


def places(tuner, task, trainings, seeds):
    for seed in seeds:
        tuner(meter := Meter(task, trainings * task.rounds), seed)
        yield task.place(meter.best)


def tasks_of(suite):
    if suite.endswith(".onnx"):
        numbers = range(14, 36, 2)
        return dict(zip(numbers, learning_curves.lcbench(suite, numbers), strict=True))
    if suite == "misleading":
        kinds = (
            learning_curves.noise_floor,
            learning_curves.overfitting,
            learning_curves.late_bloomers,
        )
        return {
            f"{own.__name__} {seed}": own(seed, 3, 40) for own in kinds for seed in (10, 11, 12)
        }
    recipes = {"real": real_trainings.REPORTED, "development": real_trainings.DEVELOPMENT}[suite]
    return {name: recorded.table(name, make) for name, make in recipes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", help="real, development, misleading, or the path of model.onnx")
    parser.add_argument(
        "--tuners", nargs="+", choices=TUNERS, default=["tune", "random", "halving"]
    )
    parser.add_argument("--budgets", nargs="+", type=int, default=[5, 20], help="whole trainings")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    tasks = tasks_of(options.suite)
    cell = lambda own: f"{geometric_mean(own):.3g} ({np.median(own):g}, {np.max(own)})"
    print(machine())
    print_header("Tuner", "Task", *(f"{count} trainings" for count in options.budgets))
    for name in options.tuners:
        rows = []
        for number, (title, task) in enumerate(tasks.items()):
            seeds = range(1000 * number, 1000 * number + options.seeds)
            rows.append([list(places(TUNERS[name], task, own, seeds)) for own in options.budgets])
            print_row(name, title, *map(cell, rows[-1]))
        print_row(name, "All", *map(cell, np.concatenate(rows, axis=1)))


if __name__ == "__main__":
    main()
