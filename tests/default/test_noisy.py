"""The defaults for noise, on problems whose true values are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.default import noisy_cmaes
from tests.helpers import assert_identical

OFFSETS = np.random.default_rng(0).normal(size=100).astype("f")


def test_the_fit_finds_the_minimum_of_a_quadratic_despite_outliers_and_failures():
    random = np.random.default_rng(0)
    points, optimum = random.normal(size=(300, 3)).astype("f"), np.float32([0.5, -1, 0.2])
    values = np.square(points - optimum) @ np.float32([1, 2, 4])
    values[::20] += 1e4
    values[1::20] = np.inf
    fit = jax.jit(noisy_cmaes.fitted_advice)
    advice = fit(points, values)
    np.testing.assert_allclose(advice.step, optimum, atol=0.15)
    assert advice.trust > 0.5 and (np.diff(np.diag(advice.reshaping)) < 0).all()
    for useless in (random.normal(size=300), np.ones(300), np.full(300, np.inf)):
        advice = fit(points, useless.astype("f"))
        assert advice.trust == 0
        np.testing.assert_allclose(advice.reshaping, np.eye(3), atol=1e-5)


def test_a_small_budget_solves_a_noisy_ellipsoid():
    truth = lambda x: jnp.square(x - OFFSETS[:6]) @ jnp.logspace(0, 4, 6)
    f = ep.stochastic(lambda x, key: truth(x) + jax.random.normal(key))
    run = lambda key: truth(ep.minimize(f, ep.Box(-5, 5, shape=6), key=key, max_evals=1200).mean)
    assert np.median(jax.jit(jax.vmap(run))(jnp.arange(15))) < 0.5


def in_many_variables(x, distance, ceiling):
    return jnp.minimum(jnp.square(x - distance * OFFSETS).mean() / distance**2, ceiling)


@functools.cache
def many_variables():
    def f(x, key, distance, ceiling, added, multiplied):
        normal = jax.random.normal(key)
        return in_many_variables(x, distance, ceiling) * (1 + multiplied * normal) + added * normal

    def run(key, *args):
        space = ep.Unbounded(jnp.zeros(100))
        result = ep.minimize(ep.stochastic(f), space, key=key, args=args, max_evals=20_000)
        return in_many_variables(result.mean, *args[:2])

    return functools.partial(jax.jit(jax.vmap(run, (0, *[None] * 4))), jnp.arange(7))


@pytest.mark.parametrize(
    "case",
    [
        (1.0, np.inf, 0.03, 0.0),
        (1.0, np.inf, 0.0, 0.2),
        (100.0, np.inf, 1e-4, 0.0),
        (0.003, 2.0, 0.03, 0.0),
    ],
    ids=["added noise", "multiplied noise", "a far optimum", "a pretrained model on a plateau"],
)
def test_many_variables_reach_a_tenth_of_their_first_value(case):
    assert np.median(many_variables()(*case)) < 0.1


def test_a_run_resumes_to_the_same_bits(tmp_path):
    f = ep.stochastic(lambda x, key: x @ x + jax.random.normal(key))
    run = functools.partial(ep.minimize, f, ep.Box(-1, 2, shape=100), checkpoint=tmp_path / "run")
    run(max_evals=600, callback=lambda state: state.generation >= 5)
    resumed, whole = run(max_evals=600), run(max_evals=600, checkpoint=None)
    assert_identical(resumed.state, whole.state)


def test_an_optimum_at_a_corner_is_the_center_of_the_search():
    f = ep.stochastic(lambda x, key: x.sum() + 0.01 * jax.random.normal(key))
    result = ep.minimize(f, ep.Box(-1, 2, shape=3), max_evals=3000)
    np.testing.assert_allclose(result.mean, result.state.search.memory.average)
    np.testing.assert_allclose(result.mean, -1, atol=0.03)
