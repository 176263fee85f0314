"""Every place that calls Optax tells it the real value, and takes any of its optimizers."""

import jax
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical, sphere

SPACE = ep.Box(-2, 3, shape=3)
USERS = {
    "Memetic": lambda optimizer: ep.Memetic(ep.DE(6), optimizer, steps=1),
    "LocalDescent": lambda o: ep.DE(6, initializer=ep.initialization.LocalDescent(30, o)),
    "OpenES": lambda optimizer: ep.OpenES(6, 0.01, optimizer=optimizer),
    "PGPE": lambda optimizer: ep.PGPE(6, 0.01, optimizer=optimizer),
    "SNES": lambda optimizer: ep.SNES(6, 0.01, optimizer=optimizer),
}


@pytest.mark.parametrize("user", USERS)
def test_the_optimizer_is_told_the_real_value(user):
    told = []

    def update(gradient, state, params, *, value, **others):
        jax.debug.callback(lambda value: told.append(float(value)), value)
        return -0.1 * gradient, state

    algorithm = USERS[user](optax.GradientTransformationExtraArgs(lambda params: (), update))
    state = algorithm.init(0, SPACE, x0=np.ones(3))
    values = np.sum(np.square(algorithm.ask(state)), axis=1)
    algorithm.tell(state, values, gradients=np.ones((6, 3))).best_fun.block_until_ready()
    jax.effects_barrier()
    expected = values if algorithm.needs_gradient else [values.mean()]
    np.testing.assert_allclose(sorted(told), sorted(expected), rtol=1e-5)


def test_polyak_steps_descend():
    assert (
        ep.minimize(sphere, SPACE, USERS["LocalDescent"](optax.polyak_sgd()), generations=31).fun
        < 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("user", ["Memetic", "OpenES"])
def test_optimizers_with_values_keys_and_inner_steps_run_and_are_saved(user, tmp_path):
    inner = optax.chain(
        optax.noisy_sgd(0.003, 1e-4, key=0), optax.contrib.reduce_on_plateau(patience=50)
    )
    algorithm = USERS[user](optax.MultiSteps(inner, 2))
    run = lambda steps, path: ep.minimize(
        sphere, SPACE, algorithm, generations=steps, checkpoint=tmp_path / path
    )
    run(20, "paused")
    result, whole = run(200, "paused"), run(200, "whole")
    assert_identical(result, whole)
    assert result.fun < result.history.best[0] / 10


TREE = ep.Unbounded({"w": np.ones((2, 2)), "b": np.ones(2), "n": np.arange(2)})
ONLY_W = optax.multi_transform(
    {"on": optax.adam(0.1), "off": optax.set_to_zero()}, {"w": "on", "b": "off", "n": "off"}
)


def both(model):
    return sphere(model["w"]) + sphere(model["b"])


@pytest.mark.slow
@pytest.mark.parametrize("user", ["OpenES", "SNES"])
def test_labels_go_by_the_names_of_the_point(user):
    mean = ep.minimize(both, TREE, USERS[user](ONLY_W), generations=20).mean
    assert (mean["b"] == 1).all() and sphere(mean["w"]) < 2


@pytest.mark.slow
def test_a_local_search_takes_a_mask_that_is_a_function_of_the_tree():
    are_matrices = lambda tree: jax.tree.map(lambda leaf: leaf.ndim > 1, tree)
    decay = optax.chain(optax.add_decayed_weights(0.5, are_matrices), optax.sgd(1.0))
    memetic = USERS["Memetic"](decay)
    first = memetic.ask(state := memetic.init(0, TREE))
    second = memetic.ask(memetic.tell(state, np.ones(6), gradients=np.zeros((6, 6))))
    np.testing.assert_allclose(second["w"], first["w"] / 2, rtol=1e-6)
    np.testing.assert_array_equal(second["b"], first["b"])


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(0.1, mask={"w": True, "b": False, "n": False}),
        optax.lbfgs(),
    ],
    ids=["mask", "lbfgs"],
)
def test_what_is_kept_for_a_tree_has_the_shapes_of_a_flat_state(optimizer):
    algorithm = USERS["OpenES"](optimizer)
    state = jax.eval_shape(lambda: algorithm.step(algorithm.init(0, TREE), both))
    shapes = {leaf.shape[-1:] for leaf in jax.tree.leaves(state.search.memory.optimizer_state)}
    assert (6,) in shapes and (2,) not in shapes
