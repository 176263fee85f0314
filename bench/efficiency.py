"""CMA-ES's median evaluations to 1e-8 in 10-D, beside pycma's: python -m bench.efficiency"""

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


def evaluations_to_target(name, seeds, peer_seeds):
    """Both start uniformly in [-4, 4] with sigma 2 and no bounds. A miss counts as the budget."""
    problem = PROBLEMS[name]
    starts = np.random.default_rng(0).uniform(-4, 4, (max(seeds, peer_seeds), 10))
    evaluate = jax.jit(jax.vmap(problem))

    def ours(seed, start):
        space, cmaes = ep.Unbounded(start), ep.CMAES(sigma=2.0)
        result = ep.minimize(problem, space, cmaes, key=seed, max_evals=BUDGET, target=TARGET)
        return jax.numpy.where(result.success, result.nfev, BUDGET)

    def theirs(seed):
        options = {"seed": seed + 1, "verbose": -9, "ftarget": TARGET, "maxfevals": BUDGET}
        es = cma.CMAEvolutionStrategy(starts[seed], 2.0, options)
        while not es.stop():
            xs = es.ask()
            es.tell(xs, np.asarray(evaluate(np.array(xs))).tolist())
        return es.countevals if es.best.f <= TARGET else BUDGET

    counts = jax.jit(jax.vmap(ours))(np.arange(seeds), starts[:seeds])
    return np.median(counts), np.median([theirs(seed) for seed in range(peer_seeds)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in PROBLEMS:
        ours, theirs = evaluations_to_target(name, 201, 101)
        print(f"{name}: ours {ours:.0f}, pycma {theirs:.0f}, ratio {ours / theirs:.2f}")
