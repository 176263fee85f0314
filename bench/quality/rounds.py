"""bbob in 10-D by rounds of 256 points: python -m bench.quality.rounds evojax_pop cmaes restarts

It prints the share of the 51 targets after 100 and 400 rounds.
"""

import argparse
import contextlib

import cocoex
import numpy as np

import evojax_pop as ep
from bench.quality.coco import TARGETS, Finished

WIDTH, ROUNDS, SPACE = 256, np.array([100, 400]), ep.Box(-5, 5, shape=10)
ALGORITHMS = {
    "evojax_pop": None,
    "cmaes": ep.CMAES(WIDTH),
    "restarts": ep.Restart(ep.CMAES(WIDTH), "plain"),
}


def shares(algorithm, function, instance):
    problem, errors = cocoex.BareProblem("bbob", function, SPACE.size, instance), []

    def one_round(points):
        assert len(points) <= WIDTH
        values = np.array([problem(point) for point in points])
        errors.append(values.min() - problem.best_value())
        if errors[-1] <= TARGETS[-1]:
            raise Finished
        return values

    options = {"parallel": WIDTH, "max_evals": WIDTH * ROUNDS[-1], "key": 100 * function + instance}
    with contextlib.suppress(Finished):
        ep.minimize(ep.on_host(ep.batched(one_round)), SPACE, algorithm, **options)
    return [np.mean(min(errors[:count]) <= TARGETS) for count in ROUNDS]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="+", choices=ALGORITHMS)
    parser.add_argument("--instances", default="6-10", help="first-last")
    options = parser.parse_args()
    first, last = map(int, options.instances.split("-"))
    for name in options.solvers:
        instances = range(first, last + 1)
        found = np.mean(
            [[shares(ALGORITHMS[name], f, i) for i in instances] for f in range(1, 25)], 1
        )
        by_function = (f"{100 * early:.0f}/{100 * late:.0f}" for early, late in found)
        print(f"{name}:", *found.mean(axis=0).round(3), "| by function:", *by_function, flush=True)


if __name__ == "__main__":
    main()
