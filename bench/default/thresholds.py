"""A walk across the thresholds of the default's table: python -m bench.default.thresholds

Each case runs the same problems on both sides of one threshold. Beyond a threshold in the
dimension, the added variables have no effect. An error is the distance from the optimum as a share
of a random point's, and at least 0.001. Where the optimum is not known, a longer run stands for it.
A cliff is a median error that at least doubles, if a rank test confirms it at the 5% level.
"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import wilcoxon

import evojax_pop as ep
from bench.common.timing import print_header, print_row
from bench.default import threshold_problems as families
from evojax_pop.core.space import as_space

SOLVED, FAILED, RETEST = 1e-3, 2.0, 20
SHAPES, PLAIN = tuple(families.SHAPES), ("valley", "ripples")
FEW = "ellipsoid", "ripples", "funnel"
LIMITED = "beam", "bars", "ball", "ellipsoid", "ripples", "steps"
BITS, ORDERS = ("linear", "sparse", "dense"), ("tour", "assignment", "ordering")


class Case(NamedTuple):
    title: str
    family: Any
    names: tuple[str, ...]
    widths: tuple[int, ...]  # one for both sides, or one for each
    budgets: tuple[int, ...]
    noise: float = 0.0  # as a share of a random point's error
    parallel: int = 1
    cheap: bool = False


CASES = (
    Case("Reals", families.reals, SHAPES, (3,), (250, 260)),
    Case("Reals", families.reals, SHAPES, (10,), (250, 260)),
    Case("Reals", families.reals, SHAPES, (10,), (2000, 2080)),
    Case("Reals", families.reals, SHAPES, (20,), (3000, 3120)),
    Case("Reals", families.reals, SHAPES, (6,), (14_990, 15_600)),
    Case("Reals", families.reals, SHAPES, (31,), (95, 99)),
    Case("Reals", families.reals, SHAPES, (50, 51), (250,)),
    Case("Reals", families.reals, SHAPES, (100, 101), (5000,)),
    Case("Reals", families.reals, FEW, (101,), (204_000, 212_000)),
    Case("Reals", families.reals, FEW, (500, 501), (20_000,)),
    Case("Cheap reals", families.reals, SHAPES, (4,), (7, 8), cheap=True),
    Case("Cheap reals", families.reals, SHAPES, (60,), (47, 48), cheap=True),
    Case("Cheap reals", families.reals, SHAPES, (5,), (750, 780), cheap=True),
    Case("Wide reals", families.reals, SHAPES, (10,), (250, 264), parallel=8),
    Case("Wide reals", families.reals, SHAPES, (10,), (2000, 2080), parallel=8),
    Case("Noisy reals", families.reals, SHAPES, (6,), (250, 260), noise=0.03),
    Case("Noisy reals", families.reals, SHAPES, (30, 31), (10_000,), noise=0.03),
    Case("Noisy reals", families.reals, FEW, (31,), (48_000, 50_000), noise=0.03),
    Case("Weights", families.weights, PLAIN, (8000,), (319, 320)),
    Case("Weights", families.weights, PLAIN, (7920, 8000), (3000,)),
    Case("Constrained", families.constrained, LIMITED, (10,), (79, 82)),
    Case("Constrained", families.constrained, LIMITED, (10,), (250, 260)),
    Case("Constrained", families.constrained, LIMITED, (10,), (2000, 2080)),
    Case("Constrained", families.constrained, LIMITED, (20,), (260, 330)),
    Case("Mixed", families.mixed, FEW, (8,), (2000, 2080)),
    Case("Integers", families.integers, FEW, (6,), (2000, 2080)),
    Case("Digits", families.digits, SHAPES, (15, 16), (10_000,)),
    Case("Bits", families.bits, BITS, (40,), (1000, 1040)),
    Case("Bits", families.bits, BITS, (50, 51), (1000,)),
    Case("Order", families.orders, ORDERS, (6, 7), (100,)),
    Case("Order", families.orders, ORDERS, (15,), (250, 260)),
    Case("Front", families.fronts, ("line", "bowls"), (10,), (2000, 2080)),
)


def _random_value(problem):
    space = as_space(problem.space)
    points = jax.device_get(jax.vmap(space.decode)(space.sample(0, 21)))
    return np.median([problem.value(jax.tree.map(lambda a, i=i: a[i], points)) for i in range(21)])


def _reached(case, problem, budget, seed, usual):
    """The true value of the answer; infinite if it is not feasible."""
    fun, space, rng = problem.value, problem.space, np.random.default_rng(seed)
    options = {"max_evals": budget, "key": seed, "parallel": case.parallel}
    if problem.excess:
        options["constraints"] = ep.Constraints(ep.on_host(problem.excess))
    objective = ep.on_host(fun)
    if case.noise:
        noisy = lambda x, key: fun(x) + case.noise * usual * rng.normal()
        objective = ep.stochastic(ep.on_host(noisy))
        options |= {"retest": RETEST, "max_evals": budget + RETEST}
    algorithm = ep.default_algorithm(space, budget, cheap=True) if case.cheap else None
    result = ep.minimize(objective, space, algorithm, **options)
    return fun(jax.device_get(result.x)) if not result.violation else np.inf


def errors(case, name, seed):
    """Below the threshold and beyond it."""
    size, rng = case.widths[0], lambda: np.random.default_rng(seed)
    sides = [case.family(name, size, case.widths[side], rng()) for side in (0, -1)]
    if case.family is families.fronts:
        found = [_missed_volume(own, case.budgets[-i], seed) for i, own in enumerate(sides)]
        return np.clip(found, SOLVED, FAILED)
    usual, least = _random_value(sides[0]), sides[0].least
    found = [_reached(case, own, case.budgets[-i], seed, usual) for i, own in enumerate(sides)]
    if least is None:
        longer = max(2 * case.budgets[0], 3000)
        least = min(*found, _reached(case._replace(cheap=True), sides[0], longer, seed, usual))
    scale = abs(least if name in ("beam", "bars", "ball") else usual - least)
    return np.clip((np.array(found) - least) / scale, SOLVED, FAILED)


def _missed_volume(problem, budget, seed):
    front = ep.pareto(ep.on_host(problem.value), problem.space, max_evals=budget, key=seed).fun
    return 1 - ep.indicators.hypervolume(front, np.ones(2)) / problem.least


def is_a_cliff(below, beyond):
    has_doubled = np.median(beyond) >= 2 * np.median(below)
    return has_doubled and wilcoxon(np.log(beyond / below), alternative="greater").pvalue < 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="only the cases whose row starts with one")
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 106), help="first and end")
    options = parser.parse_args()
    print_header("Case", "Error below", "Error beyond", "Cliffs")
    for case in CASES:
        sizes, budgets = (" to ".join(f"{n:,}" for n in own) for own in (case.widths, case.budgets))
        row = f"{case.title}: {sizes} variables, {budgets} evaluations"
        if options.words and not row.startswith(tuple(options.words)):
            continue
        seeds = range(*options.seeds)
        found = {n: np.transpose([errors(case, n, seed) for seed in seeds]) for n in case.names}
        medians = {name: np.median(own, axis=1) for name, own in found.items()}
        steps = {name: "{} ({:.2g} to {:.2g})".format(name, *own) for name, own in medians.items()}
        cliffs = [steps[name] for name, own in found.items() if is_a_cliff(*own)]
        means = np.exp(np.log(list(medians.values())).mean(axis=0))
        print_row(row, *means.tolist(), ", ".join(cliffs))


if __name__ == "__main__":
    main()
