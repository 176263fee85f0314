"""Weights that the user has split over a mesh keep their layout, and are never gathered."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import evojax_pop as ep
from evojax_pop.run.noise import retest

WIDTH = 256
SPECS = {
    "table": jax.P("d", None),
    "up": jax.P(None, "d"),
    "down": jax.P("d", None),
    "bias": jax.P(),
}
DRAWS = np.random.default_rng(0).normal(size=(3, WIDTH, WIDTH)).astype("float32") / WIDTH**0.5
PLAIN = dict(zip(("table", "up", "down"), DRAWS, strict=True), bias=np.zeros(WIDTH, "float32"))
IDS = np.arange(12).reshape(3, 4) * 20


def loss(model, ids):
    hidden = jnp.tanh(model["table"][ids] @ model["up"]) @ model["down"] + model["bias"]
    return jnp.mean((hidden @ model["table"].T - 0.1) ** 2)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((8,), ("d",), (request.param,))


@pytest.fixture
def model(mesh):
    return {name: jax.device_put(PLAIN[name], NamedSharding(mesh, SPECS[name])) for name in SPECS}


def assert_laid_out_like(model, found):
    for name, leaf in model.items():
        assert found[name].sharding.is_equivalent_to(leaf.sharding, leaf.ndim), name


def assert_each_holds_an_eighth(tree):
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    held = sum(math.prod(leaf.sharding.shard_shape(leaf.shape)) for leaf in arrays)
    assert held < 1.05 * sum(leaf.size for leaf in arrays) / 8


def solved(model, algorithm=None, steps=4, **options):
    options = options or {"args": (IDS[0],)}
    algorithm = algorithm or ep.LowRankES(8)
    return ep.minimize(loss, ep.Unbounded(model), algorithm, generations=steps, **options)


@pytest.mark.parametrize("algorithm", [ep.LowRankES(8), ep.LowRankES(8, learning_rate=1e-3)])
def test_a_step_keeps_the_layout_and_sends_no_weights(model, algorithm):
    state = algorithm.init(0, ep.Unbounded(model))
    step = jax.jit(lambda state: algorithm.step(state, loss, IDS[0])).lower(state).compile()
    state = step(step(state))
    assert_each_holds_an_eighth(state)
    assert_laid_out_like(model, state.best_x)
    assert_laid_out_like(model, algorithm.mean(state))
    # No array of the program, let alone one that is sent, is larger than a quarter of a matrix.
    shapes = re.findall(r"f32\[([\d,]+)\]", step.as_text())
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) <= WIDTH**2 / 4


@pytest.mark.parametrize("case", ["plain", "data", "loader", "mesh", "x0"])
def test_the_result_is_that_of_one_device_in_the_users_layout(model, mesh, case):
    data = {"data": IDS, "loader": list(IDS)}.get(case)
    options = {"args": (IDS[0],)} if data is None else {"data": data}
    extra = {"mesh": {"mesh": mesh}, "x0": {"x0": model}}.get(case, {})
    found, alone = solved(model, **options, **extra), solved(PLAIN, **options)
    assert_laid_out_like(model, found.x)
    assert_laid_out_like(model, found.mean)
    assert_each_holds_an_eighth(found.state)
    chex.assert_trees_all_close(*jax.device_get((found.x, alone.x)), atol=1e-5)


@pytest.mark.parametrize("mesh", [AxisType.Auto], indirect=True)
def test_a_method_that_stores_its_members_returns_split_matrices_too(model):
    matrices = {name: model[name] for name in ("up", "down")}
    assert_laid_out_like(matrices, solved(model, ep.OpenES(4), steps=1).x)


def test_a_large_model_is_retested_in_its_layout(model, monkeypatch):
    monkeypatch.setattr(retest, "_LARGE_MODEL", 0)
    found = solved(model, ep.LowRankES(10), data=IDS)  # for which no other test has programs
    assert_laid_out_like(model, found.x)
    assert_each_holds_an_eighth(found)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_no_axis_of_a_mesh_spreads_to_weights_that_lack_it(kind):
    mesh = jax.make_mesh((4, 2), ("d", "e"), (kind,) * 2)
    specs = SPECS | {"up": jax.P("e", "d")}
    model = {name: jax.device_put(PLAIN[name], NamedSharding(mesh, specs[name])) for name in specs}
    found = solved(model, ep.LowRankES(8, learning_rate=1e-3))
    for copy in found.x, found.mean, found.state.search.memory.optimizer_state[0].nu:
        assert_laid_out_like(model, copy)


def test_the_weights_may_be_an_argument_of_jit(model):
    found = jax.jit(lambda model: solved(model).x)(model)
    assert_each_holds_an_eighth(found)
    chex.assert_trees_all_close(*jax.device_get((found, solved(PLAIN).x)), atol=1e-5)


def test_aux_and_constraints(model):
    pair, limit = lambda model: (loss(model, IDS[0]), model["bias"].sum()), lambda m: m["bias"][0]
    options = {"has_aux": True, "constraints": ep.Constraints(limit), "generations": 2}
    found = ep.minimize(pair, ep.Unbounded(model), ep.LowRankES(8), **options)
    assert_laid_out_like(model, found.x)
    assert found.aux == pytest.approx(np.sum(np.asarray(found.x["bias"])), abs=1e-5)


def test_a_checkpoint_goes_on_in_another_layout(model, tmp_path):
    options = {"args": (IDS[0],), "checkpoint": tmp_path / "run"}
    solved(PLAIN, steps=2, **options)
    found = solved(model, **options)
    assert_laid_out_like(model, found.x)
    assert_each_holds_an_eighth(ep.load(tmp_path / "run", found.state))
    chex.assert_trees_all_close(*jax.device_get((found.x, solved(PLAIN).x)), atol=1e-5)


def test_the_users_weights_outlive_a_state_that_is_donated():
    weights, algorithm = jax.device_put(PLAIN), ep.LowRankES(8)
    step = jax.jit(lambda state: algorithm.step(state, loss, IDS[0]), donate_argnums=0)
    step(algorithm.init(0, ep.Unbounded(weights)))
    chex.assert_trees_all_equal(weights, PLAIN)


def test_values_that_are_split_leave_the_type_of_a_state_alone():
    mesh, algorithm = jax.make_mesh((8,), ("d",), (AxisType.Explicit,)), ep.DE(8)
    values = jax.device_put(np.arange(8, dtype="float32"), NamedSharding(mesh, jax.P("d")))
    with jax.set_mesh(mesh):
        turn = lambda state, _: (algorithm.tell(state, values), None)
        state = jax.lax.scan(turn, algorithm.init(0, ep.Box(0, 1, shape=2)), length=2)[0]
    assert state.nfev == 16
