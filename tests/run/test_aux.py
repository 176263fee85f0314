import jax
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds, sphere

SPACE = ep.Box(-2, 3, shape=3)


def noisy(x, key):
    noise = jax.random.normal(key)
    return sphere(x) + noise, {"noise": noise, "x": x, "signs": x > 0}


def assert_is_of_the_best(result):
    np.testing.assert_array_equal(result.aux["x"], result.x)
    np.testing.assert_array_equal(result.aux["signs"], result.x > 0)
    np.testing.assert_allclose(np.sum(result.x**2, -1) + result.aux["noise"], result.fun, atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "algorithm"),
    [
        (ep.stochastic(noisy), ep.DE(7)),
        (ep.chunked(ep.stochastic(ep.batched(jax.vmap(noisy))), 3), ep.CMAES()),
        pytest.param(
            ep.stochastic(noisy), ep.Memetic(ep.DE(5), optax.sgd(0.1), 2), marks=pytest.mark.slow
        ),
    ],
)
def test_aux_comes_from_the_very_evaluation_of_the_best_point(fun, algorithm):
    options = {"generations": 20, "has_aux": True, "retest": 0}
    run = lambda key: ep.minimize(fun, SPACE, algorithm, key=key, **options)
    assert_is_of_the_best(run(0))
    assert_is_of_the_best(result := over_seeds(run, 3))
    assert result.aux["signs"].dtype == bool


def test_it_survives_a_checkpoint(tmp_path):
    options = {"has_aux": True, "checkpoint": tmp_path / "run", "retest": 0}
    for generations in (10, 10, 12):
        assert_is_of_the_best(
            ep.minimize(ep.stochastic(noisy), SPACE, ep.DE(7), generations=generations, **options)
        )


@pytest.mark.parametrize("is_batched", [False, True])
def test_a_host_function_may_return_anything_and_use_it_again(is_batched, tmp_path):
    calls, scratch = [], {"x": np.zeros(3)}

    def one(x):
        calls.append(x.copy())
        scratch["x"][:], scratch["note"] = x, (f"call {len(calls)}", None)
        return x @ x, scratch

    def many(xs):
        first = len(calls) + 1
        calls.extend(xs.copy())
        notes = [(f"call {first + index}", None) for index in range(len(xs))]
        return np.sum(xs**2, axis=1), {"x": xs, "note": notes}

    fun = ep.on_host(ep.batched(many) if is_batched else one)
    for _ in range(2):  # the second call only reads the file
        result = ep.minimize(
            fun, SPACE, ep.DE(7), generations=9, has_aux=True, checkpoint=tmp_path / "run"
        )
        best = np.argmin(np.sum(np.square(calls), axis=1))
        assert len(calls) == result.nfev and result.aux["note"] == (f"call {best + 1}", None)
        np.testing.assert_array_equal(result.aux["x"], result.x)


def test_an_object_comes_back_as_itself_but_cannot_be_saved(tmp_path):
    model = object()
    fun, options = ep.on_host(lambda x: (x @ x, model)), {"generations": 2, "has_aux": True}
    with pytest.warns(UserWarning, match="cannot keep an aux"):
        assert (
            ep.minimize(fun, SPACE, ep.DE(7), checkpoint=tmp_path / "run", **options).aux is model
        )


def test_a_host_function_under_vmap_needs_an_example():
    def run(key, **example):
        fun = ep.on_host(lambda x: (x @ x, {"x": x}), **example)
        return ep.minimize(fun, SPACE, ep.DE(7), key=key, generations=5, has_aux=True)

    result = over_seeds(lambda key: run(key, aux_like={"x": np.zeros(3)}), 2)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    with pytest.raises(TypeError, match="aux_like"):
        over_seeds(run, 2)


@pytest.mark.parametrize("wrap", [lambda f: f, ep.on_host])
def test_a_pair_and_the_flag_go_together(wrap):
    with pytest.raises(TypeError, match="must return a pair"):
        ep.minimize(wrap(lambda x: x @ x), SPACE, ep.DE(7), generations=1, has_aux=True)
    with pytest.raises(TypeError, match="has_aux"):
        ep.minimize(wrap(lambda x: (x @ x, x)), SPACE, ep.DE(7), generations=1)
