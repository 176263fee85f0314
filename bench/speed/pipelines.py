"""The default under `jit` and `vmap` beside CMAES: python -m bench.speed.pipelines [job ...]

The objectives are cheap, and each lane has a key and a problem of its own. Compiling is left out.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

TIMES = np.linspace(0, 10, 60, dtype=np.float32)


def pendulum(torques, start):
    def step(state, torque):
        angle, speed = state
        state = angle + 0.1 * speed, speed + 0.1 * (torque - jnp.sin(angle))
        return state, state[0] ** 2 + state[1] ** 2 + 0.05 * torque**2

    return jax.lax.scan(step, (1 + start, 0 * start), torques)[1].sum()


def tracking(speeds, goal):
    return jnp.abs(0.1 * jnp.cumsum(speeds) - goal * np.linspace(0, 1, len(speeds))).sum()


def fit(p, share):
    curve = lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES) + p[4]
    truth = [1 + 4 * share, 5 - 3 * share, 3, 0.1 + 0.4 * share, 0.5]
    return jnp.sum((curve(p) - curve(truth) - 0.02 * np.sin(TIMES**3)) ** 2)


def rugged(x, center):
    return jnp.sum((x - center) ** 2 + 3 - 3 * jnp.cos(2 * np.pi * (x - center)))


# The function, its space, the budget, the lanes, and the population of CMAES.
JOBS = {
    "tracking": (tracking, ep.Box(-2, 2, shape=16), 200, 1, None),
    "pendulum": (pendulum, ep.Box(-2, 2, shape=25), 640, 8, 64),
    "small": (rugged, ep.Box(-5, 5, shape=4), 2000, 1000, None),
    "fits": (fit, ep.Box(0.01, 100, shape=5, log=True), 7500, 500, None),
    "long": (rugged, ep.Box(-5, 5, shape=20), 100_000, 8, None),
}


def compare(name):
    function, space, budget, lanes, population = JOBS[name]

    def solved(algorithm, key, own):
        result = ep.minimize(function, space, algorithm, max_evals=budget, key=key, args=(own,))
        return result.fun, result.nfev

    given = np.arange(lanes), np.linspace(1, 0, lanes, dtype=np.float32)
    runs = [
        functools.partial(jax.jit(jax.vmap(functools.partial(solved, algorithm))), *given)
        for algorithm in (None, ep.CMAES(population))
    ]
    (own, _), (theirs, spent) = (map(np.asarray, run()) for run in runs)
    ours, plain = timing.race(runs, seconds=0.5)
    times, values = (1e3 * ours, 1e3 * plain, ours / plain), map(float, (own.mean(), theirs.mean()))
    timing.print_row(name, space.size, budget, lanes, *times, *values, int(spent.mean()))


if __name__ == "__main__":
    print(timing.machine())
    sizes, times = ("Job", "Variables", "Budget", "Lanes"), ("Default, ms", "CMAES, ms", "Ratio")
    timing.print_header(*sizes, *times, "Default's value", "CMAES's", "CMAES's evaluations")
    for name in sys.argv[1:] or JOBS:
        compare(name)
