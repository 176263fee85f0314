"""Runs on meshes whose axes are explicit or manual."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import evojax_pop as ep

SPACE, ROWS = ep.Box(-2, 3, shape=3), PartitionSpec("d")
KEYS, AIMS = jax.random.split(jax.random.key(0), 8), np.linspace(0, 1, 8, dtype=np.float32)
LIMIT = ep.Constraints(lambda x: x[0] - 0.5)


def distance(x, aim):
    return jnp.sum((x - aim) ** 2)


def by_minimize(key, aim, algorithm=ep.CMAES(), **options):  # noqa: B008
    options = {"generations": 6, "target": -1.0, "constraints": LIMIT} | options
    return ep.minimize(distance, SPACE, algorithm, key=key, args=(aim,), **options).x


def by_steps(key, aim):
    step = lambda state, _: (ep.DE(6).step(state, distance, aim), None)
    return jax.lax.scan(step, ep.DE(6).init(key, SPACE), length=5)[0].best_x


@pytest.fixture
def mesh():
    return jax.make_mesh((4,), ("d",), devices=jax.devices()[:4])


@pytest.mark.parametrize(
    "options", [{}, {"callback": lambda state: False}], ids=["plain", "watched"]
)
def test_mesh_under_set_mesh(mesh, options):
    alone = by_minimize(0, 0.5)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(by_minimize(0, 0.5, mesh=mesh, **options), alone, atol=1e-5)


@pytest.mark.parametrize(
    ("run", "is_set"),
    [(by_minimize, True), pytest.param(by_steps, False, marks=pytest.mark.numerical)],
)
def test_lanes_that_are_split_over_devices(mesh, run, is_set):
    lanes = jax.vmap(run)
    alone, split = lanes(KEYS, AIMS), jax.device_put((KEYS, AIMS), NamedSharding(mesh, ROWS))
    manual = jax.shard_map(lanes, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        for found in (lanes(*split), jax.jit(manual)(*split)):
            np.testing.assert_allclose(found, alone, atol=1e-3)
            assert found.sharding.shard_shape(found.shape) == (8 // mesh.size, 3)


def test_a_function_may_close_over_an_array_that_was_made_under_set_mesh(mesh):
    alone = jax.vmap(by_minimize, (0, None))(KEYS, 0.5)
    with jax.set_mesh(mesh):
        aim, options = jnp.full(3, 0.5), {"generations": 6, "target": -1.0, "constraints": LIMIT}
        run = lambda key, **more: (
            ep.minimize(lambda x: distance(x, aim), SPACE, ep.CMAES(), key=key, **options, **more).x
        )
        np.testing.assert_allclose(run(KEYS[0], mesh=mesh), alone[0], atol=1e-4)
        np.testing.assert_allclose(jax.vmap(run)(jax.device_put(KEYS, ROWS)), alone, atol=1e-4)


def test_an_objective_may_read_data_that_is_split(mesh):
    """In all three ways, the optimum is the data's mean, and each device's slope is its share."""
    data = jax.device_put(AIMS, NamedSharding(mesh, ROWS))
    solve = lambda f, *args: ep.minimize(f, ep.Box(-2, 3), ep.DE(8), args=args, generations=60).x
    error = lambda x, data: jnp.sum((x - data) ** 2)
    summed = lambda data: solve(lambda x: jax.lax.psum(error(x, data), "d"))
    manual = jax.shard_map(summed, mesh=mesh, in_specs=ROWS, out_specs=PartitionSpec())
    with jax.set_mesh(mesh):
        found = solve(error, data), solve(lambda x: error(x, data)), jax.jit(manual)(data)
        np.testing.assert_allclose(found, 0.5, atol=2e-3)
        for own in (manual, lambda data: solve(error, data)):
            np.testing.assert_allclose(jax.jit(jax.grad(own))(data), 1 / 8, rtol=1e-4)


def test_int_seeds_may_be_split_over_explicit_axes(mesh):
    lanes = jax.vmap(by_steps)
    seeds, aims = jax.device_put((np.arange(8), AIMS), NamedSharding(mesh, ROWS))
    np.testing.assert_allclose(jax.jit(lanes)(seeds, aims), lanes(np.arange(8), AIMS), atol=1e-4)
