"""500 curve fits in one vmap, with each algorithm's defaults: python -m bench.speed.many_fits

The model is two exponentials and an offset, in a log box, in float32, with 7,500 evaluations.
A fit counts as solved if its squared error is within 1% of that of the true parameters, or below.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

FITS, TIMES = 500, np.linspace(0, 10, 60, dtype=np.float32)
SPACE = ep.Box(0.01, 100, shape=5, log=True)


def curve(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES) + p[4]


def misfit(p, data):
    return jnp.sum((curve(p) - data) ** 2)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 1.5, 1, 0.1, 0.1], [5, 5, 5, 0.5, 1], (FITS, 5)).astype(np.float32)
    data = jax.vmap(curve)(truth) + 0.02 * rng.normal(size=(FITS, len(TIMES)))
    good = 1.01 * jax.vmap(misfit)(truth, data)
    timing.print_header("Algorithm", "Solved", "Seconds without compiling")
    for algorithm in (ep.DE(), ep.SHADE(), ep.PSO(), ep.CMAES(), ep.Restart(ep.CMAES()), None):

        def fit(key, data, algorithm=algorithm):
            return ep.minimize(misfit, SPACE, algorithm, key=key, args=(data,), max_evals=7500).fun

        program, _ = timing.compile_program(jax.vmap(fit), np.arange(FITS), data)
        started = time.perf_counter()
        solved = float(np.mean(program(np.arange(FITS), data) <= good))
        name = type(algorithm).__name__ if algorithm else "default"
        timing.print_row(name, f"{solved:.1%}", time.perf_counter() - started)
