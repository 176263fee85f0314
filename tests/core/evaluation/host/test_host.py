"""Plain Python objectives."""

import decimal
import fractions
import math
import operator
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import (
    assert_identical,
    counting_compiles,
    output_of,
    over_seeds,
    sphere,
    start_python,
)

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


class Counter:
    def __init__(self):
        self.calls, self.threads = [], set()

    def __call__(self, x):
        assert isinstance(x, np.ndarray)
        self.calls.append(x)
        self.threads.add(threading.get_ident())
        return np.sum(x**2)


@pytest.mark.parametrize(
    "algorithm",
    [
        ep.LSHADE(),
        ep.Restart(ep.CMAES(), max_growth=4),
        ep.Memetic(DE),
    ],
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


def run(fun, **options):
    return ep.minimize(fun, SPACE, DE, **{"generations": 2} | options)


def stepped(fun, args=(), constraints=None):
    return DE.step(DE.step(DE.init(0, SPACE, constraints=constraints), fun, *args), fun, *args)


WAYS = {
    "minimize": run,
    "step": stepped,
    "sweep": lambda fun, **options: ep.sweep(fun, SPACE, DE, seeds=1, generations=2, **options),
    "jit": lambda fun, **options: jax.jit(lambda: run(fun, **options).fun)().block_until_ready(),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_function_and_its_constraint_get_the_very_arguments(way):
    args = {"slope": 1.5, "offset": -1.0}, [], {1: np.array([0.1]), "a": None}, 10**30

    def f(x, *given):
        assert all(a is b for a, b in zip(given, args, strict=True))
        given[1].append(x)
        return x.sum()

    limit = ep.Constraints(ep.on_host(f), args=args)
    WAYS[way](ep.on_host(f), args=args, constraints=limit)
    assert len(args[1]) == 40


def test_traced_arguments_arrive_in_order_beside_the_very_others():
    log = []

    def f(x, settings, given):
        given.append((list(settings), float(settings["z"])))
        return x.sum()

    solve = lambda z: run(ep.on_host(f), args=({"z": z, 1: "a"}, log), generations=1).fun
    jax.vmap(solve)(jnp.array([1.0, 2.0])).block_until_ready()
    assert log == [(["z", 1], 1)] * 10 + [(["z", 1], 2)] * 10


def test_a_reused_output_array_is_copied_at_once():
    one, five = np.zeros(1), np.zeros(5)
    single = lambda x: np.sum(x**2, keepdims=True, out=one)
    batched = ep.chunked(ep.batched(lambda xs: np.sum(xs**2, axis=1, out=five)), 5)
    for f in single, batched:
        history = run(ep.on_host(f), record=True).history
        np.testing.assert_array_equal(history.values, np.sum(history.population**2, axis=-1))


def test_every_kind_of_number_is_accepted():
    given = [decimal.Decimal("2.5"), 10**20, 10**400, fractions.Fraction(1, 4), np.array([3.0])]
    given += [[4], np.float16(5), jnp.ones(()), np.ma.masked, True]
    expected = [2.5, 1e20, np.inf, 0.25, 3, 4, 5, 1, np.nan, 1]
    script = iter(given)
    for f in lambda x: next(script), ep.batched(lambda xs: given):
        values = run(ep.on_host(f), generations=1, record="values").history.values
        np.testing.assert_array_equal(values[0], expected)
    assert DE.tell(DE.init(0, SPACE), given).best_fun == 0.25


def test_a_constraint_may_mix_numbers_and_arrays():
    ragged = lambda x: [x.sum() + 20, x + 2, {"a": decimal.Decimal(1)}]
    result = run(ep.on_host(sum), constraints=ep.Constraints(ep.on_host(ragged)))
    assert result.violation == pytest.approx(2 * result.x.sum() + 27)
    state = DE.init(0, SPACE, constraints=ep.Constraints(True))
    told = DE.tell(state, np.ones(10), inequality=list(map(ragged, np.asarray(DE.ask(state)))))
    assert told.best_violation == pytest.approx(2 * told.best_x.sum() + 27)


@pytest.mark.parametrize("bad", [None, (1.0, {}), "1.5", 2j, [1.0, 2.0]], ids=repr)
def test_an_error_shows_the_offending_value_and_its_point(bad):
    seen, state = [], DE.init(0, SPACE)
    f = lambda x: seen.append(x.copy()) or (bad if len(seen) == 4 else 7.0)
    with pytest.raises((TypeError, ValueError)) as caught:
        run(ep.on_host(f))
    assert f"{bad!r} at x = {seen[3]!r}" in str(caught.value) and len(seen) == 4
    with pytest.raises((TypeError, ValueError)) as caught:
        DE.tell(state, [1.0, bad, *range(8)])
    assert f"{bad!r} at x = {DE.ask(state)[1]!r}" in str(caught.value)


@pytest.mark.parametrize(
    "g", [lambda x: x[0] <= 0, lambda x: [x[1], x[0] <= 0], ep.batched(lambda xs: xs <= 0)]
)
def test_a_constraint_that_returns_booleans_is_refused(g):
    with pytest.raises(TypeError, match=r"inequality returned booleans.*a - b"):
        run(sphere, constraints=ep.Constraints(ep.on_host(g)))


def test_traced_runs_make_exactly_nfev_calls():
    def count(call):
        counter = Counter()
        jax.block_until_ready(call(ep.on_host(counter)))
        jax.effects_barrier()
        return len(counter.calls)

    one = lambda f, de=DE, **options: ep.minimize(f, SPACE, de, generations=1, **options)
    assert count(lambda f: jax.jit(lambda: run(f).nit)()) == 20
    three = jnp.array([0.3, 0.5, 0.7])
    assert count(lambda f: jax.vmap(lambda F: one(f, ep.DE(10, F=F)).fun)(three)) == 30
    assert count(lambda f: jax.vmap(lambda t: one(f, target=t).fun)(three)) == 30
    assert count(lambda f: ep.sweep(f, SPACE, DE, seeds=5, chunk_size=3, generations=2).fun) == 100


def test_step_calls_the_host_inside_a_batched_loop():
    f = ep.on_host(Counter())
    loop = lambda n: jax.lax.fori_loop(0, n, lambda _, s: DE.step(s, f), DE.init(0, SPACE))
    assert jax.vmap(loop)(jnp.array([1, 2])).generation.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("lower", "upper", "log"),
    [
        (2457190, 2457230, False),
        (1.7e9 - 10, 1.7e9 + 10, False),
        (1e-48, 1e-45, False),
        (1e-60, 1e-40, True),
    ],
)
def test_a_host_run_resolves_what_float32_cannot(lower, upper, log):
    def share(x):
        assert not jax.config.jax_enable_x64 and lower <= x <= upper
        return (
            math.log(x / lower) / math.log(upper / lower) if log else (x - lower) / (upper - lower)
        )

    f = lambda x: 1e3 + (share(x) - 0.3141592) ** 2
    with warnings.catch_warnings(action="error"):
        result = ep.minimize(ep.on_host(f), ep.Box(lower, upper, log=log), DE, generations=80)
    assert share(result.x) == pytest.approx(0.3141592, abs=1e-5) and result.fun == f(result.x)


def test_float32_bounds_keep_a_host_run_in_float32():
    space, counter = ep.Box(np.float32(-2), np.float32(3), 3), Counter()
    result = ep.minimize(ep.on_host(counter), space, DE, generations=2)
    assert counter.calls[0].dtype == result.x.dtype == result.fun.dtype == np.float32


def test_the_float64_state_of_a_host_run_goes_on_everywhere(tmp_path):
    f, seen = ep.on_host(lambda x: 1e9 + np.sum(x**2)), []
    limit = ep.Constraints(lambda x, most: x[0] - most, args=(2.5,))
    state = run(f, constraints=limit, callback=seen.append).state
    assert seen[-1].best_fun == f(seen[-1].best_x) == state.best_fun
    longer = run(f, constraints=limit, generations=3)
    ep.save(tmp_path / "state", state)
    loaded = ep.load(tmp_path / "state", like=DE.init(0, SPACE, constraints=limit))
    for following in DE.step(loaded, f), DE.tell(state, [f(x) for x in DE.ask(state)]):
        assert_identical(following, longer.state)
    assert DE.mean(state).dtype == DE.population(state)[1].dtype == np.float64
    inside = jax.jit(lambda: DE.step(state, sphere))()
    assert inside.generation == 3 and inside.best_fun.dtype == np.float32


def told(f, steps):
    state = DE.init(0, SPACE)
    for _ in range(steps):
        state = DE.tell(state, [f(x) for x in np.asarray(DE.ask(state), float)])


@pytest.mark.parametrize(("offset", "factor"), [(1e9, 1), (0, 1e60), (0, 1e-60)])
def test_narrowing_values_warns_where_the_digits_matter(offset, factor):
    f = lambda x: offset + factor * float(x @ x)
    for call in lambda: told(f, 1), lambda: stepped(ep.on_host(f)):
        with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
            call()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 5.1 + x @ x,
        lambda x: 0.1,
        lambda x: x @ x if x[0] < 1 else 1e300,
        lambda x: (x @ x) ** 8,
    ],
)
def test_narrowing_values_is_silent_on_a_sound_run(f):
    with warnings.catch_warnings(action="error"):
        told(f, 200)


NOTEBOOK = """
    import os, signal, time
    signal.signal(signal.SIGINT, signal.default_int_handler)
    parent = os.getpid()

    def f(x, interrupt):
        if interrupt:
            os.kill(parent, signal.SIGINT)
            time.sleep(600)
        return os.getpid() != parent

    run = lambda flag, workers: ep.minimize(
        ep.on_host(f, workers, processes=True), [(0, 1)], ep.DE(4), args=(flag,), generations=2
    )
    try:
        run(True, 1)
    except KeyboardInterrupt:
        print("interrupted")
    print(run(False, 1).fun, run(False, -1).fun)
"""


@pytest.mark.slow
def test_processes_run_functions_from_a_prompt_also_after_ctrl_c():
    assert output_of(start_python(NOTEBOOK)).split() == ["interrupted", "1.0", "1.0"]
