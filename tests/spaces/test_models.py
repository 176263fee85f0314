"""A model's weights are searched, and its settings and statistics are not."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep

KEY, ROWS = jax.random.key(0), jnp.linspace(-1, 1, 8).reshape(4, 2)


def evolved(f, model, algorithm=None):
    return ep.minimize(f, ep.Unbounded(model), algorithm or ep.SNES(), generations=10).x


@pytest.mark.parametrize("algorithm", [None, pytest.param(ep.LowRankES(8), marks=pytest.mark.slow)])
def test_a_dropout_rate_passes_through(algorithm):
    model = eqx.nn.Sequential([eqx.nn.Linear(2, 2, key=KEY), eqx.nn.Dropout(0.3)])
    found = evolved(lambda own: (own(ROWS[0], key=KEY) - 1).sum() ** 2, model, algorithm)
    assert found.layers[1].p == 0.3 and type(found.layers[1].p) is float
    assert (found.layers[0].weight != model.layers[0].weight).all()


def test_floats_outside_a_model_are_still_searched():
    model = {"net": eqx.nn.Dropout(0.3), "w": jnp.zeros(2), "b": 1.0}
    assert ep.Unbounded(model).size == 3


class Normalized(nn.Module):
    @nn.compact
    def __call__(self, rows):
        return nn.BatchNorm(use_running_average=True)(nn.Dense(3)(rows))


def test_the_statistics_of_linen():
    variables = Normalized().init(KEY, ROWS)
    found = evolved(lambda own: ((Normalized().apply(own, ROWS) - 1) ** 2).mean(), variables)
    jax.tree.map(np.testing.assert_array_equal, found["batch_stats"], variables["batch_stats"])
    assert (found["params"]["BatchNorm_0"]["bias"] != 0).all()


def test_the_statistics_of_nnx(nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs))
    model.eval()
    norm = evolved(lambda own: ((own(ROWS) - 1) ** 2).mean(), model).layers[1]
    assert (norm.var[...] == 1).all() and not norm.mean[...].any() and norm.bias[...].all()
    assert ep.Unbounded(nnx.state(model)).size == 15


def test_the_statistics_of_equinox():
    model, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "batch", mode="batch")
    assert ep.Unbounded((model, state)).size == 6
