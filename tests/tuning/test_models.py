"""The kinds of model that people tune."""

import collections
import copy
import json
import threading

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import evojax_pop as ep
from evojax_pop.core.space import as_space
from evojax_pop.tuning.models import reading
from tests.tuning.tasks import LIMITS, SPACE, host_init, host_train

pytestmark = pytest.mark.slow
INPUTS = np.random.default_rng(0).normal(size=(32, 3)).astype("f")


def test_a_train_state_whose_optimizer_holds_the_settings_follows_them():
    network = nn.Dense(1, kernel_init=nn.initializers.zeros)

    def init(settings, key, inputs):
        weights = network.init(key, inputs)
        return TrainState.create(
            apply_fn=network.apply, params=weights, tx=optax.sgd(settings["rate"] / 2)
        )

    def train(state, settings, key, inputs):
        loss = lambda weights: jnp.mean((state.apply_fn(weights, inputs) - inputs[:, :1]) ** 2)
        state = state.apply_gradients(grads=jax.grad(loss)(state.params))
        return state, loss(state.params)

    space = {"rate": ep.Box(1e-3, 0.2, log=True)}
    result = ep.tune(init, train, space, ep.PBT(6), **LIMITS, args=(INPUTS,))
    rows, weights = np.c_[INPUTS, np.ones(32)], np.zeros(4)
    step = lambda weights, rate: weights - rate * rows.T @ (rows @ weights - rows[:, 0]) / 32
    for rate in np.asarray(result.schedule["rate"]):
        weights = step(weights, rate)
    loss = lambda weights: np.mean((rows @ weights - rows[:, 0]) ** 2)
    assert len(set(result.schedule["rate"].tolist())) > 1 and result.model.step == 10
    np.testing.assert_allclose(result.fun, loss(weights), rtol=1e-3)
    model, score = result.train_again(init, train, args=(INPUTS,))
    np.testing.assert_allclose(score, result.fun, rtol=1e-4)
    assert model.step == 10
    further = train(result.model, None, None, INPUTS)[1]
    np.testing.assert_allclose(further, loss(step(weights, rate)), rtol=1e-3)


@pytest.mark.parametrize("method", [ep.Halving(parallel=6), ep.PBT(6)], ids=repr)
def test_static_choices_set_shapes_and_go_with_their_models(method, tmp_path):
    traces, widths, calls = collections.Counter(), set(), []

    @jax.custom_batching.custom_vmap
    def noted(rate):
        return rate

    noted.def_vmap(lambda size, _, rate: (widths.add(size) or rate, True))

    def train(model, settings, key):
        name, own = settings["kind"]
        traces[name, own.get("width")] += 1
        jax.debug.callback(calls.append, model)
        assert model.shape == (own.get("width", 1),)
        model += noted(settings["rate"])
        return model, -model.sum()

    init = lambda settings, key: jnp.zeros(settings["kind"][1].get("width", 1))
    kind = ep.OneOf(plain={}, wide={"width": ep.Choice([2, 5], static=True)})
    run = lambda **own: ep.tune(
        init, train, {"rate": ep.Box(1, 2), "kind": kind}, method, rounds=6, budget=90, **own
    )
    result = run()
    jax.effects_barrier()
    assert result.x["kind"] == ("wide", {"width": 5}) and result.model.shape == (5,)
    assert all(own == result.x["kind"] for own in result.schedule["kind"])
    np.testing.assert_allclose(result.fun, -5 * result.schedule["rate"].sum(), rtol=1e-5)
    assert set(traces.values()) == {1} and widths == {2} and len(calls) == result.nfev
    np.testing.assert_allclose(result.train_again(init, train)[0], result.model, rtol=1e-6)
    run(checkpoint=tmp_path / "run", callback=lambda so_far: so_far.nfev > 15)
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run").curves, result.curves)


@pytest.mark.parametrize("method", [ep.Halving(parallel=2), ep.PBT(6)], ids=repr)
def test_an_estimator_that_learns_in_place(method):
    from sklearn.datasets import load_iris
    from sklearn.linear_model import SGDClassifier

    def init(settings, key, rows, labels):
        return SGDClassifier(learning_rate="constant", random_state=0)

    def train(model, settings, key, rows, labels):
        threads.add(threading.get_ident())
        model.set_params(**settings).partial_fit(rows, labels, classes=[0, 1, 2])
        return model, model.score(rows, labels)

    space = {"eta0": ep.Box(1e-5, 1, log=True), "loss": ep.Choice(["hinge", "log_loss"])}
    data, threads = load_iris(return_X_y=True), set()
    result = ep.tune(init, ep.on_host(train, 2), space, method, **LIMITS, args=data, maximize=True)
    assert len(threads) == 2 and result.fun == result.model.score(*data) > 0.66
    again = init(None, None, *data)
    for values in zip(*(result.schedule[name] for name in space), strict=True):
        train(again, dict(zip(space, values, strict=True)), None, *data)
    np.testing.assert_array_equal(again.coef_, result.model.coef_)


@pytest.mark.parametrize("mark", [jax.jit, ep.on_host], ids=["jax", "host"])
def test_a_setting_that_only_init_reads_goes_with_its_model(mark):
    def init(settings, key):
        optimizer = optax.inject_hyperparams(optax.sgd)(settings["descent"]["rate"])
        return 1.0, optimizer.init(1.0).hyperparams["learning_rate"]

    def train(model, settings, key):
        noise = key[0] / 2**32 if mark is ep.on_host else jax.random.uniform(key)
        weight = model[0] * (1 - model[1]) * settings["descent"].get("decay") + noise / 100
        return (weight, model[1]), weight

    space = {"descent": {"rate": ep.Box(1e-3, 0.1, log=True), "decay": ep.Box(0.9, 1)}}
    train = mark(train)
    result = ep.tune(init, train, space, ep.PBT(6), **LIMITS)
    rates, decays = (result.schedule["descent"][name] for name in ("rate", "decay"))
    np.testing.assert_allclose([*rates, result.x["descent"]["rate"]], result.model[1], rtol=1e-6)
    assert len(set(decays.tolist())) > 1
    np.testing.assert_allclose(result.train_again(init, train)[1], result.fun, rtol=1e-6)
    assert abs(result.train_again(init, train, key=7)[1] / result.fun - 1) > 1e-4


@pytest.mark.parametrize(
    "use",
    [lambda own: dict(**own), lambda own: own | {}, copy.deepcopy, json.dumps, jax.tree.leaves],
)
def test_settings_that_are_passed_on_whole_count_as_read(use):
    space, reads = as_space({"a": ep.Box(0, 1), "b": ep.Box(0, 1, shape=2)}), set()
    settings = reading.Watched.of({"a": 0.5, "b": [0.1, 0.2]}, reads)
    assert settings["a"] == 0.5 and reading.genes_at(space, reads).tolist() == [True, False, False]
    use(settings)
    assert reading.genes_at(space, reads).all()


def test_processes_give_what_one_thread_does():
    def train(model, settings, key):
        model["weights"] += settings["rate"] * np.random.default_rng(key).random()
        return model, abs(model["weights"].sum() - 1)

    init = lambda settings, key: {"weights": np.zeros(2)}
    kinds = ep.on_host(train), ep.on_host(train, 2, processes=True)
    one, two = (ep.tune(init, own, SPACE, ep.PBT(6), **LIMITS) for own in kinds)
    np.testing.assert_array_equal(one.curves, two.curves)


def test_every_call_has_a_key_of_its_own():
    keys = []
    init = lambda settings, key: keys.append(tuple(key)) or host_init(settings, key)
    train = lambda model, settings, key: keys.append(tuple(key)) or host_train(model, settings, key)
    result = ep.tune(init, ep.on_host(train, catch=FloatingPointError), SPACE, **LIMITS)
    assert len(set(keys)) == len(keys) == result.nfev + len(result.trials())
