"""A Gaussian process with a Matern 5/2 kernel, a length for each variable and a constant mean.

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from evojax_pop.algorithms.surrogate.coding import MODEL_DTYPE, Variables
from evojax_pop.kernels import loops
from evojax_pop.kernels.linalg import inner, matmul, upper_cholesky
from evojax_pop.support.structs import Struct

# The priors are normal in the logarithm, with these medians and standard deviations. They were
# chosen on the four HPOLib tables and two of scikit-learn; see bench/tables.py.
_LENGTH, _LENGTH_DOUBT = 0.5, 0.7  # the median is this times the root of the number of variables
_NOISE, _NOISE_DOUBT = 0.05, 1.5
_LEAST_NOISE = 1e-4  # keeps the kernel matrix positive definite in float32
_LEAST_STEP, _GREATEST_STEP = 0.02, 0.4


class Shape(Struct):
    """The kernel's settings as log offsets from their priors, and Rprop's memory for them.

    The entries are a length for each variable, and last the noise as a share of the signal.
    """

    offsets: Array
    steps: Array  # the sign is that of the last move

    @classmethod
    def usual(cls, variables: int, dtype: jnp.dtype) -> "Shape":
        """The priors' medians."""
        return cls(jnp.zeros(variables + 1, dtype), jnp.full(variables + 1, 0.2, dtype))


class Readings(NamedTuple):
    """The values on each of several scales, and the summed log slope of the map to that scale."""

    values: Array
    log_slopes: Array


class Process(NamedTuple):
    """A process that has seen values. Variances are in units of `signal`."""

    weights: Array  # on each variable's squared gap
    noise: Array
    signal: Array
    mean: Array
    whitener: Array  # the inverse of the kernel matrix's lower Cholesky factor
    residuals: Array  # the values less the mean, whitened
    is_used: Array
    values: Array  # on the likeliest scale

    def predict(self, distances: Array) -> tuple[Array, Array, Array]:
        """The mean and variance (Eqs. 2.25 and 2.26) at new points, and their whitened kernel."""
        white = inner(jnp.where(self.is_used[None], matern(distances), 0), self.whitener)
        variance = jnp.maximum(1 - jnp.square(white).sum(axis=1), 1e-6)
        return self.mean + matmul(white, self.residuals), variance, white


class Trials(NamedTuple):
    """Where the values were seen."""

    variables: Variables
    settings: Array
    is_used: Array
    units: Array  # of each variable's squared gap; 0 for a pinned variable


def _radius(distances: Array) -> Array:
    # Further out, products of the kernel would be subnormal numbers, which are slow.
    return jnp.minimum(jnp.sqrt(5 * distances), 25)


def matern(distances: Array) -> Array:
    """The kernel for squared distances (Eq. 4.17)."""
    r = _radius(distances)
    return (1 + r + r * r / 3) * jnp.exp(-r)


def _weights(shape: Shape, units: Array) -> Array:
    free = jnp.maximum((units > 0).sum(), 1).astype(units.dtype)
    lengths = _LENGTH**2 * free * jnp.exp(2 * shape.offsets[:-1])
    return jnp.where(units > 0, 1 / (lengths * jnp.where(units > 0, units, 1)), 0)


def conditioned(shape: Shape, trials: Trials, readings: Readings) -> tuple[Process, Array]:
    """The process for the used values, and the squared distances between their settings."""
    weights, is_used = _weights(shape, trials.units), trials.is_used
    distances = trials.variables.distances(weights, trials.settings, trials.settings)
    noise = _LEAST_NOISE + _NOISE * jnp.exp(shape.offsets[-1])
    identity = jnp.eye(len(is_used), dtype=distances.dtype)
    matrix = jnp.where(is_used[:, None] & is_used[None], matern(distances), identity)
    whitener = solve_triangular(upper_cholesky(matrix + noise * identity).T, identity, lower=True)
    whitener = jnp.where(jnp.isnan(whitener[-1, -1]), identity, whitener)
    ones = matmul(whitener, is_used.astype(distances.dtype))
    white = inner(jnp.where(is_used[None], readings.values, 0), whitener)
    # Trials crowd where values are good, so the plain average would be too hopeful elsewhere.
    means = matmul(white, ones) / jnp.maximum(matmul(ones, ones), 1e-6)
    residuals = white - jnp.outer(means, ones)
    # The most likely signal, as if two more values had shown the variance 1 of all scores.
    count = is_used.sum().astype(distances.dtype)
    signals = (jnp.square(residuals).sum(axis=1) + 2) / (count + 2)
    best = jnp.argmax(readings.log_slopes - count / 2 * jnp.log(signals))
    chosen = signals[best], means[best], whitener, residuals[best], is_used, readings.values[best]
    return Process(weights, noise, *chosen), distances


def fitted(
    shape: Shape, trials: Trials, readings: Readings, steps: int | Array
) -> tuple[Shape, Process]:
    """`steps` of Rprop on the posterior of the shape, and the process before the last of them."""

    def step(_: Array, carry: tuple[Shape, Process]) -> tuple[Shape, Process]:
        shape = carry[0]
        process, distances = conditioned(shape, trials, readings)
        slope = _slope(shape, trials, process, distances)
        size = jnp.abs(shape.steps) * jnp.where(slope * shape.steps > 0, 1.3, 0.5)
        move = jnp.where(slope > 0, 1, -1) * jnp.clip(size, _LEAST_STEP, _GREATEST_STEP)
        return Shape(jnp.clip(shape.offsets + move, -6, 5), move), process

    zero, zeros = jnp.zeros((), shape.offsets.dtype), jnp.zeros(len(trials.is_used), MODEL_DTYPE)
    weights, whitener = jnp.zeros_like(trials.units), jnp.outer(zeros, zeros)
    first = shape, Process(weights, zero, zero, zero, whitener, zeros, trials.is_used, zeros)
    if not isinstance(steps, int) or steps == 1:
        return loops.fori_loop(0, steps, step, first)
    return loops.short_scan(lambda carry, at: (step(at, carry), None), first, jnp.arange(steps))[0]


def _slope(shape: Shape, trials: Trials, process: Process, distances: Array) -> Array:
    """The gradient of the log posterior in the offsets (Eq. 5.9)."""
    alpha = matmul(process.residuals, process.whitener)
    surprise = jnp.outer(alpha, alpha) / process.signal - matmul(
        process.whitener.T, process.whitener
    )
    surprise = jnp.where(process.is_used[:, None] & process.is_used[None], surprise, 0) / 2
    r = _radius(distances)
    pull = surprise * (5 / 3 * (1 + r) * jnp.exp(-r))
    lengths = process.weights * trials.variables.summed_gaps(pull, trials.settings)
    noise = jnp.trace(surprise) * (process.noise - _LEAST_NOISE)
    doubts = jnp.append(jnp.full_like(lengths, _LENGTH_DOUBT), _NOISE_DOUBT)
    return jnp.append(lengths, noise) - shape.offsets / doubts**2
