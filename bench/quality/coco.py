"""Search quality on COCO's bbob suite: the share of the 51 targets 1e2 ... 1e-8 reached.

    python -m bench.quality.coco evojax_pop pycma-bipop --dimensions 10 --instances 6-10 --save

Every solver gets the box [-5, 5], float64 and one run of 10,000 n evaluations, which are
counted here, outside the solver. A run is cut off once it reaches the last target.
"""

import argparse
import contextlib
import json
from pathlib import Path

import cocoex
import numpy as np

RESULTS = Path(__file__).parents[1] / "results" / "coco"
TARGETS = np.logspace(2, -8, 51)
BUDGETS = np.round(np.logspace(0, 4, 17)).astype(int)  # evaluations per dimension
REPORTED = [list(BUDGETS).index(budget) for budget in (100, 1_000, 10_000)]


class Finished(Exception):
    """The budget is spent or the last target is reached."""


class Counted:
    """A bbob function that logs its error at every evaluation."""

    def __init__(self, function, dimension, instance, budget=BUDGETS[-1]):
        self.problem = cocoex.BareProblem("bbob", function, dimension, instance)
        self.optimum = self.problem.best_value()
        self.dimension, self.budget = dimension, int(budget) * dimension
        self.errors = []

    def __call__(self, x):
        value = self.problem(x)
        self.errors.append(value - self.optimum)
        if len(self.errors) >= self.budget or self.errors[-1] <= TARGETS[-1]:
            raise Finished
        return value

    def targets_reached(self, budgets=BUDGETS):
        best = np.minimum.accumulate(self.errors)
        at_budgets = best[np.minimum(budgets * self.dimension, len(best)) - 1]
        return (at_budgets[:, None] <= TARGETS).sum(axis=1).tolist()


def ours(f, seed):
    import jax

    import evojax_pop as ep

    jax.config.update("jax_enable_x64", True)
    ep.minimize(ep.on_host(f), ep.Box(-5, 5, shape=(f.dimension,)), key=seed, max_evals=f.budget)


def pycma_bipop(f, seed):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "verbose": -9, "seed": seed, "maxfevals": f.budget}
    while True:
        cma.fmin2(f, lambda: rng.uniform(-4, 4, f.dimension), 2, options, restarts=9, bipop=True)
        options["seed"] += 100_000


def scipy_de(f, seed):
    from scipy.optimize import differential_evolution

    # With its default tolerance SciPy would stop with most of the budget unspent.
    differential_evolution(f, [(-5, 5)] * f.dimension, maxiter=f.budget, tol=0, rng=seed)


def minionpy_lshade(f, seed):
    import minionpy

    bounds = [(-5, 5)] * f.dimension
    evaluate = lambda xs: [f(x) for x in xs]
    solver = minionpy.Minimizer(evaluate, bounds, algo="LSHADE", maxevals=f.budget, seed=seed)
    try:
        solver.optimize()
    except RuntimeError as error:  # its C++ core rewraps every exception
        if Finished.__name__ not in str(error):
            raise


def evosax_cma(f, seed):
    import jax
    from evosax.algorithms import CMA_ES

    jax.config.update("jax_enable_x64", True)
    if f.dimension not in _evosax_solvers:  # evosax compiles once per solver object
        solver = CMA_ES(4 + int(3 * np.log(f.dimension)), np.zeros(f.dimension))
        params = solver.default_params.replace(std_init=2.0)

        @jax.jit
        def tell_and_ask(key, xs, values, state):
            key, tell_key, ask_key = jax.random.split(key, 3)
            state, _ = solver.tell(tell_key, xs, values, state, params)
            return key, *solver.ask(ask_key, state, params)

        _evosax_solvers[f.dimension] = solver, params, tell_and_ask
    solver, params, tell_and_ask = _evosax_solvers[f.dimension]
    key, first_key = jax.random.split(jax.random.key(seed))
    mean = np.random.default_rng(seed).uniform(-4, 4, f.dimension)
    xs, state = solver.ask(first_key, solver.init(first_key, mean, params), params)
    while np.isfinite(xs := np.asarray(xs)).all():
        values = np.array([f(x) for x in xs])  # evosax has no bounds, and bbob is defined outside
        key, xs, state = tell_and_ask(key, xs, values, state)


_evosax_solvers = {}
SOLVERS = {
    "evojax_pop": ours,
    "pycma-bipop": pycma_bipop,
    "scipy-de": scipy_de,
    "minionpy-lshade": minionpy_lshade,
    "evosax-cma": evosax_cma,
}


def benchmark(solver, dimension, instances, functions=range(1, 25)):
    """Targets reached, indexed by function, instance and budget."""

    def run(function, instance):
        f = Counted(function, dimension, instance)
        with contextlib.suppress(Finished):
            solver(f, seed=100 * function + instance)
        return f.targets_reached()

    return [[run(function, instance) for instance in instances] for function in functions]


def summary(reached):
    share = np.mean(reached, axis=1) / len(TARGETS)
    scores = " ".join(f"{score:.3f}" for score in share.mean(axis=0)[REPORTED])
    return f"{scores} | by function: " + " ".join(f"{score:.2f}" for score in share[:, -1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10])
    parser.add_argument("--instances", default="6-10", help="first-last")
    parser.add_argument("--save", action="store_true", help="write bench/results/coco")
    options = parser.parse_args()
    first, last = map(int, options.instances.split("-"))
    for dimension in options.dimensions:
        for name in options.solvers:
            reached = benchmark(SOLVERS[name], dimension, range(first, last + 1))
            print(f"{name} {dimension}-D: {summary(reached)}", flush=True)
            if options.save:
                RESULTS.mkdir(parents=True, exist_ok=True)
                record = {"instances": options.instances, "targets_reached": reached}
                (RESULTS / f"{name}-{dimension}d.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
