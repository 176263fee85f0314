"""Options are told apart by their position and their type."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep

DE = ep.DE(30)


def typed(values):
    return {(type(value), value) for value in values}


@pytest.mark.parametrize("options", [[1, 0.5, 1.0], [True, 1, 2], [0, False, 0.0]], ids=str)
def test_equal_options_are_each_tried_and_returned(options):
    seen, wanted = [], options[2] if options[0] == options[2] else options[1]
    f = ep.on_host(lambda p: seen.append(p["c"]) or float(p["c"] is not wanted))
    result = ep.minimize(f, {"c": ep.Choice(options)}, DE, generations=2)
    assert typed(seen) == typed(options) == typed(row["c"] for row in result.trials())
    assert result.fun == 0 and result.x["c"] is result.as_python()["c"] is wanted


@pytest.mark.slow
def test_fronts_and_sweeps_keep_equal_options_apart():
    space, is_float = ep.Choice([1, 1.0]), lambda c: float(type(c) is float)
    two = ep.on_host(lambda c: (is_float(c), 1 - is_float(c)))
    front = ep.pareto(two, space, ep.NSGA2(16), generations=2, size=8)
    assert list(map(type, front.x)) == [int, float] and type(front.best([0, 1])) is float
    runs = ep.sweep(lambda c: c, space, ep.DE(4), seeds=2, x0=[1.0] * 4, generations=1)
    assert list(map(type, runs.x)) == [float, float]


@pytest.mark.parametrize(
    ("options", "x0", "index"),
    [
        (["sqrt", 1, 1.0], 1.0, 2),
        (["sqrt", 1, 1.0], np.int64(1), 1),
        ([1, True], np.True_, 1),
        ([(1, 2), (1.0, 2.0), [1, 2]], (1.0, 2.0), 1),
        ([1.0, 2.0], 2, 1),
        (["a", 0], jnp.int32(0), 0),
        (["a", 0], 0, 1),
    ],
    ids=str,
)
def test_a_start_is_the_option_of_its_own_type(options, x0, index):
    assert np.argmax(ep.Choice(options).encode(x0)) == index


def test_options_that_differ_only_in_their_inner_types_share_no_program():
    for option in (1, 2), (1.0, 2.0):
        found = ep.minimize(abs, ep.Choice([option, None]), ep.DE(4), generations=3, x0=option).x
        assert type(found[0]) is type(option[0])


def test_a_host_function_gets_an_int_that_does_what_numpys_did():
    seen = []
    f = ep.on_host(lambda p: seen.append(p) or (p["n"] - 3) ** 2 + p["x"])
    result = ep.minimize(f, {"n": ep.Integer(1, 9), "x": ep.Box(0, 1)}, DE, generations=9)
    n = min(seen, key=lambda p: abs(p["n"] - 3))["n"]
    assert json.loads(json.dumps([n, 2 * n - 1, n / 2])) == [3, 5, 1.5] and json.dumps(seen)
    assert (n.item(), n.dtype, n.shape, n.astype(float), (-n).item()) == (3, np.int64, (), 3, -3)
    assert not ~(n > 1) and n[None].shape == (1,) and {3: "a"}[n] == "a" and repr(n) == "3"
    assert [0] * n == n * [0] == [0, 0, 0] and np.zeros(n).shape == jnp.zeros(n).shape == (3,)
    assert jax.jit(lambda k: k + 1)(n) == jnp.asarray(3) + n - 2 == (n + np.arange(2))[1] == 4
    assert pickle.loads(pickle.dumps(n)).item() == 3 and type(result.trials()[0]["n"]) is int
    assert json.loads(json.dumps(result.as_python(result.mean))).keys() == {"n", "x"}
