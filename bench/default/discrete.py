"""Orders, bits and integers beside a chain that knows the move: python -m bench.default.discrete

The chain cools geometrically from 0.3 to 0.01 of a move's mean change, and never leaves the
constraints. A gain is measured from the mean value of its starting points, which are random.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common.timing import machine, print_header, print_row
from bench.default.discrete_problems import problems

_FIRST, _LAST, _MIXING = 0.3, 0.01, 3000


def _walk(problem, key, x, temperatures):
    """The last point, and the values on the way."""

    def step(carry, inputs):
        (x, value), (key, temperature) = carry, inputs
        move_key, luck_key = jax.random.split(key)
        y = problem.move(move_key, x)
        new = problem.value(y)
        is_taken = new - value <= temperature * jax.random.exponential(luck_key)
        if problem.excess is not None:
            is_taken &= (problem.excess(y) <= 0).all()
        x, value = jnp.where(is_taken, y, x), jnp.where(is_taken, new, value)
        return (x, value), value

    inputs = jax.random.split(key, len(temperatures)), temperatures
    (x, _), values = jax.lax.scan(step, (x, problem.value(x)), inputs)
    return x, values


def told_chain(problem, budget, key):
    """The value at its start and its best one. Finding the start and the scale costs it nothing."""
    sample_key, mixing_key, scale_key, key = jax.random.split(key, 4)
    x = problem.space.decode(problem.space.sample(sample_key, 1)[0])
    if problem.excess is not None:
        x = _walk(problem, mixing_key, jnp.asarray(problem.feasible), jnp.full(_MIXING, 1e30))[0]
    moved = jax.vmap(lambda key: problem.value(problem.move(key, x)))
    change = jnp.abs(moved(jax.random.split(scale_key, 200)) - problem.value(x)).mean()
    temperatures = change * jnp.geomspace(_FIRST, _LAST, budget)
    return problem.value(x), _walk(problem, key, x, temperatures)[1].min()


def solved(problem, algorithm, budget, key):
    """The best feasible value."""
    constraints = problem.excess and ep.Constraints(problem.excess)
    options = {"constraints": constraints, "max_evals": budget, "key": key}
    result = ep.minimize(problem.value, problem.space, algorithm, **options)
    return jnp.where(result.violation == 0, result.fun, jnp.inf)


def _over_seeds(run, seeds):
    """The results, and the median seconds of a run once it is compiled."""
    program, found, seconds = jax.jit(run), [], []
    for seed in range(seeds):
        started = time.perf_counter()
        found.append(jax.block_until_ready(program(jax.random.key(seed))))
        seconds.append(time.perf_counter() - started)
    return np.array(found), float(np.median(seconds))


def compared(problem, budget, seeds):
    """The default's share of the chain's gain in percent, and the two times."""
    chain, chain_seconds = _over_seeds(lambda key: told_chain(problem, budget, key), seeds)
    start, reached = chain.mean(axis=0)
    values, seconds = _over_seeds(lambda key: solved(problem, None, budget, key), seeds)
    return 100 * (start - values.mean()) / (start - reached), seconds, chain_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budgets", type=int, nargs="+", default=[20_000, 200_000])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--instance", type=int, default=1)
    options = parser.parse_args()
    print(machine())
    for budget in options.budgets:
        print_header(f"{budget:,} evaluations", "Default, %", "s", "Chain, s")
        rows = []
        for name, problem in problems(options.instance).items():
            rows.append(compared(problem, budget, options.seeds))
            print_row(name, f"{rows[-1][0]:.1f}", *rows[-1][1:])
        means = np.mean(rows, axis=0)
        print_row("Mean", f"{means[0]:.1f}", *means[1:])


if __name__ == "__main__":
    main()
