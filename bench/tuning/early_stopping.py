"""`ep.tune` on learning curves, beside `minimize` and Optuna's TPE with its pruners.

    python -m bench.tuning.early_stopping --lcbench model.onnx [--tuners tune tpe-hyperband]
    python -m bench.tuning.early_stopping      # curves on which the early leaders lose

A cell is the place of the best finished training among 20,000 random settings, as a geometric mean
over tasks and seeds. The rounds are counted here, outside the tuners. `model.onnx` is the LCBench
surrogate of github.com/slds-lmu/yahpo_data. `Halving` was developed on its tasks 1 to 12.
"""

import argparse
import functools

import evojax_pop as ep
from bench.common import learning_curves
from bench.common.timing import geometric_mean, machine, print_header, print_row


class OutOfBudget(Exception):
    pass


class Meter:
    """Counts the rounds, and keeps the best training that has had all of them."""

    def __init__(self, task, budget):
        self.task, self.left, self.best = task, budget, (float("inf"), None)

    def training(self, settings):
        for number, score in enumerate(self.task.curve(settings), 1):
            if self.left == 0:
                raise OutOfBudget
            self.left -= 1
            if number == self.task.rounds and score < self.best[0]:
                self.best = score, settings
            yield score


def space_of(task):
    kind = lambda own: ep.Integer if own.whole else ep.Box
    return {name: kind(own)(own.low, own.high, log=own.log) for name, own in task.ranges.items()}


def tune(meter, seed):
    init = lambda settings, key: meter.training(settings)
    train = ep.on_host(lambda model, settings, key: (model, next(model)))
    space, rounds = space_of(meter.task), meter.task.rounds
    ep.tune(init, train, space, rounds=rounds, budget=meter.left, key=seed)


def minimize(meter, seed):
    whole = ep.on_host(lambda settings: list(meter.training(settings))[-1])
    ep.minimize(whole, space_of(meter.task), max_evals=meter.left // meter.task.rounds, key=seed)


def tpe(pruner, meter, seed):
    import optuna

    def objective(trial):
        suggest = lambda own: trial.suggest_int if own.whole else trial.suggest_float
        settings = {
            name: suggest(own)(name, own.low, own.high, log=own.log)
            for name, own in meter.task.ranges.items()
        }
        for step, score in enumerate(meter.training(settings), 1):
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
    "tpe-hyperband": functools.partial(tpe, "HyperbandPruner"),
    "tpe-halving": functools.partial(tpe, "SuccessiveHalvingPruner"),
    "tpe-median": functools.partial(tpe, "MedianPruner"),
}


def place(tuner, tasks, trainings, seeds):
    places = []
    for number, task in enumerate(tasks):
        for seed in range(seeds):
            tuner(meter := Meter(task, trainings * task.rounds), 1000 * number + seed)
            places.append(task.place(meter.best[1]))
    return geometric_mean(places)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lcbench", help="the path of model.onnx")
    parser.add_argument("--tuners", nargs="+", choices=TUNERS, default=["tune", "minimize"])
    parser.add_argument("--budgets", nargs="+", type=int, default=[5, 20], help="whole trainings")
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    if options.lcbench:
        suites = {"LCBench": learning_curves.lcbench(options.lcbench, range(14, 36, 2))}
    else:
        kinds = (
            learning_curves.noise_floor,
            learning_curves.overfitting,
            learning_curves.late_bloomers,
        )
        suites = {own.__name__: [own(seed, 3, 40) for seed in range(10, 13)] for own in kinds}
    print(machine())
    print_header("Tasks", "Tuner", *(f"{count} trainings" for count in options.budgets))
    for suite, tasks in suites.items():
        for name in options.tuners:
            cells = (place(TUNERS[name], tasks, count, options.seeds) for count in options.budgets)
            print_row(suite, name, *cells)


if __name__ == "__main__":
    main()
