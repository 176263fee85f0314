"""Problems on orders, bits and small integers, each with the move that suits it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep


class Problem(NamedTuple):
    """A value to minimize where no entry of `excess` is above 0. `feasible` is such a point."""

    space: Any
    value: Any
    move: Any
    excess: Any = None
    feasible: Any = None


def _two_places(key, x):
    first, step = jax.random.randint(key, (2,), jnp.array([0, 1]), len(x))
    return first, (first + step) % len(x), jnp.arange(len(x))


def reverse(key, x):
    i, j, place = _two_places(key, x)
    is_within = (place >= jnp.minimum(i, j)) & (place <= jnp.maximum(i, j))
    return x[jnp.where(is_within, i + j - place, place)]


def swap(key, x):
    i, j, place = _two_places(key, x)
    return x[jnp.where(place == i, j, jnp.where(place == j, i, place))]


def insert(key, x):
    i, j, place = _two_places(key, x)
    shift = ((place >= i) & (place < j)).astype(int) - ((place > j) & (place <= i))
    return x[jnp.where(place == j, i, place + shift)]


def move_a_stretch(key, x):
    place_key, length_key = jax.random.split(key)
    i, j, place = _two_places(place_key, x)
    low, length = jnp.minimum(i, j), jnp.abs(i - j) + 1
    shift = jax.random.randint(length_key, (), 1, 4) * jnp.sign(j - i)
    is_within = (place >= low) & (place < low + length)
    return x[jnp.where(is_within, low + (place - low + shift) % length, place)]


def flip(key, x):
    return x ^ (jnp.arange(len(x)) == jax.random.randint(key, (), 0, len(x)))


def flip_one_or_two(key, x):
    first_key, second_key, coin_key = jax.random.split(key, 3)
    once = flip(first_key, x)
    return jnp.where(jax.random.bernoulli(coin_key), once, flip(second_key, once))


def exchange(key, x):
    luck = jax.random.uniform(key, x.shape)
    return x.at[jnp.argmax(luck * x)].set(0).at[jnp.argmax(luck * (1 - x))].set(1)


def reassign(levels):
    def move(key, x):
        place, step = jax.random.randint(key, (2,), jnp.array([0, 1]), jnp.array([len(x), levels]))
        return x.at[place].set((x[place] + step) % levels)

    return move


def _distances(rng, n):
    points = rng.random((n, 2))
    return np.linalg.norm(points[:, None] - points, axis=2)


def _length(distances):
    table = jnp.asarray(distances)
    return lambda order: table[order, jnp.roll(order, 1)].sum()


def _edges(rng, n, degree):
    first = rng.integers(n, size=n * degree // 2)
    return first, (first + rng.integers(1, n, len(first))) % n


def tour(rng, n):
    return Problem(ep.Permutation(n), _length(_distances(rng, n)), reverse)


def one_way_tour(rng, n):
    distances = _distances(rng, n) + 0.5 * rng.random((n, n))
    return Problem(ep.Permutation(n), _length(distances), move_a_stretch)


def quadratic_assignment(rng, n):
    first, second = _edges(rng, n, 12)
    flows, table = rng.integers(1, 10, len(first)), jnp.asarray(100 * _distances(rng, n))
    return Problem(ep.Permutation(n), lambda p: (flows * table[p[first], p[second]]).sum(), swap)


def linear_assignment(rng, n):
    costs = jnp.asarray(rng.random((n, n)))
    return Problem(ep.Permutation(n), lambda p: costs[jnp.arange(n), p].sum(), swap)


def flow_shop(rng, n):
    times = jnp.asarray(rng.integers(1, 100, (10, n)), float)

    def makespan(order):
        done = jnp.zeros(n)
        for own in times[:, order]:
            total = jnp.cumsum(own)
            done = total + jax.lax.cummax(done - total + own)
        return done[-1]

    return Problem(ep.Permutation(n), makespan, insert)


def tardiness(rng, n):
    times, weights = (jnp.asarray(rng.integers(1, top, n), float) for top in (101, 11))
    due = times.sum() * rng.uniform(0.1, 0.7, n)
    late = lambda order: jnp.maximum(jnp.cumsum(times[order]) - due[order], 0)
    return Problem(ep.Permutation(n), lambda order: weights[order] @ late(order), swap)


def tour_with_precedences(rng, n):
    first, second = np.sort(_edges(rng, n, 1), axis=0)

    def excess(order):
        places = jnp.zeros(n).at[order].set(jnp.arange(n, dtype=float))
        return places[first] - places[second]

    length = _length(_distances(rng, n))
    return Problem(ep.Permutation(n), length, move_a_stretch, excess, np.arange(n))


def max_cut(rng, n):
    first, second = _edges(rng, n, 10)
    return Problem(ep.Bits(n), lambda x: -1.0 * (x[first] != x[second]).sum(), flip)


def spin_glass(rng, n):
    couplings = jnp.asarray(np.triu(rng.normal(size=(n, n)), 1))
    return Problem(ep.Bits(n), lambda x: (2.0 * x - 1) @ couplings @ (2.0 * x - 1), flip)


def max_sat(rng, n):
    variables, signs = rng.integers(n, size=(5 * n, 3)), rng.integers(2, size=(5 * n, 3))
    return Problem(ep.Bits(n), lambda x: 1.0 * (x[variables] == signs).all(axis=1).sum(), flip)


def nk_landscape(rng, n):
    others = np.c_[np.arange(n), rng.integers(n, size=(n, 4))]
    table, powers = jnp.asarray(rng.random((n, 32))), 2 ** np.arange(5)
    return Problem(ep.Bits(n), lambda x: table[jnp.arange(n), x[others] @ powers].sum(), flip)


def traps(rng, n, is_scattered=False):
    """Each block of four leads away from its best setting."""
    places = (rng.permutation(n) if is_scattered else np.arange(n)).reshape(-1, 4)
    best = rng.integers(2, size=places.shape)

    def value(x):
        right = (x[places] == best).sum(axis=1)
        return -1.0 * jnp.where(right == 4, 4, 3 - right).sum()

    return Problem(ep.Bits(n), value, flip)


def scattered_traps(rng, n):
    return traps(rng, n, is_scattered=True)


def bisection(rng, n):
    first, second = _edges(rng, n, 8)
    cut = lambda x: 1.0 * (x[first] != x[second]).sum()
    excess = lambda x: jnp.array([1.0, -1.0]) * (x.sum() - n // 2)
    return Problem(ep.Bits(n), cut, exchange, excess, np.arange(n) % 2)


def knapsacks(rng, n):
    uses = rng.integers(1, 1000, (5, n)).astype(float)
    gains, room = uses.mean(axis=0) + 500 * rng.random(n), uses.sum(axis=1) / 4
    excess = lambda x: uses @ x - room
    return Problem(ep.Bits(n), lambda x: -gains @ x, flip_one_or_two, excess, np.zeros(n, int))


def quadratic_knapsack(rng, n):
    gains = jnp.asarray(np.triu(rng.integers(1, 100, (n, n)) * (rng.random((n, n)) < 0.25)), float)
    weights = rng.integers(1, 50, n).astype(float)
    excess = lambda x: weights @ x - weights.sum() / 3
    return Problem(ep.Bits(n), lambda x: -x @ gains @ x, flip_one_or_two, excess, np.zeros(n, int))


def coloring(rng, n):
    first, second = _edges(rng, n, 10)
    clashes = lambda x: 1.0 * (x[first] == x[second]).sum()
    return Problem(ep.Integer(0, 3, shape=n), clashes, reassign(4))


def clustering(rng, n):
    table = jnp.asarray(_distances(rng, n))
    within = lambda x: jnp.where(x[:, None] == x, table, 0).sum()
    return Problem(ep.Integer(0, 7, shape=n), within, reassign(8))


_SIZES = (
    (tour, 30),
    (tour, 130),
    (tour, 300),
    (one_way_tour, 60),
    (quadratic_assignment, 40),
    (linear_assignment, 100),
    (flow_shop, 30),
    (tardiness, 100),
    (tour_with_precedences, 50),
    (max_cut, 300),
    (spin_glass, 100),
    (max_sat, 100),
    (nk_landscape, 60),
    (traps, 100),
    (scattered_traps, 60),
    (bisection, 150),
    (knapsacks, 100),
    (quadratic_knapsack, 100),
    (coloring, 120),
    (clustering, 60),
)


def problems(instance):
    """By name. Instance 0 was used in development."""
    return {
        f"{make.__name__.replace('_', ' ')}, {n}": make(np.random.default_rng([instance, n]), n)
        for make, n in _SIZES
    }
