"""The Gaussian process, beside plain float64 NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import evojax_pop as ep
from evojax_pop.algorithms.surrogate import model, process, screening
from evojax_pop.algorithms.surrogate.coding import Coding

USED = 20


def kernel(weights, a, b):
    gaps = (a[:, None] - b[None]) ** 2
    gaps[..., 2] = gaps[..., 2] > 0  # the choice
    r = np.sqrt(5 * gaps @ weights)
    return (1 + r + r**2 / 3) * np.exp(-r)


def as_given(ys):
    return process.Readings(jnp.asarray(ys)[None], jnp.zeros(1))


def textbook(offsets, xs, ys, new):
    """The mean, the variance and the log posterior, with the most likely constant and signal."""
    weights = 1 / (0.25 * 3 * np.exp(2 * offsets[:3]))
    matrix = kernel(weights, xs, xs) + (1e-4 + 0.05 * np.exp(offsets[3])) * np.eye(len(xs))
    inverse, cross = np.linalg.inv(matrix), kernel(weights, new, xs)
    constant = inverse.sum(axis=0) @ ys / inverse.sum()
    signal = ((ys - constant) @ inverse @ (ys - constant) + 2) / (len(ys) + 2)
    posterior = -(len(ys) + 2) / 2 * np.log(signal) - np.linalg.slogdet(matrix)[1] / 2
    posterior -= np.sum((offsets / [0.7, 0.7, 0.7, 1.5]) ** 2) / 2
    variance = signal * (1 - np.sum(cross @ inverse * cross, axis=1))
    return constant + cross @ inverse @ (ys - constant), variance, posterior


@pytest.fixture(scope="module")
def seen():
    space = ep.GA().init(0, [ep.Box(0, 1), ep.Integer(0, 9), ep.Choice(list("abcd"))]).space
    variables = Coding(space).variables
    xs, new = np.split(np.asarray(screening.random_settings(0, variables, 40)), [32])
    ys = np.float32(np.sin(5 * xs[:, 0]) + (xs[:, 2] > 0.5))
    trials = process.Trials(variables, xs, np.arange(32) < USED, np.ones(3, np.float32))
    return trials, ys, new


def test_predictions_and_the_slope_are_the_textbooks(seen):
    (trials, ys, new), offsets = seen, np.array([-0.7, 0.3, 0.1, -1.0])
    shape = process.Shape(np.float32(offsets), None)

    @jax.jit
    def ours(trials):
        own, distances = process.conditioned(shape, trials, as_given(ys))
        mean, variance, _ = own.predict(
            trials.variables.distances(own.weights, new, trials.settings)
        )
        return mean, own.signal * variance, process._slope(shape, trials, own, distances)

    theirs = lambda offsets: textbook(
        offsets, *(np.float64(a) for a in (trials.settings[:USED], ys[:USED], new))
    )
    slope = [(theirs(offsets + h)[2] - theirs(offsets - h)[2]) / 2e-5 for h in 1e-5 * np.eye(4)]
    for found, expected in zip(ours(trials), (*theirs(offsets)[:2], slope), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-4)


def test_fitting_finds_the_variable_that_does_not_matter(seen):
    trials, ys, _ = seen
    shape, _ = jax.jit(process.fitted)(
        process.Shape.usual(3, jnp.float32), trials, as_given(ys), 40
    )
    assert shape.offsets[1] > shape.offsets[0] + 1


@pytest.mark.parametrize(("offset", "factor"), [(0, 1), (-50, 1e-2), (0, 1e20)])
def test_scores_keep_the_order_and_withstand_scales_penalties_and_failures(offset, factor):
    values = offset + factor * np.array([3, 1, 2, 4, *[1e12] * 6, np.nan, -7])
    logs = np.log1p(np.minimum(np.array([2, 0, 1, 3, *[1e12] * 6, np.inf]) / 2, 100))
    found = model.scores(jnp.float32(values), jnp.arange(12) < 11)
    np.testing.assert_allclose(
        found.values[model._UNITS.index(1)], [*stats.zscore(logs), 0], atol=2e-3
    )


def test_the_scale_follows_the_values(seen):
    trials = seen[0]
    smooth = np.sum((trials.settings[:, :2] - 0.4) ** 2, axis=1)

    @jax.jit
    def unit(trials, values):
        readings = model.scores(values, trials.is_used)
        own = process.fitted(process.Shape.usual(3, jnp.float32), trials, readings, 20)[1]
        return jnp.array(model._UNITS)[jnp.abs(readings.values - own.values).sum(axis=1).argmin()]

    assert unit(trials, smooth) >= 1 and unit(trials, np.exp(20 * smooth)) <= 0.1


def test_the_log_of_the_expected_improvement_holds_far_into_the_tail():
    zs = np.array([-20, -6, -3.01, -2.99, 0, 4])
    gain = lambda z: integrate.quad(lambda t: t * np.exp(z * t - t * t / 2), 0, np.inf)[0]
    expected = [np.log(gain(z)) + stats.norm.logpdf(z) for z in zs]
    np.testing.assert_allclose(model._log_gain(jnp.float32(zs)), expected, atol=0.03)
