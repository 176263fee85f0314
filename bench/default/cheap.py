"""A jitted solve for 16 controls in 200 evaluations, beside CMAES: python -m bench.default.cheap"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

CONTROLS, TRACK, SEEDS = ep.Box(-2, 2, shape=16), np.linspace(0, 1, 16), 15


def pendulum(torques):
    def step(state, torque):
        angle, speed = state
        state = angle + 0.1 * speed, speed + 0.1 * (torque - jnp.sin(angle))
        return state, state[0] ** 2 + state[1] ** 2 + 0.05 * torque**2

    return jax.lax.scan(step, (2.0, 0.0), torques)[1].sum()


def tracking(speeds):
    return ((0.1 * jnp.cumsum(speeds) - TRACK) ** 2).sum() + 0.01 * speeds @ speeds


def kinked_tracking(speeds):
    return jnp.abs(0.1 * jnp.cumsum(speeds) - TRACK).sum()


def solved(fun, algorithm, key):
    return ep.minimize(fun, CONTROLS, algorithm, max_evals=200, key=key).fun


if __name__ == "__main__":
    print(timing.machine())
    timing.print_header(
        "Objective", "Default, ms", "CMAES, ms", "Ratio", "Default's value", "CMAES's"
    )
    for fun in pendulum, tracking, kinked_tracking:
        runs = [jax.jit(functools.partial(solved, fun, own)) for own in (None, ep.CMAES())]
        values = [float(np.median([run(seed) for seed in range(SEEDS)])) for run in runs]
        ours, plain = timing.race([functools.partial(run, 0) for run in runs], seconds=2)
        timing.print_row(fun.__name__, 1e3 * ours, 1e3 * plain, ours / plain, *values)
