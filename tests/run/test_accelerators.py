"""What a run does on an accelerator, with the CPU standing in for one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from bench.gpu import host_waits
from evojax_pop.run import accelerators
from tests.helpers import assert_identical, sphere

BOX = ep.Box(-2, 2, shape=3)


@pytest.fixture
def intervals(monkeypatch):
    """Those that the runs of a test have got."""
    found, plain = [], accelerators.check_every
    monkeypatch.setattr(accelerators, "_is_there", lambda: True)
    monkeypatch.setattr(
        accelerators, "check_every", lambda *a: found.append(plain(*a)) or found[-1]
    )
    return found


def shifted(x, batch=0.0):
    return sphere(x - batch)


def solved(key=0, **options):
    result = ep.minimize(shifted, BOX, ep.DE(16), key=key, **options)
    return result.x, result.nfev, result.status, result.history.best


RUNS = {
    "limit": lambda: solved(generations=70),
    "target": lambda: solved(generations=500, target=1e-6),
    "progress": lambda: solved(generations=500, target=1e-6, progress=True),
    "loader": lambda: solved(generations=70, data=itertools.cycle([0.0, 0.1])),
    "vmap": lambda: jax.vmap(lambda key: solved(key, generations=75, target=1e-5))(jnp.arange(4)),
}


@pytest.mark.parametrize("name", RUNS)
def test_steps_past_the_end_change_nothing(name, request):
    expected, intervals = RUNS[name](), request.getfixturevalue("intervals")
    found = RUNS[name]()
    assert intervals == [32]
    assert_identical(found[1:3], expected[1:3])
    for own, other in zip(found[::3], expected[::3], strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-3, atol=1e-5)


def test_a_long_step_is_never_taken_in_vain(intervals):
    costly = lambda x: jax.lax.fori_loop(0, 10**8, lambda _, own: jnp.sin(own), x).sum()
    jax.eval_shape(lambda key: ep.minimize(costly, BOX, ep.DE(16), key=key, generations=3).fun, 0)
    ep.minimize(ep.on_host(np.sum), BOX, ep.DE(16), generations=3)
    solved(generations=3, callback=lambda state: None)
    assert intervals == [1, 1, 1]


def test_an_objective_with_an_effect_is_called_no_more_often(intervals):
    calls = []

    def noted(xs):
        jax.debug.callback(lambda: calls.append(1))
        return xs.sum(axis=1)

    ep.minimize(ep.batched(noted), BOX, ep.DE(16), generations=5)
    jax.effects_barrier()
    assert len(calls) == 5


def batch_of(fun=sphere, space=BOX, *algorithm, **options):
    run = lambda key: ep.minimize(fun, space, *algorithm, key=key, **options).state
    return len(jax.eval_shape(run, 0).search.candidates)


@pytest.mark.filterwarnings("error")
def test_the_default_fills_the_device_if_enough_steps_are_left(request):
    narrow = batch_of(max_evals=10**6)
    request.getfixturevalue("intervals")
    assert [batch_of(max_evals=budget) for budget in (19_200, 10**6, 10**7)] == [64, 2048, 4096]
    assert batch_of() == 64 and batch_of(space=ep.Box(0, 1, shape=30), max_evals=10**6) == 128
    assert batch_of(max_evals=19_199) == batch_of(max_evals=10**6, parallel=1) == narrow < 20
    assert batch_of(ep.on_host(np.sum), max_evals=10**6) == narrow
    assert batch_of(sphere, BOX, ep.DE(16), max_evals=10**6) == 16
    costly = lambda x: jax.lax.fori_loop(0, 10**6, lambda _, own: jnp.sin(own), x).sum()
    assert batch_of(costly, max_evals=10**6) == narrow


@pytest.mark.filterwarnings("error")
def test_a_filled_device_finds_the_optimum_within_the_budget(intervals):
    problem = ep.problems.rastrigin(3).shifted(1)
    result = ep.minimize(problem, problem.space, max_evals=40_000)
    assert result.fun < 1e-4 and result.nfev == 128 * result.nit <= 40_000


def test_a_run_that_the_user_keeps_on_the_cpu_is_no_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices("cpu")[0]):
        assert not accelerators._is_there()
    assert accelerators._is_there()


@pytest.mark.parametrize("data", ["Arrays", "A loader"])
def test_python_waits_in_few_of_the_steps(data, monkeypatch):
    for module in "device_steps", "loader_steps":  # or the count would depend on the clock
        monkeypatch.setattr(f"evojax_pop.run.loops.{module}.CHUNK_SECONDS", 1e3)
    assert 0 < host_waits.waits(**host_waits.DATA[data], **host_waits.WATCHERS["progress"]) < 60
