import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import sphere

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


@pytest.mark.parametrize(
    "fun",
    [
        ep.batched(lambda xs, c: jnp.sum((xs - c) ** 2, axis=1)),
        ep.chunked(lambda x, c: sphere(x - c), 4),
        ep.on_host(lambda x, c: np.sum((x - c) ** 2)),
        ep.on_host(ep.batched(lambda xs, c: np.sum((xs - c) ** 2, axis=1)), workers=3),
    ],
)
def test_every_kind_of_objective_gives_the_same_run(fun):
    options = {"args": (np.float32(0.5),), "generations": 8, "record": "values"}
    plain = ep.minimize(lambda x, c: sphere(x - c), SPACE, DE, **options)
    result = ep.minimize(fun, SPACE, DE, **options)
    np.testing.assert_allclose(result.history.values, plain.history.values, rtol=1e-4)
    np.testing.assert_array_equal(result.history.nfev, plain.history.nfev)


def test_chunks_bound_the_memory_of_an_evaluation():
    def heavy(x):
        hidden = jnp.tanh(jnp.outer(x, x))
        return jnp.median(hidden @ hidden)

    def temporary_bytes(fun):
        run = lambda key: (
            ep.minimize(fun, ep.Box(0, 1, shape=128), ep.DE(256), key=key, generations=2).fun
        )
        return jax.jit(run).lower(0).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(ep.chunked(heavy, 8)) < temporary_bytes(heavy) / 8


@pytest.mark.parametrize(("common", "distinct"), [(False, 50), (True, 5)])
def test_noise_is_fresh_or_common_to_a_generation(common, distinct):
    noise = ep.stochastic(lambda x, key: jax.random.normal(key), common=common)
    values = ep.minimize(noise, SPACE, DE, generations=5, record="values").history.values
    assert len(np.unique(values)) == distinct
