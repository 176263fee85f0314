"""Control tasks with random starts, and the return of a small network on each."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Task:
    """`move(state, action)` gives the next state and a reward between about 0 and 1."""

    start: Callable
    observe: Callable
    move: Callable
    layers: tuple
    steps: int

    def first_weights(self, seed):
        random, sizes = np.random.default_rng(seed), zip(self.layers, self.layers[1:], strict=False)
        return [
            (jnp.asarray(random.normal(size=(a, b)) / a**0.5, jnp.float32), jnp.zeros(b))
            for a, b in sizes
        ]

    def episode(self, weights, key):
        def step(state, _):
            signal = self.observe(state)
            for matrix, bias in weights:
                signal = jnp.tanh((signal[:, None] * matrix).sum(axis=0) + bias)
            return self.move(state, signal)

        return jax.lax.scan(step, self.start(key), length=self.steps)[1].sum()


def _within(*reach, center=0):
    draw = lambda key: jax.random.uniform(key, (len(reach),), minval=-1)
    return lambda key: jnp.asarray(center) + jnp.array(reach) * draw(key)


def _pendulum(state, action):
    speed = jnp.clip(state[1] + 0.05 * (15 * jnp.sin(state[0]) + 6 * action[0]), -8, 8)
    angle = state[0] + 0.05 * speed
    return jnp.stack([angle, speed]), (1 + jnp.cos(angle)) / 2 - 0.002 * speed**2


def _cart(state, action):
    place, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (10 * action[0] + 0.05 * spin**2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    speed = jnp.clip(speed + 0.04 * (push - 0.05 * turn * cos / 1.1), -10, 10)
    spin = jnp.clip(spin + 0.04 * turn, -20, 20)
    state = jnp.stack([place + 0.04 * speed, speed, angle + 0.04 * spin, spin])
    return state, (1 + cos) / 2 * jnp.exp(-((place / 2.4) ** 2))


def _tip(state):
    angles = jnp.stack([state[0], state[0] + state[1]])
    return jnp.stack([jnp.cos(angles).sum(), jnp.sin(angles).sum()])


def _arm(state, action):
    spins = 0.8 * state[2:4] + action
    state = jnp.concatenate([state[:2] + 0.05 * spins, spins, state[4:]])
    return state, jnp.exp(-jnp.linalg.norm(_tip(state) - state[4:]))


def _acrobot(state, action):
    first, second, one, two = state
    sin, cos = jnp.sin(second), jnp.cos(second)
    inertia, shared, lower = 3.5 + cos, 1.25 + 0.5 * cos, 4.9 * jnp.sin(first + second)
    upper = -0.5 * two * (two + 2 * one) * sin + 14.7 * jnp.sin(first) + lower
    elbow = 3 * action[0] + shared / inertia * upper - 0.5 * one**2 * sin - lower
    elbow /= 1.25 - shared**2 / inertia
    spins = jnp.clip(
        state[2:] + 0.05 * jnp.stack([-(shared * elbow + upper) / inertia, elbow]), -9, 9
    )
    state = jnp.concatenate([state[:2] + 0.05 * spins, spins])
    return state, (2 - _tip(state)[0]) / 4


def _car(state, action):
    x, y, heading, speed = state
    speed = 0.9 * speed + 0.2 * action[0]
    heading += 0.15 * speed * action[1]
    x, y = x + 0.1 * speed * jnp.cos(heading), y + 0.1 * speed * jnp.sin(heading)
    aligned = 0.75 + 0.25 * jnp.cos(heading)
    return jnp.stack([x, y, heading, speed]), aligned * jnp.exp(-jnp.hypot(x, y))


def _drone(state, action):
    thrust, tilt = 9.8 + 2.5 * action.sum(), state[2]
    forces = jnp.stack(
        [-thrust * jnp.sin(tilt), thrust * jnp.cos(tilt) - 9.8, 8 * (action[0] - action[1])]
    )
    speeds = 0.98 * state[3:] + 0.05 * forces
    state = jnp.concatenate([state[:3] + 0.05 * speeds, speeds])
    return state, 1 / (1 + state[0] ** 2 + state[1] ** 2)


def _beam(state, action):
    tilt = jnp.clip(state[2] + 0.05 * action[0], -0.5, 0.5)
    speed = state[1] - 0.35 * jnp.sin(tilt)
    place = jnp.clip(state[0] + 0.05 * speed, -3, 3)
    return jnp.stack([place, speed, tilt, state[3]]), jnp.exp(-3 * jnp.abs(place - state[3]))


def _seen(*angles, scale=1.0):
    """The state, with a sine and a cosine in place of each angle."""

    def observe(state):
        own, rest = state[np.array(angles)], np.delete(np.arange(len(state)), angles)
        return jnp.concatenate([jnp.cos(own), jnp.sin(own), scale * state[rest]])

    return observe


TUNED = {
    "pendulum": Task(_within(np.pi, 1), _seen(0, scale=0.25), _pendulum, (3, 32, 1), 100),
    "car": Task(_within(2, 2, np.pi, 0), _seen(2), _car, (5, 16, 16, 2), 60),
    "drone": Task(_within(1.5, 1.5, 0.5, 1, 1, 1), _seen(2), _drone, (7, 24, 24, 2), 60),
}
REPORTED = {
    "ball on a beam": Task(_within(1, 0.5, 0.2, 1), lambda state: state, _beam, (4, 20, 1), 80),
    "acrobot": Task(
        _within(0.5, 0.5, 0.5, 0.5), _seen(0, 1, scale=0.25), _acrobot, (6, 32, 1), 150
    ),
    "cart and pole": Task(
        _within(1, 0.5, 0.5, 0.5, center=np.array([0, 0, np.pi, 0], np.float32)),
        _seen(2, scale=0.3),
        _cart,
        (5, 20, 20, 1),
        120,
    ),
    "arm": Task(
        _within(np.pi, np.pi, 0, 0, 1.4, 1.4), _seen(0, 1, scale=0.5), _arm, (8, 32, 32, 2), 40
    ),
}
