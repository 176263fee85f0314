"""Search quality under noise: the share of 21 targets, 1e2 to 1e-2, that the true value reaches.

    python -m bench.quality.noise evojax_pop lra-cma

The functions are COCO's, in 10-D. Each solver is told the budget, and is judged by the point that
it recommends. Instances from 101 on are for tuning.
"""

import argparse
import itertools

import cocoex
import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep

FUNCTIONS, SIZE = (1, 2, 6, 7, 8, 10, 13, 14, 15, 17, 21), 10
NOISES = "added", "multiplied", "outliers"
BUDGETS = 200 * SIZE, 3000 * SIZE
TARGETS = np.logspace(2, -2, 21)


def with_noise(error, noise, normal, uniform):
    """The error with each of the three noises, of which `noise` picks one."""
    cauchy = (uniform[0] < 0.2) * normal[0] / normal[1]
    kinds = error + normal[0], error * np.e ** (0.5 * normal[0]), error + cauchy
    return sum((noise == index) * kind for index, kind in enumerate(kinds))


class Cases:
    """Every function under every noise, on these instances."""

    def __init__(self, instances, size=SIZE):
        self.size, self.shape = size, (len(NOISES), len(FUNCTIONS), len(instances))
        cases = list(itertools.product(range(len(NOISES)), FUNCTIONS, instances))
        self.noises = np.array([case[0] for case in cases])
        self.problems = [cocoex.BareProblem("bbob", f, size, number) for _, f, number in cases]

    def error(self, case, points):
        problem = self.problems[case]
        return problem(np.array(points, float)) - problem.best_value()

    def shares(self, centers):
        """By noise, function and instance."""
        errors = np.array([self.error(*each) for each in enumerate(np.asarray(centers))])
        return (errors[:, None] <= TARGETS).mean(axis=1).reshape(self.shape)

    def objective(self):
        def errors(cases, points):
            found = map(self.error, np.ravel(cases), np.asarray(points))
            return np.array(list(found), points.dtype)

        def f(points, keys, case):
            shape = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
            error = jax.pure_callback(errors, shape, case, points, vmap_method="broadcast_all")
            normal = jax.random.normal(keys[0], (2, len(points)))
            uniform = jax.random.uniform(jax.random.fold_in(keys[0], 1), (1, len(points)))
            return with_noise(error, jnp.asarray(self.noises)[case], normal, uniform)

        return ep.stochastic(ep.batched(f))


def ours(cases, budget, algorithm=None):
    f, box = cases.objective(), ep.Box(-5, 5, shape=cases.size)
    run = lambda case: ep.minimize(f, box, algorithm, key=case, args=(case,), max_evals=budget).x
    return jax.jit(jax.vmap(run))(jnp.arange(len(cases.problems)))


def large_cmaes(cases, budget):
    return ours(cases, budget, ep.CMAES(min(budget // 50, 320)))


def lra_cma(cases, budget):
    from cmaes import CMA

    for case, noise in enumerate(cases.noises):
        random, bounds = np.random.default_rng(case), np.tile([-5.0, 5.0], (cases.size, 1))
        solver = CMA(np.zeros(cases.size), 2.0, bounds, seed=case, lr_adapt=True)
        count = solver.population_size
        for _ in range(budget // count):
            points = np.array([solver.ask() for _ in range(count)])
            draws = random.normal(size=(2, count)), random.random((1, count))
            values = with_noise(cases.error(case, points), noise, *draws)
            solver.tell(list(zip(points, values, strict=True)))
        yield solver.mean


SOLVERS = {"evojax_pop": ours, "large-cmaes": large_cmaes, "lra-cma": lra_cma}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    cases = Cases(options.instances)
    print(f"| Solver | Evaluations | All | {' | '.join(NOISES)} |", "|---" * 6 + "|", sep="\n")
    for name, budget in itertools.product(options.solvers, BUDGETS):
        shares = cases.shares(list(SOLVERS[name](cases, budget))).mean(axis=(1, 2))
        cells = " | ".join(f"{share:.3f}" for share in (shares.mean(), *shares))
        print(f"| {name} | {budget:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
