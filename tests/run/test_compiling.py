"""Outside `jit`, a run compiles only what it gets to, and nothing for its limits."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.run.loops import device_steps, host_steps
from tests.helpers import assert_identical, counting_compiles, output_of, sphere, start_python

SPACE = ep.Box(-5, 5, shape=3)


def stairs(x):
    """The descent gives way at once here."""
    return (abs(10 * x - 7) // 1).sum()


@pytest.mark.parametrize(
    ("fun", "algorithm", "name", "limits"),
    [
        (stairs, None, "max_evals", (700, 1500, 5000)),
        (ep.on_host(stairs), ep.DE(10), "max_evals", (700, 1500)),
        (sphere, ep.DE(), "generations", (3, 40, 20_000)),
        (sphere, ep.LSHADE(), "max_evals", (500, 3000)),
    ],
    ids=["default", "host", "DE", "LSHADE"],
)
def test_another_limit_compiles_nothing(fun, algorithm, name, limits):
    def spent(limit):
        result = ep.minimize(fun, SPACE, algorithm, **{name: limit})
        assert result.x.shape == (3,) and len(result.history.best) == result.nit
        return int(result.nfev if name == "max_evals" else result.nit)

    spent(limits[0])
    with counting_compiles() as compiles:
        assert all(0.97 * limit < spent(limit) <= limit for limit in limits[1:])
    assert not compiles


@pytest.mark.slow
def test_the_portfolio_is_compiled_only_when_the_descent_has_not_sufficed():
    f = lambda x: sphere(x - 1)
    assert ep.minimize(f, SPACE, target=1e-6, max_evals=2000).nfev < 100
    with counting_compiles() as compiles:
        assert ep.minimize(f, SPACE, target=-1, max_evals=2000).nfev > 1900
    assert len(compiles) == 1


@pytest.mark.parametrize("fun", [stairs, ep.on_host(stairs)], ids=["jax", "host"])
def test_pauses_change_no_bit_across_the_stages(fun, monkeypatch):
    run = lambda **more: ep.minimize(fun, SPACE, max_evals=700, **more)
    whole, members = run(), []
    stepwise = run(callback=lambda state: members.append(int(state.search.memory.current)))
    assert members[0] != members[-1]
    for module in (host_steps, device_steps):
        monkeypatch.setattr(module, "CHUNK_SECONDS", 0.001)
    for other in (stepwise, run(progress=True)):
        assert_identical((other.state, other.history), (whole.state, whole.history))


@pytest.mark.slow
def test_the_stages_apart_do_what_they_do_in_one_program():
    run = lambda key: ep.minimize(stairs, SPACE, key=key, max_evals=700)
    apart, together = run(0), jax.jit(run)(0)
    assert apart.nfev == together.nfev and apart.fun == together.fun == 0
    assert apart.state.search.memory.steps[0] == together.state.search.memory.steps[0]
    np.testing.assert_array_equal(apart.history.best[:12], jnp.asarray(together.history.best)[:12])


@pytest.fixture
def compilers():
    """For each program of a loop that is compiled, whether that happens on the caller's thread."""
    found = []

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event and fun_name in ("jit(run_in_space)", "jit(_told)"):
            found.append(threading.current_thread() is threading.main_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_stages_of_a_long_run_compile_once_and_side_by_side(compilers):
    assert ep.minimize(lambda x: sphere(x - 1), ep.Box(-5, 5, 2), max_evals=3000).fun < 1e-8
    assert compilers == [False, False]


def test_the_programs_of_a_host_run_compile_while_its_trials_run(compilers):
    calls = []

    def slow_at_first(x):
        calls.append(x)
        time.sleep(0.26 * (len(calls) < 10))
        return float(sphere(x - 1))

    # Its record is new to the programs that earlier tests have left.
    run = {"max_evals": 3000, "record": lambda state: state.best_fun}
    assert ep.minimize(ep.on_host(slow_at_first), ep.Box(-5, 5, 2), **run).fun < 1e-8
    assert compilers == [False, False]


@pytest.mark.numerical
@pytest.mark.parametrize("batch", [1, 2])
def test_slow_trials_do_not_wait_for_the_model_and_give_the_same_run(batch, compilers):
    space = {"rate": ep.Box(1e-4, 1, log=True), "depth": ep.Integer(1, 9)}
    space["kind"] = ep.Choice(["a", "b"])
    pauses = [0.26] * 5

    def f(p):
        time.sleep(pauses.pop() if pauses else 0)
        return np.log(100 * p["rate"]) ** 2 + p["depth"] + (p["kind"] == "a")

    run = lambda: ep.minimize(ep.on_host(f), space, ep.Surrogate(batch, memory=24), max_evals=14)
    slow = run()
    assert compilers == [False, False]  # one that only gathers, and then the whole
    quick = run()
    assert_identical((slow.state, slow.history), (quick.state, quick.history))


def test_tune_shares_its_programs_among_budgets():
    init, train = lambda p, key: jnp.ones(()), lambda w, p, key: (w * (1 - p), w)
    run = lambda budget: ep.tune(init, train, ep.Box(0, 1), rounds=10, budget=budget)
    run(100)
    with counting_compiles() as compiles:
        assert [int(run(budget).nfev) for budget in (30, 250)] == [30, 250]
    assert not compiles


def test_a_thread_may_compile_after_the_main_one_has_ended():
    source = """
        import threading

        def late():
            threading.main_thread().join()
            print(ep.minimize(lambda x: x @ x, ep.Box(-1, 1, 2), ep.DE(6), generations=2).nfev)

        threading.Thread(target=late).start()
    """
    assert output_of(start_python(source)).split() == ["12"]
