"""LowRankES on models, whose members are not stored. The contract suite covers the stored form."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import rankdata

import evojax_pop as ep
from tests.helpers import assert_identical, counting_compiles

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(8, 16, 6)).astype("f")
BEST = {"b": np.float32([1, 0, -1]), "w": RANDOM.normal(size=(6, 3)).astype("f")}
START = jax.tree.map(np.zeros_like, BEST)
SPACE, ALGORITHM = ep.Unbounded(START), ep.LowRankES(24)


def loss(model, rows=ROWS[0]):
    return jnp.mean((rows @ model["w"] + model["b"] - rows @ BEST["w"] - BEST["b"]) ** 2)


def flat(tree, *lead):
    return np.concatenate(
        [np.reshape(a, (*lead, -1)) for a in jax.tree.leaves(tree)], -1, dtype=float
    )


@jax.jit
def stepped(state, count=1, offset=0.0):
    f = lambda model: loss(model) + offset
    return jax.lax.fori_loop(0, count, lambda _, own: ALGORITHM.step(own, f), state)


@pytest.mark.parametrize("rank", [2, None])
def test_steps_are_those_of_the_equations_in_float64(rank):
    scale, sigma, rate = {"b": 2.0, "w": 0.5}, 0.1, 0.05
    algorithm = ep.LowRankES(9, rank, sigma=sigma, optimizer=optax.sgd(rate))
    state, mean = algorithm.init(0, ep.Unbounded(START, scale)), flat(START)
    for step in range(4):
        if step == 2:
            state = algorithm.inject(state, jax.tree.map(lambda a: a + 0.01, algorithm.mean(state)))
        points = algorithm.ask(state)
        values = np.round(jax.vmap(loss)(points), 1)  # with ties
        weights = ((rankdata(values) - 1) / 8 - 0.5) / 9
        mean -= rate * weights @ (flat(points, 9) - mean) / sigma**2
        state = algorithm.tell(state, values)
        np.testing.assert_allclose(flat(algorithm.mean(state)), mean, atol=2e-5)


@pytest.mark.parametrize("rank", [1, 3, None])
def test_the_noise_is_mirrored_white_and_of_that_rank(rank):
    model = {"cube": np.zeros((2, 3, 2)), "v": np.zeros(2), "w": np.zeros((4, 5))}
    algorithm = ep.LowRankES(40_002, rank, sigma=0.5)
    points = jax.tree.map(
        lambda a: 2 * np.asarray(a[2:]), algorithm.ask(algorithm.init(0, ep.Unbounded(model)))
    )
    noise = flat(points, 40_000)
    np.testing.assert_array_equal(noise[::2], -noise[1::2])
    np.testing.assert_allclose(noise.T @ noise / len(noise), np.eye(34), atol=0.12)
    assert np.median(np.linalg.matrix_rank(points["w"][:99], 1e-4)) == (rank or 4)


def test_it_learns_with_no_settings_and_reports_a_real_point():
    for key in range(5):
        result = ep.minimize(loss, SPACE, ALGORITHM, key=key, generations=400)
        assert result.fun < 1e-4 and result.nfev == 400 * 24
        assert result.history.best[0] <= loss(START) and result.fun == result.history.best.min()
        assert result.fun == pytest.approx(float(loss(result.x)), rel=0.01, abs=1e-9)


def test_the_units_of_a_leaf_do_not_matter():
    def found(unit):
        space = ep.Unbounded({"b": START["b"], "w": unit * BEST["w"][::-1]})
        f = lambda model, unit: loss({"b": model["b"], "w": model["w"] / unit})
        return ep.minimize(f, space, ALGORITHM, args=(unit,), generations=30).fun

    assert found(1024.0) == pytest.approx(float(found(1.0)), rel=1e-3)


def test_ask_and_tell_equal_step():
    state = first = ALGORITHM.init(0, SPACE)
    for _ in range(3):
        state = ALGORITHM.tell(state, jax.vmap(loss)(ALGORITHM.ask(state)))
    by_step = stepped(first, 3)
    chex.assert_trees_all_close(ALGORITHM.ask(state), ALGORITHM.ask(by_step), atol=1e-5)
    chex.assert_trees_all_close(state.best_x, by_step.best_x, atol=1e-5)
    np.testing.assert_allclose(ALGORITHM.spread(first)["b"], 0.05 * 0.1, rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_it_recovers_from_steps_without_a_value(bad):
    lost = stepped(ALGORITHM.init(0, SPACE), 5, bad)
    assert not flat(ALGORITHM.mean(lost)).any()
    assert stepped(lost, 400).best_fun < 1e-3


def test_a_trained_model_is_not_made_worse():
    near = jax.tree.map(lambda leaf: leaf + 1e-4, BEST)
    state = stepped(ALGORITHM.init(0, ep.Unbounded(near)), 100)
    assert loss(ALGORITHM.mean(state)) < loss(near)


def test_given_points_are_evaluated_and_their_room_is_saved(tmp_path):
    near = jax.tree.map(lambda leaf: leaf + 0.5, BEST)
    state = stepped(ALGORITHM.init(0, SPACE, [START, START, near]))
    chex.assert_trees_all_equal(state.best_x, near)
    state = ALGORITHM.inject(state, [START, BEST])
    chex.assert_trees_all_equal(jax.tree.map(lambda a: a[-1], ALGORITHM.ask(state)), BEST)
    ep.save(tmp_path / "state", state)
    assert_identical(ep.load(tmp_path / "state", ALGORITHM.init(0, SPACE)), state)
    chex.assert_trees_all_equal(stepped(state, 3).best_x, BEST)


def test_data_keys_aux_frozen_weights_and_a_retest():
    space = {"model": ep.Unbounded({"b": BEST["b"], "w": START["w"]}, {"b": 0, "w": 1}), "n": 3}

    @ep.stochastic
    def f(point, key, rows):
        return loss(point["model"], rows) + 0.01 * jax.random.normal(key), point["model"]["b"]

    options = {"data": ROWS, "has_aux": True, "retest": 40, "max_evals": 6000}
    result = ep.minimize(f, space, ALGORITHM, **options)
    assert loss(result.x["model"]) < 0.05 and abs(result.fun) < 0.05 and result.nfev <= 6000
    chex.assert_trees_all_equal(result.aux, result.x["model"]["b"], BEST["b"])


def test_with_data_the_value_is_that_of_the_answer_and_not_of_the_members():
    f, wide = (
        lambda model, rows: -1 - loss(model, rows),
        ep.LowRankES(24, sigma=0.3, learning_rate=0.02),
    )
    result = ep.maximize(f, SPACE, wide, data=ROWS, generations=300)
    assert result.fun == pytest.approx(float(f(result.x, ROWS.reshape(-1, 6))), abs=0.05)
    assert result.history.mean[-30:].mean() < result.fun - 0.3


def test_eager_steps_compile_nothing_new_and_a_host_run_keeps_float64():
    state = ALGORITHM.step(ALGORITHM.step(ALGORITHM.init(0, SPACE), loss), loss)
    with counting_compiles() as compiles:
        state = ALGORITHM.step(state, loss)
    assert not compiles and state.best_fun == pytest.approx(float(loss(state.best_x)), rel=1e-5)
    f = lambda model: np.sum((model["w"] - 0.1) ** 2) + model["b"] ** 2
    space = ep.Unbounded({"w": np.zeros((3, 2)), "b": 1.0})
    result = ep.minimize(ep.on_host(f), space, ALGORITHM, generations=60)
    assert result.fun == pytest.approx(f(result.x), rel=1e-9) and f(result.mean) < 0.1
    assert ALGORITHM.ask(result.state)["w"].dtype == np.float64


def test_an_optimizer_sees_the_model_and_pinned_weights_stay():
    rules = {"b": optax.set_to_zero(), "w": optax.adam(optax.linear_schedule(0.1, 0.001, 200))}
    algorithm = ep.LowRankES(24, optimizer=optax.partition(rules, {"b": "b", "w": "w"}))
    is_free = np.arange(18).reshape(6, 3) % 4 > 0
    first = {"b": BEST["b"], "w": np.where(is_free, 0, BEST["w"])}
    space = ep.Unbounded(first, {"b": 1, "w": np.float32(is_free)})
    found = ep.minimize(loss, space, algorithm, generations=200).mean
    assert loss(found) < 0.01
    chex.assert_trees_all_equal(
        (found["b"], found["w"][~is_free]), (BEST["b"], BEST["w"][~is_free])
    )


def test_other_kinds_of_objective_and_a_mesh_see_the_same_members():
    options = {"generations": 3, "record": "values", "stop": ep.stop.Collapsed()}
    expected = ep.minimize(loss, SPACE, ALGORITHM, **options).history.values
    in_float32 = ep.Unbounded(jax.tree.map(jnp.asarray, START))
    for f, more in [
        (ep.chunked(ep.batched(jax.vmap(loss)), 5), {}),
        (ep.on_host(lambda model: float(loss(model))), {}),
        (loss, {"mesh": jax.make_mesh((8,), ("devices",))}),
    ]:
        found = ep.minimize(f, in_float32, ALGORITHM, **options, **more)
        np.testing.assert_allclose(found.history.values, expected, rtol=1e-4)


def test_lanes_of_a_vmap_meet_a_constraint_under_all_of_jaxs_checks():
    limit = ep.Constraints(inequality=lambda model: model["b"][0] - 0.5)
    f = lambda model: jnp.sum((model["w"] - BEST["w"]) ** 2) + (model["b"][0] - 1) ** 2
    run = lambda key: ep.minimize(f, SPACE, ALGORITHM, key=key, constraints=limit, generations=500)
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        result = jax.jit(jax.vmap(run))(jnp.arange(3))
    assert result.success.all() and np.median(result.fun) < 0.27


WIDE = [jnp.asarray(RANDOM.normal(size=shape) / 15, float) for shape in [(6, 300), (300, 300)]]
through = lambda model, rows: jnp.mean((jnp.tanh(rows @ model[0]) @ model[1] - 1) ** 2)


@pytest.mark.filterwarnings("ignore:LowRankES cannot carry")
@pytest.mark.parametrize(
    ("f", "rank", "copies"),
    [(through, 1, 8), (through, None, 64), (lambda m, r: through([m[0], jnp.sin(m[1])], r), 1, 64)],
)
def test_no_array_in_a_whole_run_holds_all_members(f, rank, copies):
    space, algorithm = ep.Unbounded(WIDE), ep.LowRankES(512, rank)
    options = {"data": ROWS[:, :1], "generations": 9, "target": 0.1, "stop": ep.stop.FlatValues()}
    run = lambda key: ep.minimize(f, space, algorithm, key=key, **options)
    shapes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(run).lower(0).as_text())
    largest = max(np.prod(list(map(int, shape[:-1].split("x")))) for shape in set(shapes))
    assert space.size <= largest <= copies * space.size


@pytest.mark.parametrize("kind", ["arrays", "loader", "jit", "keys"])
def test_the_retest_of_a_very_large_model_measures_its_center_and_holds_no_copy(kind):
    space, rows = ep.Unbounded(jnp.zeros((1100, 1000)), 0.01), np.ones((8, 1, 1100), np.float32)
    exact = lambda w: jnp.mean((rows[0] @ w - 1) ** 2)
    f = lambda w, batch: (jnp.mean((batch @ w - 1) ** 2), w[0, 0])
    options = {"data": list(rows) if kind == "loader" else rows}
    if kind == "keys":
        f = ep.stochastic(lambda w, key: (exact(w) + 0.01 * jax.random.normal(key), w[0, 0]))
        options = {}
    run = lambda: ep.minimize(f, space, ALGORITHM, generations=20, has_aux=True, **options)
    result = jax.jit(run)() if kind == "jit" else run()
    assert result.answer.genome is None and result.nfev > result.state.nfev
    assert abs(result.fun - exact(result.x)) < 1e-5 + 6 * result.stderr
    assert result.aux == result.x[0, 0] != 0


def test_the_default_trains_a_large_model_from_a_loader_and_resumes(tmp_path):
    space, path = ep.Unbounded(WIDE), tmp_path / "run"
    run = lambda **own: ep.minimize(through, space, data=list(ROWS), max_evals=6400, **own)
    whole = run()
    run(checkpoint=path, generations=70)
    resumed = run(checkpoint=path)
    assert_identical(resumed.x, whole.x)
    assert whole.state.algorithm_name == "LowRankES" and path.stat().st_size < 16 * space.size
    assert through(whole.x, ROWS[0]) < 0.97 * through(WIDE, ROWS[0])


def test_mistakes_and_members_that_must_be_stored():
    with pytest.raises(ValueError, match="rank must be at least 1"):
        ep.LowRankES(8, rank=0)
    with pytest.warns(UserWarning, match="stores all 256 members"):
        jax.eval_shape(lambda: ep.LowRankES(256).init(0, ep.Box(0, 1, shape=(300, 300))))
