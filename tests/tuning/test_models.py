"""The kinds of model that people tune."""

import collections
import threading

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import evojax_pop as ep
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
    further = train(result.model, None, None, INPUTS)[1]
    np.testing.assert_allclose(further, loss(step(weights, rate)), rtol=1e-3)


@pytest.mark.parametrize("method", [ep.Halving(), ep.PBT(6)], ids=repr)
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
    run(checkpoint=tmp_path / "run", callback=lambda so_far: so_far.nfev > 15)
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run").curves, result.curves)


@pytest.mark.parametrize("method", [ep.Halving(), ep.PBT(6)], ids=repr)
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
