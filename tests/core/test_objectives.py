import math
import operator
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import counting_compiles, over_seeds, sphere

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


def test_the_mean_of_a_noisy_run_beats_its_luckiest_point():
    noisy = ep.stochastic(lambda x, key: sphere(x) + jax.random.normal(key))
    result = over_seeds(
        lambda key: ep.minimize(noisy, ep.Box(-2, 3, 10), key=key, max_evals=20_000), 32
    )
    assert np.median(result.fun) < -2  # far below the true minimum of 0
    true_value = lambda xs: np.median(np.sum(np.square(xs), axis=1))
    assert true_value(result.mean) < true_value(result.x) / 2


class Counter:
    def __init__(self):
        self.calls, self.threads = [], set()

    def __call__(self, x):
        assert isinstance(x, np.ndarray)
        self.calls.append(x)
        self.threads.add(threading.get_ident())
        return np.sum(x**2)


@pytest.mark.parametrize(
    "algorithm", [ep.LSHADE(), ep.Restart(ep.CMAES(), max_growth=4), ep.Memetic(DE), None]
)
def test_a_host_function_is_called_exactly_nfev_times(algorithm):
    counter = Counter()
    result = ep.minimize(ep.on_host(counter), SPACE, algorithm, max_evals=2500)
    assert 2400 < len(counter.calls) == result.nfev <= 2500
    assert result.fun == min(np.sum(x**2) for x in counter.calls)


def test_lanes_that_have_stopped_call_the_host_no_more():
    counter = Counter()
    f = ep.on_host(counter)
    result = over_seeds(
        lambda key: ep.minimize(f, SPACE, DE, key=key, target=0.01, max_evals=5000), 4
    )
    assert len(set(result.nfev.tolist())) > 1
    assert len(counter.calls) == result.nfev.sum()


def test_a_new_host_function_does_not_compile():
    ep.minimize(ep.on_host(Counter()), SPACE, DE, generations=3)
    with counting_compiles() as compiles:
        ep.minimize(ep.on_host(Counter()), SPACE, DE, generations=3)
    assert not compiles


def test_a_host_function_may_run_jax_and_overwrite_its_argument():
    def f(x):
        value = float(jax.jit(sphere)(x))
        x[:] = 99
        return value

    state = DE.step(DE.init(0, SPACE), ep.on_host(f))
    assert state.best_fun == pytest.approx(float(sphere(state.best_x)))


def test_threads_run_at_once():
    meeting = threading.Barrier(2, timeout=60)
    f = ep.on_host(lambda x: meeting.wait() + x.sum(), workers=2)
    assert ep.minimize(f, SPACE, DE, generations=2).nfev == 20


def test_processes_do_the_work_and_pass_on_exceptions():
    elsewhere = ep.on_host(math.fsum, workers=2, processes=True)
    result = ep.minimize(elsewhere, SPACE, DE, generations=3)
    assert result.fun == pytest.approx(math.fsum(np.asarray(result.x)))
    with pytest.raises(IndexError):
        ep.minimize(ep.on_host(operator.itemgetter(7), processes=True), SPACE, DE, generations=1)


@pytest.mark.parametrize("workers", [1, 3])
def test_an_exception_reaches_the_caller_as_itself(workers):
    error = KeyError("mine")

    def fail(x):
        raise error

    with pytest.raises(KeyError) as caught:
        ep.minimize(ep.on_host(fail, workers), SPACE, DE, generations=2)
    assert caught.value is error


OFFSET = ep.on_host(lambda x: 1e9 + float(np.sum(x**2)))


def test_losing_float64_warns():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        ep.minimize(OFFSET, SPACE, DE, generations=2)


def test_float64_is_kept_under_x64(x64):
    assert 0 <= ep.minimize(OFFSET, ep.Box(-2, 3, 3), ep.DE(), generations=150).fun - 1e9 < 1e-5
