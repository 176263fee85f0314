"""With a single CPU device, a `vmap` takes the default's runs one after another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import count_equations

SPACE, CENTERS = ep.Box(-5, 5, shape=2), np.float32([[0.5, -1], [2, 1], [-3, 0]])


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def rugged(x, center):
    return jnp.sum((x - center) ** 2 - jnp.cos(5 * (x - center)))


def solved(center, key=0, f=rugged):
    return ep.minimize(lambda x: f(x, center), SPACE, key=key, max_evals=3000)


def test_lanes_share_the_program_of_one_run_and_give_its_results():
    nested = jax.vmap(jax.vmap(solved, (None, 0)), (0, None))
    alone, keys = jax.jit(solved), np.arange(2)
    assert count_equations(nested, CENTERS, keys) < 1.1 * count_equations(alone, CENTERS[0], 0)
    found = jax.jit(nested)(CENTERS, keys)
    np.testing.assert_allclose(found.x, np.repeat(CENTERS[:, None], 2, axis=1), atol=1e-3)
    np.testing.assert_allclose(found.history.best[2, 1], alone(CENTERS[2], 1).history.best, 1e-4)


def test_each_lane_has_the_derivative_of_its_optimum():
    summed = lambda centers: jax.vmap(lambda center: solved(center).x)(centers).sum()
    np.testing.assert_allclose(jax.grad(jax.jit(summed))(CENTERS), 1, atol=1e-3)


def test_lanes_that_sum_over_their_axis_stay_side_by_side():
    shared = lambda x, center: jax.lax.psum(((x - center) ** 2).sum(), "lanes")
    found = jax.vmap(lambda center: solved(center, f=shared).x, axis_name="lanes")(CENTERS)
    np.testing.assert_allclose(found, np.tile(CENTERS.mean(axis=0), (3, 1)), atol=1e-2)


@pytest.mark.parametrize("options", [{}, {"target": -3.5}])
def test_steps_that_only_gather_change_nothing_in_a_loop_of_their_own(options, monkeypatch):
    def run(key):
        f, space = lambda x: rugged(x, 0.3), ep.Box(-5, 5, shape=4)
        return ep.minimize(f, space, key=key, max_evals=300, record="values", **options)

    apart = jax.jit(jax.vmap(run))(np.arange(3))
    loops = count_equations(run, 0)
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    assert count_equations(lambda key: run(key), 0) < loops
    plain = jax.jit(lambda keys: jax.lax.map(run, keys))(np.arange(3))
    np.testing.assert_array_equal(apart.nfev, plain.nfev)
    np.testing.assert_allclose(apart.history.values, plain.history.values, atol=1e-5)
