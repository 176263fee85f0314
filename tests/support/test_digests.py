"""Data that has changed is never mistaken for the data of an earlier call."""

import dataclasses
import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import evojax_pop as ep
from evojax_pop.support.digests import digest
from tests.helpers import counting_compiles, output_of, sphere, start_python

SPACE, DE = ep.Box(-5, 5, shape=2), ep.DE(10)


class Holder:
    def __init__(self, y):
        self.y, self.itself = y, self

    def __call__(self):
        return self.y


@dataclasses.dataclass
class Record:
    y: np.ndarray


HOLDERS = [
    lambda y: pd.DataFrame({"y": y, "name": ["a", "b"]}),
    Holder,
    Record,
    lambda y: types.SimpleNamespace(y=y),
]


def misfit(x, data):
    return sphere(x - np.array(data.y))


@pytest.mark.parametrize("hold", HOLDERS, ids=["frame", "callable", "dataclass", "namespace"])
def test_changed_data_gives_the_new_answer_and_refuses_the_old_checkpoint(hold, tmp_path):
    data = hold(np.array([1.0, 2.0]))
    solve = lambda **more: ep.minimize(misfit, SPACE, DE, args=(data,), generations=100, **more).x
    np.testing.assert_allclose(solve(), [1, 2], atol=0.01)
    with counting_compiles() as compiles:
        solve()
    assert not compiles
    solve(checkpoint=tmp_path / "run")
    data.y = -data.y
    np.testing.assert_allclose(solve(), [-1, -2], atol=0.01)
    with pytest.raises(ep.CheckpointError, match=r"args\[0\] held other data"):
        solve(checkpoint=tmp_path / "run")


def test_data_is_fresh_in_constraints_spaces_and_sweeps():
    frame = pd.DataFrame({"y": [1.0, 2.0]})
    limit = ep.Constraints(lambda x, data: np.array(data.y) - x, args=(frame,))
    space, beside = {"x": SPACE, "data": frame}, lambda p: misfit(p["x"], p["data"])
    for _ in range(2):
        answers = [
            ep.minimize(jnp.sum, SPACE, DE, constraints=limit, generations=100).x,
            ep.minimize(beside, space, DE, generations=100).x["x"],
            ep.sweep(misfit, SPACE, DE, args=(frame,), seeds=1, generations=100).x[0],
        ]
        np.testing.assert_allclose(answers, [frame.y] * 3, atol=0.05)
        frame.loc[:, "y"] = [-3.0, 0.5]


_GOAL = 1.0


def _from_the_goal(x):
    return sphere(x - _GOAL)


class _Fit:
    def __init__(self):
        self.goal, self.log = 1.0, []

    def loss(self, x):
        return sphere(x - self.goal)

    def __call__(self, x):
        return self.loss(x)


def _with_a_global(monkeypatch):
    return lambda x: _from_the_goal(x), lambda: monkeypatch.setitem(globals(), "_GOAL", -2.0)


def _with_a_closure(_):
    goal = jnp.ones(2)

    def change():
        nonlocal goal
        goal = -2 * goal

    return lambda x: sphere(x - goal), change


def _with_an_array(_):
    goals = {"now": np.ones(2)}
    return lambda x: sphere(x - goals["now"]), lambda: goals["now"].fill(-2)


def _with_a_method(_):
    return (fit := _Fit()).loss, lambda: setattr(fit, "goal", -2.0)


def _with_an_object(_):
    return (fit := _Fit()), lambda: setattr(fit, "goal", -2.0)


@pytest.mark.parametrize(
    "make", [_with_a_global, _with_a_closure, _with_an_array, _with_a_method, _with_an_object]
)
def test_what_a_function_reads_from_outside_may_change_between_runs(make, monkeypatch):
    f, change = make(monkeypatch)
    solve = lambda: ep.minimize(f, SPACE, DE, generations=100).x
    np.testing.assert_allclose(solve(), 1, atol=0.01)
    change()
    np.testing.assert_allclose(solve(), -2, atol=0.01)


def _best_setting(f):
    train = functools.partial(lambda f, model, x, key: (model, f(x)), f)
    init = lambda x, key: 0.0
    return lambda: ep.tune(init, train, SPACE, rounds=2, budget=2, x0=np.ones(2)).fun


def _as_a_constraint(f):
    limit, on_the_goal = ep.Constraints(f), ep.Box(1, 1.001, shape=2)
    return lambda: ep.minimize(sphere, on_the_goal, DE, generations=1, constraints=limit).violation


def _in_a_study(f, other=lambda x: 1 + 0 * x.sum()):
    problems = {"f": (f, ep.Box(1, 1.001, shape=2)), "other": (other, SPACE)}
    return lambda: ep.compare(problems, {"DE": DE}, seeds=2, max_evals=10, progress=False).fun[0]


def _with_options(f):
    space, g = (
        {"x": ep.Box(1, 1.001, 2), "k": ep.Choice(["a", "b"], static=True)},
        lambda p: f(p["x"]),
    )
    return lambda: ep.minimize(g, space, DE, generations=1).fun


@pytest.mark.slow
@pytest.mark.parametrize("use", [_best_setting, _as_a_constraint, _in_a_study, _with_options])
def test_so_it_may_for_any_use(use):
    f, change = _with_a_closure(None)
    value_at_one = use(f)
    np.testing.assert_allclose(value_at_one(), 0, atol=0.1)
    change()
    np.testing.assert_allclose(value_at_one(), 18, atol=0.1)


def test_what_it_does_not_read_or_changes_itself_compiles_nothing():
    fit, traces = _Fit(), []
    f = lambda x: traces.append(len(traces)) or fit.loss(x)
    ep.minimize(f, SPACE, DE, generations=2)
    fit.log.append("a run")
    with counting_compiles() as compiles:
        ep.minimize(f, SPACE, DE, generations=2)
    assert not compiles


def test_a_new_model_with_the_same_callables_does_not_compile():
    f = lambda x, model: model(x).sum()
    models = [eqx.nn.MLP(2, 1, 2, 1, jax.nn.relu, key=jax.random.key(seed)) for seed in (0, 1)]
    ep.minimize(f, SPACE, DE, args=(models[0],), generations=2)
    with counting_compiles() as compiles:
        ep.minimize(f, SPACE, DE, args=(models[1],), generations=2)
    assert not compiles


def test_unlike_data_has_unlike_digests():
    ones = np.ones(4)
    frame = pd.DataFrame({"a": ones})
    things = [
        ones,
        ones.reshape(2, 2),
        np.float32(ones),
        [1.0] * 4,
        {"a": ones},
        {"b": ones},
        {1, 2},
    ]
    things += [frame, frame.rename(columns={"a": "b"}), frame.set_index(ones), frame.a, {1, 3}]
    things += [scipy.sparse.eye(3).tocsr(), 2 * scipy.sparse.eye(3).tocsr(), np.array(["a"]), "a"]
    things += [np.ma.array(ones, mask=[1, 0, 0, 0]), np.ma.array(ones, mask=[0, 1, 0, 0])]
    assert len({digest(thing) for thing in things}) == len(things)
    assert digest(np.float32(ones)) == digest(jnp.ones(4))


def test_a_handle_that_shows_nothing_is_told_from_another():
    first, second = {"rows": (row for row in range(3))}, {"rows": (row for row in range(4))}
    assert digest(first, with_code=True) == digest(dict(first), with_code=True)
    assert digest(first, with_code=True) != digest(second, with_code=True)


@pytest.mark.slow
def test_a_digest_is_the_same_in_another_process():
    thing = (
        "[{'a', 'b', 'c'}, types.SimpleNamespace(f=lambda: 0, t=pd.DataFrame({'s': ['u', 'v']}))]"
    )
    source = "import types, pandas as pd; from evojax_pop.support.digests import digest\n"
    assert output_of(start_python(f"{source}print(digest({thing}))")).strip() == digest(eval(thing))


USES = {
    "objective": lambda f: ep.minimize(f, SPACE, DE, generations=2),
    "watched": lambda f: ep.minimize(f, SPACE, DE, generations=2, callback=lambda state: None),
    "constraint": lambda f: ep.minimize(
        sphere, SPACE, DE, generations=2, constraints=ep.Constraints(f)
    ),
    "step": lambda f: DE.step(DE.init(0, SPACE, constraints=ep.Constraints(f)), f),
    "host": lambda f: ep.minimize(ep.on_host(f), SPACE, DE, generations=2),
    "rule": lambda f: ep.minimize(sphere, SPACE, DE, generations=2, stop=lambda s: f(s.best_x) < 0),
    "sweep": lambda f: ep.sweep(f, SPACE, DE, seeds=2, generations=2),
}


@pytest.mark.parametrize("use", USES)
def test_a_closure_and_its_data_are_freed(use):
    def used():
        data = jnp.ones((50, 2))
        USES[use](lambda x: jnp.sum((x - data) ** 2))
        return weakref.ref(data)

    gc.freeze()  # or each collection would go through all that earlier tests have left
    reference = used()
    for _ in range(3):  # the program dies in the callback of the function's death
        gc.collect()
    assert reference() is None
