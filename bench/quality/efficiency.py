"""CMA-ES's evaluations to 1e-8 in 10-D, beside pycma: python -m bench.quality.efficiency"""

import cma
import jax
import numpy as np

import evojax_pop as ep

BUDGET, TARGET = 20_000, 1e-8
PROBLEMS = {
    "sphere": ep.problems.sphere(10).shifted(1),
    "ellipsoid": ep.problems.ellipsoid(10).shifted(1).rotated(2),
    "rosenbrock": ep.problems.rosenbrock(10),
}


def starts(seeds):
    """Both sides start uniformly in [-4, 4], with sigma 2 and no bounds."""
    return np.random.default_rng(0).uniform(-4, 4, (seeds, 10))


def our_evaluations(name, seeds, **settings):
    """The median over the seeds. A miss counts as the budget."""

    def run(seed, start):
        space, cmaes = ep.Unbounded(start), ep.CMAES(sigma=2.0, **settings)
        limits = {"max_evals": BUDGET, "target": TARGET}
        result = ep.minimize(PROBLEMS[name], space, cmaes, key=seed, **limits)
        return jax.numpy.where(result.success, result.nfev, BUDGET)

    return np.median(jax.jit(jax.vmap(run))(np.arange(seeds), starts(seeds)))


def pycma_evaluations(name, seeds):
    evaluate = jax.jit(jax.vmap(PROBLEMS[name]))

    def run(seed, start):
        options = {"seed": seed + 1, "verbose": -9, "ftarget": TARGET, "maxfevals": BUDGET}
        es = cma.CMAEvolutionStrategy(start, 2.0, options)
        while not es.stop():
            xs = es.ask()
            es.tell(xs, np.asarray(evaluate(np.array(xs))).tolist())
        return es.countevals if es.best.f <= TARGET else BUDGET

    return np.median([run(*pair) for pair in enumerate(starts(seeds))])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in PROBLEMS:
        ours, theirs = our_evaluations(name, 201), pycma_evaluations(name, 101)
        print(f"{name}: ours {ours:.0f}, pycma {theirs:.0f}, ratio {ours / theirs:.2f}")
