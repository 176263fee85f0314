"""Small training runs in JAX, on which a schedule can beat every constant setting."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep


class Run(NamedTuple):
    init: Callable
    train: Callable
    space: dict[str, Any]
    rounds: int


def noisy_quadratic(rounds, size=50, noise=1.0, steps=20):
    """SGD with momentum on curvatures 1/i (Zhang and others, arXiv:1907.04164)."""
    curvatures = 1 / np.arange(1, size + 1, dtype=np.float32)

    def train(model, settings, key):
        def step(carry, draw):
            weights, velocity = carry
            gradient = curvatures * weights + noise * np.sqrt(curvatures) * draw
            velocity += (1 - settings["momentum"]) * (gradient - velocity)
            return (weights - settings["rate"] * velocity, velocity), None

        model = jax.lax.scan(step, model, jax.random.normal(key, (steps, size)))[0]
        return model, curvatures @ model[0] ** 2 / 2

    space = {"rate": ep.Box(1e-3, 1.0, log=True), "momentum": ep.Box(0, 0.9)}
    return Run(lambda settings, key: (jnp.full(size, 3.0), jnp.zeros(size)), train, space, rounds)


def short_horizon(rounds, flat=0.01, steps=10):
    """The expected loss of SGD with steep, noisy directions and flat ones (arXiv:1803.02021).

    A lower rate pays at once, in the steep directions, and starves the flat ones for good.
    """
    curvatures, noise = np.float32([1.0, flat]), np.float32([4.0, 0.0])

    def train(squares, settings, key):
        keep = (1 - settings["rate"] * curvatures) ** 2
        for _ in range(steps):
            squares = keep * squares + settings["rate"] ** 2 * noise
        return squares, curvatures @ squares

    init = lambda settings, key: 1 / jnp.asarray(curvatures)
    return Run(init, train, {"rate": ep.Box(1e-3, 1.0, log=True)}, rounds)


def network(rounds, inputs, labels, width=32, steps=20, rows=8):
    """A classifier that SGD trains; the score is the cross-entropy on a third of the data."""
    cut, classes = len(labels) // 3, int(labels.max()) + 1
    inputs, labels = jnp.asarray(inputs, jnp.float32), jax.nn.one_hot(labels, classes)

    def loss(weights, at):
        logits = jax.nn.relu(inputs[at] @ weights[0] + weights[1]) @ weights[2]
        return -jnp.mean(jnp.sum(labels[at] * jax.nn.log_softmax(logits), axis=1))

    def init(settings, key):
        first = jax.random.normal(key, (inputs.shape[1], width)) / inputs.shape[1] ** 0.5
        return [first, jnp.zeros(width), jnp.zeros((width, classes))]

    def train(weights, settings, key):
        move = lambda own, slope: own - settings["rate"] * (slope + settings["decay"] * own)
        step = lambda own, at: (jax.tree.map(move, own, jax.grad(loss)(own, at)), None)
        batches = jax.random.randint(key, (steps, rows), cut, len(labels))
        weights = jax.lax.scan(step, weights, batches)[0]
        return weights, loss(weights, slice(cut))

    space = {"rate": ep.Box(1e-3, 3.0, log=True), "decay": ep.Box(1e-6, 0.1, log=True)}
    return Run(init, train, space, rounds)
