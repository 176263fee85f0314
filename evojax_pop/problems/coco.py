"""The 24 functions. Each takes an instance, and gives its optimum and the value above the least."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.kernels.linalg import matmul
from evojax_pop.problems.problem import Problem
from evojax_pop.support import checks

_MODULUS, _MULTIPLIER = 2**31 - 1, 16807
_WARM_UP, _SHUFFLED = 40, 32
_TWINS = {4: 3, 18: 17}  # functions that take the seed of another


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, with the shuffle of Bays and Durham."""
    states = [seed := seed * _MULTIPLIER % _MODULUS for _ in range(_WARM_UP + count)]
    table = states[:_WARM_UP][::-1][:_SHUFFLED]
    drawn = [table[0]]
    for state in states[_WARM_UP:]:
        place = drawn[-1] // (2**26 + 1)
        drawn.append(table[place])
        table[place] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """By the method of Box and Muller."""
    radii, turns = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * turns)


@dataclasses.dataclass(frozen=True)
class Instance:
    """What is drawn for one function in `size` variables."""

    function: int
    size: int
    number: int

    @property
    def seed(self) -> int:
        """That of the optimum, and of the second rotation."""
        return _TWINS.get(self.function, self.function) + 10_000 * self.number

    @property
    def minimum(self) -> float:
        """A Cauchy number with two decimals, within +-1000."""
        ratio = normal(1, self.seed)[0] / normal(1, self.seed + 1)[0]
        return min(max(math.floor(10_000 * ratio + 0.5) / 100, -1000.0), 1000.0)

    def shift(self, offset: int = 0) -> np.ndarray:
        """The usual optimum, on a grid in [-4, 4] that leaves out 0."""
        point = 8 * np.floor(1e4 * uniform(self.size, self.seed + offset)) / 1e4 - 4
        return np.where(point == 0, -1e-5, point)

    def _rotation(self, offset: int) -> np.ndarray:
        rows = normal(self.size**2, self.seed + offset).reshape(self.size, self.size)
        for index, row in enumerate(rows):  # Gram-Schmidt, whose rounding a QR would not share
            row /= np.linalg.norm(row)
            rows[index + 1 :] -= np.outer(rows[index + 1 :] @ row, row)
        return rows.T

    @property
    def r(self) -> np.ndarray:
        """The first rotation."""
        return self._rotation(1_000_000)

    @property
    def q(self) -> np.ndarray:
        """The second rotation."""
        return self._rotation(0)

    @property
    def ramp(self) -> np.ndarray:
        """From 0 in the first variable to 1 in the last."""
        return np.linspace(0, 1, self.size)

    def scales(self, condition: float) -> np.ndarray:
        """Factors that give a sphere this condition number."""
        return condition ** (self.ramp / 2)

    def skew(self, condition: float) -> np.ndarray:
        """The same factors between the two rotations."""
        return self.r * self.scales(condition) @ self.q


Function = tuple[np.ndarray, Callable[[Array], Array]]
_FEW = 20  # variables, up to which a call of a library would cost a run more than it saves
_SERIES = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(21, 0, -2)]


def _like(x: Array, constant: Any) -> Array:
    return jnp.asarray(constant, x.dtype)


def _times(matrix: np.ndarray, x: Array) -> Array:
    if len(x) > _FEW:
        return matmul(_like(x, matrix), x)
    return jnp.sum(_like(x, matrix.T) * x[:, None], axis=0)


def _sin_pi(x: Array) -> Array:
    """`sin(pi x)` by its series, since a CPU computes `sin` for one number at a time."""
    rest = x - 2 * jnp.round(x / 2)
    rest = jnp.where(jnp.abs(rest) > 0.5, jnp.sign(rest) - rest, rest)
    square = rest**2
    return rest * functools.reduce(lambda total, term: total * square + term, _SERIES)


def _power(base: Array, exponent: Any) -> Array:
    """For a base of at least 0, with a finite slope there."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** exponent)


def _oscillating(x: Array) -> Array:
    log = jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))
    rates = (jnp.where(x > 0, up, down) for up, down in ((10, 5.5), (7.9, 3.1)))
    waves = (_sin_pi(log / math.pi * rate) for rate in rates)
    return x * jnp.exp(0.049 * sum(waves))


def _asymmetric(x: Array, strength: float) -> Array:
    positive, ramp = jnp.where(x > 0, x, 1), _like(x, np.linspace(0, strength, len(x)))
    return x * positive ** (ramp * jnp.sqrt(positive))


def _penalty(x: Array) -> Array:
    return jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)


def _ripples(z: Array) -> Array:
    return 20 * jnp.sum(_sin_pi(z) ** 2)  # 10 (1 - cos(2 pi z)), which would cancel


def _rastrigin(z: Array) -> Array:
    return _ripples(z) + jnp.sum(z**2)


def _valley(offsets: Array) -> Array:
    """Rosenbrock's terms for `z = 1 + offsets`."""
    return 100 * (offsets[:-1] * (offsets[:-1] + 2) - offsets[1:]) ** 2 + offsets[:-1] ** 2


def _around(optimum: np.ndarray, function: Callable[[Array], Array], fine: float = 0) -> Function:
    """A `function` of the offset from the optimum, with a `fine` for leaving the box."""
    offset = lambda x: function(x - _like(x, optimum))
    return optimum, (lambda x: offset(x) + fine * _penalty(x)) if fine else offset


def _weighted(weights: np.ndarray, z: Array) -> Array:
    return jnp.sum(_like(z, weights) * z**2)


def sphere(instance: Instance) -> Function:
    return _around(instance.shift(), lambda d: jnp.sum(d**2))


def separable_ellipsoid(instance: Instance) -> Function:
    return _around(instance.shift(), lambda d: _weighted(1e6**instance.ramp, _oscillating(d)))


def separable_rastrigin(instance: Instance) -> Function:
    z = lambda d: _like(d, instance.scales(10)) * _asymmetric(_oscillating(d), 0.2)
    return _around(instance.shift(), lambda d: _rastrigin(z(d)))


def bueche_rastrigin(instance: Instance) -> Function:
    is_skewed, shift = np.arange(instance.size) % 2 == 0, instance.shift()

    def function(d: Array) -> Array:
        z = _like(d, instance.scales(10)) * _oscillating(d)
        return _rastrigin(jnp.where(is_skewed & (z > 0), 10 * z, z))

    return _around(np.where(is_skewed, np.abs(shift), shift), function, 100)


def linear_slope(instance: Instance) -> Function:
    signs = np.sign(instance.shift())
    slopes = -signs * instance.scales(100)
    return _around(5 * signs, lambda d: jnp.sum(jnp.maximum(_like(d, slopes) * d, 0)))


def attractive_sector(instance: Instance) -> Function:
    shift, matrix = instance.shift(), instance.skew(10)

    def function(d: Array) -> Array:
        z = _times(matrix, d)
        squares = jnp.where(z * _like(z, shift) > 0, 100 * z, z) ** 2
        return _power(_oscillating(squares.sum()), 0.9)

    return _around(shift, function)


def step_ellipsoid(instance: Instance) -> Function:
    inner, outer = instance.scales(10)[:, None] * instance.q, instance.r

    def function(d: Array) -> Array:
        z = _times(inner, d)
        steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
        return (
            jnp.maximum(jnp.abs(z[0]) / 1e4, _weighted(100**instance.ramp, _times(outer, steps)))
            / 10
        )

    return _around(instance.shift(), function, 1)


def _stretch(instance: Instance) -> float:
    return max(1, math.sqrt(instance.size) / 8)


def rosenbrock(instance: Instance) -> Function:
    return _around(0.75 * instance.shift(), lambda d: _valley(_stretch(instance) * d).sum())


def _turned_valley(instance: Instance, total: Callable[[Array], Array]) -> Function:
    matrix = _stretch(instance) * instance.q
    optimum = matrix.sum(axis=0) / (2 * _stretch(instance) ** 2)
    return optimum, lambda x: total(_valley(_times(matrix, x) - 0.5))


def rotated_rosenbrock(instance: Instance) -> Function:
    return _turned_valley(instance, jnp.sum)


def _oscillating_ellipsoid(instance: Instance, weights: np.ndarray) -> Function:
    rotation = instance.r
    return _around(
        instance.shift(), lambda d: _weighted(weights, _oscillating(_times(rotation, d)))
    )


def ellipsoid(instance: Instance) -> Function:
    return _oscillating_ellipsoid(instance, 1e6**instance.ramp)


def discus(instance: Instance) -> Function:
    return _oscillating_ellipsoid(instance, np.where(instance.ramp == 0, 1e6, 1))


def bent_cigar(instance: Instance) -> Function:
    rotation, weights = instance.r, np.where(instance.ramp == 0, 1, 1e6)
    z = lambda d: _times(rotation, _asymmetric(_times(rotation, d), 0.5))
    return _around(instance.shift(1_000_000), lambda d: _weighted(weights, z(d)))


def sharp_ridge(instance: Instance) -> Function:
    matrix = instance.skew(10)
    ridge = lambda z: z[0] ** 2 + 100 * _power(jnp.sum(z[1:] ** 2), 0.5)
    return _around(instance.shift(), lambda d: ridge(_times(matrix, d)))


def different_powers(instance: Instance) -> Function:
    rotation = instance.r
    terms = lambda d: _power(jnp.abs(_times(rotation, d)), _like(d, 2 + 4 * instance.ramp))
    return _around(instance.shift(), lambda d: _power(terms(d).sum(), 0.5))


def rastrigin(instance: Instance) -> Function:
    inner, outer = instance.r, instance.skew(10)
    z = lambda d: _times(outer, _asymmetric(_oscillating(_times(inner, d)), 0.2))
    return _around(instance.shift(), lambda d: _rastrigin(z(d)))


def weierstrass(instance: Instance) -> Function:
    inner, outer, levels = instance.r, instance.skew(1 / 100), np.arange(12)[:, None]

    def function(d: Array) -> Array:
        z = _times(outer, _oscillating(_times(inner, d)))
        # For an odd k, cos(2 pi k (z + 1/2)) lies 2 sin(pi k z)^2 above its value at 0.
        waves = _sin_pi(_like(z, 3.0**levels) * z[None]) ** 2
        return 10 * (jnp.sum(_like(z, 2 * 0.5**levels) * waves) / instance.size) ** 3

    return _around(instance.shift(), function, 10 / instance.size)


def _schaffer(instance: Instance, condition: float) -> Function:
    inner, outer = instance.r, instance.scales(condition)[:, None] * instance.q

    def function(d: Array) -> Array:
        z = _times(outer, _asymmetric(_times(inner, d), 0.5))
        pairs = z[:-1] ** 2 + z[1:] ** 2
        return jnp.mean(_power(pairs, 0.25) * (1 + jnp.sin(50 * _power(pairs, 0.1)) ** 2)) ** 2

    return _around(instance.shift(), function, 10)


def schaffer(instance: Instance) -> Function:
    return _schaffer(instance, 10)


def ill_conditioned_schaffer(instance: Instance) -> Function:
    return _schaffer(instance, 1000)


def griewank_rosenbrock(instance: Instance) -> Function:
    return _turned_valley(
        instance, lambda terms: jnp.mean(terms / 400 + 20 * jnp.sin(terms / 2) ** 2)
    )


def schwefel(instance: Instance) -> Function:
    signs, best = np.where(uniform(instance.size, instance.seed) < 0.5, -1, 1), 4.2096874637

    def function(d: Array) -> Array:
        doubled = _like(d, 2 * signs) * d
        z = 100 * (
            best + _like(d, instance.scales(10)) * (doubled + jnp.pad(doubled[:-1], (1, 0)) / 4)
        )
        wave = jnp.mean(z * jnp.sin(_power(jnp.abs(z), 0.5)))
        return (418.9828872724339 - wave) / 100 + 100 * _penalty(z / 100)

    return _around(signs * best / 2, function)


def _gallagher(instance: Instance, peaks: int, first_condition: float, width: float) -> Function:
    shuffled = lambda count, seed: np.argsort(uniform(count, seed)) / (count - 1)
    conditions = np.r_[first_condition, 1000 ** shuffled(peaks - 1, instance.seed)]
    powers = np.array(
        [shuffled(instance.size, instance.seed + 1000 * peak) for peak in range(peaks)]
    )
    weights = conditions[:, None] ** (powers - 0.5) / (2 * instance.size)
    heights = np.log(np.r_[10, np.linspace(1.1, 9.1, peaks - 1)] / 10)
    places = width * (uniform(peaks * instance.size, instance.seed).reshape(peaks, -1) - 0.5)
    places[0] *= 0.8
    rotation = instance.q
    centers = (places - places[0]) @ rotation.T

    def function(d: Array) -> Array:
        terms = _like(d, weights.T) * (_times(rotation, d)[:, None] - _like(d, centers.T)) ** 2
        highest = jnp.max(
            _like(d, heights) - (sum(terms) if instance.size <= _FEW else terms.sum(0))
        )
        return _oscillating(-10 * jnp.expm1(highest)) ** 2

    return _around(places[0], function, 1)


def gallagher_101_peaks(instance: Instance) -> Function:
    return _gallagher(instance, 101, math.sqrt(1000), 10)


def gallagher_21_peaks(instance: Instance) -> Function:
    return _gallagher(instance, 21, 1000, 9.8)


def katsuura(instance: Instance) -> Function:
    matrix, scales = instance.skew(100), 2.0 ** np.arange(1, 33)[:, None]

    def function(d: Array) -> Array:
        z = _like(d, scales) * _times(matrix, d)[None]
        teeth = jnp.sum(jnp.abs(z - jnp.round(z)) * _like(d, 1 / scales), axis=0)
        logs = jnp.log1p(_like(d, np.arange(1, instance.size + 1)) * teeth)
        return 10 / instance.size**2 * jnp.expm1(10 / instance.size**1.2 * logs.sum())

    return _around(instance.shift(), function, 1)


def lunacek_bi_rastrigin(instance: Instance) -> Function:
    signs, matrix = np.where(normal(instance.size, instance.seed) < 0, -1, 1), instance.skew(100)
    flatness = 1 - 1 / (2 * math.sqrt(instance.size + 20) - 8.2)
    gap = 2.5 + math.sqrt((2.5**2 - 1) / flatness)  # between the two funnels

    def function(d: Array) -> Array:
        doubled = _like(d, 2 * signs) * d
        other = instance.size + flatness * jnp.sum((doubled + gap) ** 2)
        return jnp.minimum(jnp.sum(doubled**2), other) + _ripples(_times(matrix, doubled))

    return _around(1.25 * signs, function, 1e4)


FUNCTIONS = (
    *(sphere, separable_ellipsoid, separable_rastrigin, bueche_rastrigin, linear_slope),
    *(attractive_sector, step_ellipsoid, rosenbrock, rotated_rosenbrock),
    *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
    *(rastrigin, weierstrass, schaffer, ill_conditioned_schaffer, griewank_rosenbrock),
    *(schwefel, gallagher_101_peaks, gallagher_21_peaks, katsuura, lunacek_bi_rastrigin),
)


_MOST_INSTANCES = 200_000  # beyond which COCO's seeds leave the range of its generator


def bbob(function: int, dimension: int, instance: int = 1) -> Problem:
    """A function of COCO's bbob suite on [-5, 5], with the same values as COCO's own code.

    Its `minimum` lies anywhere within +-1000, so float32 resolves only about 1e-4 above that.
    Turn `jax_enable_x64` on for COCO's final target of 1e-8.

    Args:
        function: From 1 to 24. Up to 5 they are separable, and from 15 on they have many minima.
        dimension: At least 2.
        instance: From 1 on. It picks the optimum, the minimum and the rotations.

    Example:
        >>> problem = ep.problems.bbob(8, dimension=10)
        >>> problem.name, problem.minimum
        ('bbob f8 rosenbrock, 10-D, instance 1', 149.15)
    """
    checks.count("bbob", "function", function)
    checks.count("bbob", "dimension", dimension, 2)
    checks.count("bbob", "instance", instance)
    checks.number("bbob", "function", function, 1, len(FUNCTIONS))
    checks.number("bbob", "instance", instance, 1, _MOST_INSTANCES)
    return _problem(Instance(int(function), int(dimension), int(instance)))


@functools.lru_cache(512)  # the same object again needs no compiling
def _problem(instance: Instance) -> Problem:
    make, minimum = FUNCTIONS[instance.function - 1], instance.minimum
    optimum, excess = make(instance)
    optima, words = optimum[None].astype(float), make.__name__.replace("_", " ")
    optima.flags.writeable = False
    name = f"bbob f{instance.function} {words}, {instance.size}-D, instance {instance.number}"
    return Problem(name, lambda x: excess(x) + minimum, 5.0, optima, minimum)
