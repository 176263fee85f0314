"""`ep.OneOf` beside Optuna's TPE, on random trees of branches with settings of their own.

    python -m bench.tuning.conditional [--problems 24] [--first 100]

A branch adds a constant, and a bowl in each of its settings. A cell is the gap to the optimum, as a
geometric mean over problems; gaps below 0.001 count as that. Problems below 100 served development.
"""

import argparse

import numpy as np

import evojax_pop as ep
from bench.common.timing import geometric_mean, machine, print_header, print_row

# The settings of a level are a number of reals, and then any choices among further levels.
SHAPES = {
    "Four branches": (1, [(3,), (2,), (4,), (0,)]),
    "Nested": (0, [(1, [(2,), (2,)]), (1, [(2,), (2,)])]),
    "Two choices": (2, [(2,), (1,), (0,)], [(0,), (1,), (3,)]),
}


class Level:
    def __init__(self, random, shape):
        self.offset = random.uniform(0, 0.5)
        self.centers, self.weights = (
            random.uniform(0.1, 0.9, shape[0]),
            10 ** random.uniform(-0.3, 0.7, shape[0]),
        )
        self.choices = [
            {f"b{i}": Level(random, own) for i, own in enumerate(each)} for each in shape[1:]
        ]

    def space(self):
        reals = {f"x{i}": ep.Box(0, 1) for i in range(len(self.centers))}
        branches = lambda each: ep.OneOf(**{name: own.space() for name, own in each.items()})
        return reals | {f"c{i}": branches(each) for i, each in enumerate(self.choices)}

    def suggest(self, trial, path=""):
        point = {
            f"x{i}": trial.suggest_float(f"{path}x{i}", 0, 1) for i in range(len(self.centers))
        }
        for i, each in enumerate(self.choices):
            name = trial.suggest_categorical(f"{path}c{i}", list(each))
            point[f"c{i}"] = name, each[name].suggest(trial, f"{path}c{i}.{name}.")
        return point

    def value(self, point):
        gaps = np.array([point[f"x{i}"] for i in range(len(self.centers))]) - self.centers
        taken = (point[f"c{i}"] for i in range(len(self.choices)))
        below = sum(
            each[name].value(own) for each, (name, own) in zip(self.choices, taken, strict=True)
        )
        return self.offset + float(self.weights @ gaps**2) + below

    def least(self):
        return self.offset + sum(min(own.least() for own in each.values()) for each in self.choices)


def ours(problem, seed, count):
    result = ep.minimize(ep.on_host(problem.value), problem.space(), max_evals=count, key=seed)
    return [row["fun"] for row in result.trials()]


def tpe(problem, seed, count):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda trial: problem.value(problem.suggest(trial)), count)
    return [trial.value for trial in study.trials]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=24)
    parser.add_argument("--first", type=int, default=100)
    options, budgets = parser.parse_args(), (30, 100)
    print(machine())
    print_header("Shape", "Tuner", *(f"{count} trials" for count in budgets))
    for name, shape in SHAPES.items():
        for label, tuner in {"ep.minimize": ours, "TPE": tpe}.items():
            gaps = []
            for seed in range(options.first, options.first + options.problems):
                values = tuner(
                    problem := Level(np.random.default_rng(seed), shape), seed, budgets[-1]
                )
                gaps.append([max(min(values[:count]) - problem.least(), 1e-3) for count in budgets])
            print_row(name, label, *map(geometric_mean, zip(*gaps, strict=True)))


if __name__ == "__main__":
    main()
