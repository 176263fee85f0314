"""Hyperparameter search on tables of real training runs, beside Optuna's TPE.

    python -m bench.quality.tuning [evojax_pop optuna-tpe ...] [--seeds 8]

The score is the place in its table of the best setting found, as a geometric mean over tables and
seeds; 1 is the best. Our default is told its budget, so it runs once for each. Trials are counted
here, outside the tuner.
"""

import argparse
import time

import numpy as np
import optuna

import evojax_pop as ep
from bench.common import tables, timing
from evojax_pop.integrations.optuna import Sampler

BUDGETS = (50, 200)


def ours(f, table, budget, seed):
    ep.minimize(ep.on_host(f), table.space, key=seed, max_evals=budget)


def with_optuna(sampler):
    def suggest(trial, table, name, values):
        if table.is_named(name):
            return trial.suggest_categorical(name, values)
        return trial.suggest_int(name, 0, len(values) - 1)

    def tune(f, table, budget, seed):
        pairs = table.values.items()
        objective = lambda trial: f({name: suggest(trial, table, name, v) for name, v in pairs})
        optuna.create_study(sampler=sampler(seed=seed)).optimize(objective, n_trials=budget)

    return tune


TUNERS = {
    "evojax_pop": ours,
    "our-sampler": with_optuna(Sampler),
    "optuna-tpe": with_optuna(optuna.samplers.TPESampler),
    "random": with_optuna(optuna.samplers.RandomSampler),
}


def search(name, table, budget, seed):
    """The settings that the tuner tries, and the seconds for each after the first twenty."""
    tried, times = [], []

    def f(setting):
        tried.append(table.indices(setting))
        times.append(time.perf_counter())
        return float(table.losses[tried[-1]])

    TUNERS[name](f, table, budget, seed)
    assert len(tried) == budget
    return tried, (times[-1] - times[20]) / (budget - 21)


def scores(name, table, seed):
    tried, seconds = search(name, table, BUDGETS[1], seed)
    first = (
        search(name, table, BUDGETS[0], seed)[0] if name == "evojax_pop" else tried[: BUDGETS[0]]
    )
    places = [table.place(min(table.losses[each] for each in own)) for own in (first, tried)]
    return *places, 1 - len(set(tried)) / len(tried), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tuners", nargs="*", default=list(TUNERS), help=", ".join(TUNERS))
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(f"{timing.machine()}; {timing.version('optuna')}")
    places = [f"{budget} trials{which}" for which in ("", ", held out") for budget in BUDGETS]
    timing.print_header("Tuner", *places, "Repeated", "ms a trial")
    is_held_out = np.array([table not in tables.TUNED_ON for table in tables.PUBLIC])
    for name in options.tuners:
        loaded = map(tables.load, tables.PUBLIC)
        found = np.array([[scores(name, t, seed) for seed in range(options.seeds)] for t in loaded])
        means = [
            timing.geometric_mean(part[..., i].ravel())
            for part in (found, found[is_held_out])
            for i in (0, 1)
        ]
        timing.print_row(
            name, *means, f"{found[..., 2].mean():.0%}", 1e3 * np.median(found[..., 3])
        )


if __name__ == "__main__":
    main()
