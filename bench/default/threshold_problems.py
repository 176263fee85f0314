"""Host functions for every kind of space. A seed draws the instance, and spare variables are idle.

Each family is a function of the problem's name, the number of variables that count, the number in
the space, and a generator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import evojax_pop as ep


class Problem(NamedTuple):
    space: Any
    value: Callable
    excess: Callable | None = None  # at most 0 where feasible
    least: float | None = 0.0  # None if it is not known


def _wells(z, rng):
    centers = np.vstack([0 * z, rng.uniform(-5, 5, (19, len(z)))])
    depths = np.append(10, np.linspace(2, 9, 19))
    return lambda z: 10 - (depths * np.exp(-((z - centers) ** 2).mean(axis=1) / 2)).max()


def _rotated(function):
    def make(z, rng):
        rotation = np.linalg.qr(rng.normal(size=(len(z), len(z))))[0]
        return lambda z: function(rotation @ z)

    return make


def _plain(function):
    return lambda z, rng: function


def _ackley(z):
    ripples = np.exp(np.cos(4 * np.pi * z).mean())
    return 20 + np.e - 20 * np.exp(-0.8 * np.sqrt((z**2).mean())) - ripples


# Functions of the offset from the optimum.
SHAPES = {
    "ellipsoid": _rotated(lambda z: np.geomspace(1, 1e3, len(z)) @ z**2),
    "valley": _plain(
        lambda z: (100 * (z[1:] - z[:-1] * (z[:-1] / 2 + 2)) ** 2 + z[:-1] ** 2).sum()
    ),
    "ridge": _rotated(lambda z: np.abs(z).sum()),
    "steps": _rotated(lambda z: (np.round(2 * z) ** 2).sum()),
    "ripples": _plain(lambda z: (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum()),
    "funnel": _rotated(_ackley),
    "wells": _wells,
}


def _shifted(name, size, rng):
    shift = rng.integers(-12, 13, size) / 4
    function = SHAPES[name](shift, rng)
    return lambda x: float(function(np.asarray(x, float)[:size] - shift))


def reals(name, size, width, rng):
    return Problem(ep.Box(-5, 5, shape=width), _shifted(name, size, rng))


def integers(name, size, width, rng):
    function = _shifted(name, size, rng)
    return Problem(ep.Integer(-20, 20, shape=width), lambda n: function(n / 4))


def digits(name, size, width, rng):
    """Integers with 13 values."""
    shift = rng.integers(-4, 5, size)
    function = SHAPES[name](shift, rng)
    return Problem(ep.Integer(-6, 6, shape=width), lambda n: function((n[:size] - shift) * 0.75))


def mixed(name, size, width, rng):
    function, half, costs = _shifted(name, size, rng), size // 2, rng.permutation(4)
    space = {
        "n": ep.Integer(-20, 20, shape=half),
        "x": ep.Box(-5, 5, shape=width - half - 1),
        "c": ep.Choice([0, 1, 2, 3]),
    }
    whole = lambda p: np.concatenate([p["n"] / 4, p["x"], [costs[p["c"]] + 0.0]])
    return Problem(space, lambda p: function(whole(p)), least=None)


def weights(name, size, width, rng):
    """Two matrices, like those of a model."""
    function = _shifted(name, size, rng)
    start = {"a": np.zeros((size // 160, 80)), "b": np.zeros((width // 80 - size // 160, 80))}
    joined = lambda p: np.concatenate([p["a"].ravel(), p["b"].ravel()])
    return Problem(ep.Unbounded(start, 2.0), lambda p: function(joined(p)))


def bits(name, size, width, rng):
    pairs, own = rng.normal(size=(size, size)), rng.normal(size=size)
    pairs *= {"linear": 0, "sparse": rng.random((size, size)) < 2 / size, "dense": 1}[name]
    spins = lambda bits: 2.0 * bits[:size] - 1
    return Problem(ep.Bits(width), lambda b: spins(b) @ (pairs @ spins(b) + own), least=None)


def orders(name, size, width, rng):
    places, flows = rng.random((size, 2)), rng.random((size, size)) ** 4
    distances = np.linalg.norm(places[:, None] - places[None], axis=2)
    value = {
        "tour": lambda p: distances[p, np.roll(p, 1)].sum(),
        "assignment": lambda p: (flows * distances[p][:, p]).sum(),
        "ordering": lambda p: np.triu(flows[p][:, p]).sum(),
    }[name]
    return Problem(ep.Permutation(width), lambda p: value(p[p < size]), least=None)


def constrained(name, size, width, rng):
    k, mass = np.arange(size, 0.0, -1), lambda x: float(x[:size] @ x[:size])
    if name == "beam":  # which may neither bend nor break
        bends = lambda x: ((k**3 - (k - 1) ** 3) / x[:size] ** 3).sum() / (0.4 * size) - 1
        excess = lambda x: np.append(4 * k / x[:size] ** 3 - 1, bends(x))
        return Problem(ep.Box(0.5, 1.5 * size, shape=width), mass, excess, None)
    if name == "bars":
        excess = lambda x: k**2 / x[:size] ** 3 - 1
        return Problem(ep.Box(0.2, 2 * size, shape=width), mass, excess, (k ** (4 / 3)).sum())
    if name == "ball":
        slope = rng.normal(size=size)
        value, least = lambda x: float(slope @ x[:size]), -2 * np.linalg.norm(slope)
        return Problem(ep.Box(-1.5, 5, shape=width), value, lambda x: [mass(x) - 4], least)
    planes, free = rng.normal(size=(3, size)), reals(name, size, width, rng)
    return free._replace(excess=lambda x: planes @ x[:size] + 1, least=None)


def fronts(name, size, width, rng):
    """Two objectives. In place of the optimum stands the front's hypervolume below (1, 1)."""
    shift, space = rng.uniform(0.3, 0.7, size - 1), ep.Box(0, 1, shape=width)
    if name == "line":
        lag = lambda x: 4 * np.abs(x[1:size] - shift).mean()
        return Problem(space, lambda x: np.array([x[0], 1 - x[0] + lag(x)]), least=1 / 2)
    lag = lambda x: 10 * ((x[1:size] - shift) ** 2).mean()
    return Problem(space, lambda x: np.array([x[0], 1 - x[0]]) ** 2 + lag(x), least=5 / 6)
