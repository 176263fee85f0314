"""Portfolios against SciPy's SLSQP, and bits against its milp: python -m bench.quality.constrained

Every run has 20,000 evaluations in float32. Gaps to the peer's optimum are in percent.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import evojax_pop as ep

EVALS, SEEDS = 20_000, range(100, 120)


def covariance(assets, seed):
    """Of returns that follow a market, three other factors and their own noise."""
    rng = np.random.default_rng(seed)
    loadings = np.c_[0.1 * rng.uniform(0.5, 1.5, assets), 0.1 * rng.normal(size=(assets, 3))]
    return loadings @ loadings.T + np.diag(rng.uniform(0.002, 0.04, assets))


def variance(weights, matrix):
    return weights @ matrix @ weights


def unspent(weights):
    return weights.sum() - 1


def least_variance(matrix):
    size, limit = len(matrix), {"type": "eq", "fun": unspent}
    settings = {"bounds": [(0, 1)] * size, "tol": 1e-14, "options": {"maxiter": 1000}}
    start = np.full(size, 1 / size)
    return optimize.minimize(variance, start, matrix, "SLSQP", constraints=limit, **settings).fun


def portfolio_gaps(matrix, seeds, algorithm=None, as_simplex=False):
    space, limit = ep.Box(0, 1, shape=len(matrix)), ep.Constraints(equality=unspent)
    if as_simplex:
        space, limit = ep.Simplex(len(matrix)), None
    options = {"args": (matrix,), "constraints": limit, "max_evals": EVALS}
    results = [ep.minimize(variance, space, algorithm, key=seed, **options) for seed in seeds]
    return _gaps(results, least_variance(matrix))


def _gaps(results, best):
    return np.array(
        [100 * (each.fun - best) / abs(best) if each.success else np.inf for each in results]
    )


def bit_problems(seed):
    """Costs, rows and limits of problems `rows @ x <= limits`, or `==` for the assignment."""
    rng = np.random.default_rng(seed)
    trap, weights = np.r_[np.arange(10, 30), 385], rng.integers(1, 100, 200)
    uses, covers, eye = rng.integers(1, 1000, (5, 100)), rng.random((60, 200)) < 0.05, np.eye(8)
    covers[np.arange(60), np.arange(60)] = True
    places = np.r_[np.kron(eye, np.ones(8)), np.kron(np.ones(8), eye)]
    return {
        "knapsack with one large item": (-np.r_[3 * trap[:20], 5000], [trap], [400]),
        "50 of 1,000 bits": (-np.sin(np.arange(1000)), np.ones((1, 1000)), [50]),
        "correlated knapsack": (-weights - 10, [weights], [weights.sum() // 4]),
        "five knapsacks": (-uses.mean(axis=0) - 500 * rng.random(100), uses, uses.sum(axis=1) // 4),
        "set cover": (rng.integers(1, 30, 200), -1.0 * covers, -np.ones(60)),
        "assignment": (rng.uniform(1, 9, 64), places, np.ones(16)),
    }


def _excess(x, rows, limits):
    return rows @ x - limits


def bit_gaps(problem, seeds, is_equality=False):
    costs, rows, limits = (np.asarray(part, float) for part in problem)
    linear = optimize.LinearConstraint(rows, limits if is_equality else -np.inf, limits)
    best = optimize.milp(costs, constraints=linear, integrality=1, bounds=(0, 1)).fun
    own = ep.Constraints(
        **{"equality" if is_equality else "inequality": _excess}, args=(rows, limits)
    )
    options = {"args": (costs,), "constraints": own, "max_evals": EVALS}
    return _gaps([ep.minimize(jnp.dot, ep.Bits(len(costs)), key=s, **options) for s in seeds], best)


def _show(name, gaps):
    print(f"{name}: median {np.median(gaps):.2f}, worst {gaps.max():.2f}", flush=True)


if __name__ == "__main__":
    for assets in (10, 30, 50):
        matrix = covariance(assets, seed=100 + assets)
        _show(f"{assets} assets, Constraints", portfolio_gaps(matrix, SEEDS))
        _show(f"{assets} assets, Simplex", portfolio_gaps(matrix, SEEDS, as_simplex=True))
        _show(f"{assets} assets, Constraints, CMAES", portfolio_gaps(matrix, SEEDS, ep.CMAES()))
    for name, problem in bit_problems(seed=100).items():
        _show(name, bit_gaps(problem, SEEDS, is_equality=name == "assignment"))
