"""The return of policies on fresh episodes, after 50,000 episodes of search.

    python -m bench.quality.policies

All solvers start from the same weights. The default was tuned on the tasks of `--tuned`.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES

import evojax_pop as ep
from bench.common.control_tasks import REPORTED, TUNED
from bench.common.timing import print_header, print_row

BUDGET, FRESH = 50_000, 1000


def ours(task, weights, seed, algorithm=None):
    f, space = ep.stochastic(task.episode), ep.Unbounded(weights)
    return ep.maximize(f, space, algorithm, key=seed, max_evals=BUDGET).x


def evosax_sep_cma(task, weights, seed, members=64):
    solver = Sep_CMA_ES(members, weights)
    params = solver.default_params.replace(std_init=0.3)

    def generation(state, key):
        ask_key, tell_key, episode_key = jax.random.split(key, 3)
        points, state = solver.ask(ask_key, state, params)
        returns = jax.vmap(task.episode)(points, jax.random.split(episode_key, members))
        return solver.tell(tell_key, points, -returns, state, params)[0], None

    keys = jax.random.split(jax.random.key(seed), BUDGET // members + 1)
    state = jax.lax.scan(generation, solver.init(keys[0], weights, params), keys[1:])[0]
    return solver.get_mean(state)


SOLVERS = {
    "The default": ours,
    "`PGPE()`": functools.partial(ours, algorithm=ep.PGPE()),
    "`SepCMAES(64)`": functools.partial(ours, algorithm=ep.SepCMAES(64)),
    "evosax `Sep_CMA_ES`": evosax_sep_cma,
}


def returns(task, solver, seeds):
    @jax.jit
    def one_run(weights, seed):
        keys = jax.random.split(jax.random.key(10**6), FRESH)
        return jnp.mean(jax.vmap(task.episode, (None, 0))(solver(task, weights, seed), keys))

    return np.array([one_run(task.first_weights(seed), seed) for seed in range(seeds)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--tuned", action="store_true")
    options = parser.parse_args()
    print_header("Task", "Weights", *SOLVERS)
    for name, task in (TUNED if options.tuned else REPORTED).items():
        found = (returns(task, solver, options.seeds) for solver in SOLVERS.values())
        cells = [f"{own.mean():.1f} ± {own.std(ddof=1) / len(own) ** 0.5:.1f}" for own in found]
        print_row(name, ep.Unbounded(task.first_weights(0)).size, *cells)


if __name__ == "__main__":
    main()
