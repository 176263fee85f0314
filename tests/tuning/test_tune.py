"""What holds for every method, with JAX functions and with plain Python."""

import functools
import json
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical, counting_compiles, on_each_device
from tests.tuning.tasks import FUNCTIONS, LIMITS, METHODS, SPACE, counted, init, replayed, train

KINDS = pytest.mark.parametrize("kind", FUNCTIONS)
EACH_METHOD = pytest.mark.parametrize(
    "method", [pytest.param("Halving", marks=pytest.mark.slow), "PBT"]
)


def tuned(method, kind="jax", **options):
    return ep.tune(*FUNCTIONS[kind], SPACE, METHODS[method], **LIMITS | options)


def assert_true_to_its_model(result, goal=1.0):
    weight, score = replayed(result.schedule, goal)
    assert result.success and result.model["count"] == LIMITS["rounds"]
    np.testing.assert_allclose(result.model["weights"], weight, rtol=1e-5)
    np.testing.assert_allclose(result.fun, score, rtol=1e-3, atol=1e-9)
    assert result.fun == result.curves[result.winner, -1] == np.nanmin(result.curves[:, -1])
    assert result.x["rate"] == result.schedule["rate"][-1]


@KINDS
@EACH_METHOD
def test_the_result_is_true_to_its_model_and_the_budget_is_kept(method, kind):
    failures = 0
    for key in range(8):
        result, calls = counted(functools.partial(tuned, method, kind, key=key))
        assert_true_to_its_model(result)
        table = result.trials()
        assert 45 <= calls == result.nfev == sum(row["rounds"] for row in table) <= 60
        assert all((row["error"] is None) == (row["rate"] <= 1.5) for row in table)
        assert method == "PBT" or all(row["rounds"] == 1 for row in table if row["error"])
        assert all(1e-3 <= row["rate"] <= 3 and abs(row["shift"]) <= 1 for row in table)
        failures += np.isnan(result.curves[:, 0]).sum()
    np.testing.assert_allclose(result.train_again(*FUNCTIONS[kind])[1], result.fun, rtol=1e-4)
    assert failures and list(result.schedule["name"]) == ["constant"] * 10
    assert json.loads(json.dumps(result.as_python()))["name"] == "constant"
    assert pickle.loads(pickle.dumps(result.replace(held=None))).as_python() == result.as_python()
    assert "Spent the evaluation budget" in repr(result)


@KINDS
@EACH_METHOD
def test_a_resumed_run_ends_as_an_unbroken_one(method, kind, tmp_path):
    whole, path = tuned(method, kind), tmp_path / "run"
    spent = 0
    for limit in (1, 25, 41):
        stop = lambda so_far, limit=limit: so_far.nfev >= limit
        part, calls = counted(
            functools.partial(tuned, method, kind, checkpoint=path, callback=stop)
        )
        spent += calls
        assert part.status == ep.Status.CALLBACK and part.nfev == spent
    for _ in range(2):
        last, calls = counted(lambda: tuned(method, kind, checkpoint=path, progress=True))
        spent += calls
        assert_identical(
            (last.curves, last.model["weights"]), (whole.curves, whole.model["weights"])
        )
        assert spent == whole.nfev and last.errors == whole.errors
    for change in {"key": 1}, {"maximize": True}, {"args": (2.0,)}, {"budget": 59}, {"rounds": 9}:
        with pytest.raises(ep.CheckpointError):
            tuned(method, kind, checkpoint=path, **change)
    with pytest.raises(ep.CheckpointError, match=r"ep\.tune"):
        ep.load(path, ep.DE().init(0, ep.Box(0, 1)))


@pytest.mark.slow
@EACH_METHOD
def test_each_lane_of_a_compiled_run_is_true_and_spends_no_more(method):
    goals = jnp.array([1.0, -2.0, 3.0])
    run = jax.jit(jax.vmap(lambda key, goal: tuned(method, key=key, args=(goal,))))
    results, calls = counted(lambda: run(jnp.arange(3), goals))
    assert calls == results.nfev.sum() <= 3 * 60
    chex.assert_shape(results.schedule["rate"], (3, 10))
    for lane, goal in enumerate(goals):
        assert_true_to_its_model(jax.tree.map(lambda a, lane=lane: a[lane], results), float(goal))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["mesh", "chunks"])
def test_sharing_out_the_trials_changes_nothing(way):
    options = {"mesh": jax.make_mesh((4,), ("devices",))} if way == "mesh" else {}
    own = train if options else ep.chunked(train, 4)
    result, calls = counted(lambda: ep.tune(init, own, SPACE, ep.PBT(6), **LIMITS, **options))
    assert calls == 60
    np.testing.assert_allclose(result.curves, tuned("PBT").curves, rtol=1e-3, atol=1e-7)


def test_another_key_compiles_nothing():
    tuned("PBT")
    with counting_compiles() as compiles:
        tuned("PBT", key=5)
    assert not compiles


@EACH_METHOD
def test_maximizing_is_minimizing_the_negative_and_x0_comes_first(method):
    def negative(*arguments):
        model, score = FUNCTIONS["host"][1](*arguments)
        return model, -score

    options = LIMITS | {"x0": [{"rate": 0.01, "shift": 0.3}, {"rate": 1.0, "shift": 0.0}]}
    own = ep.on_host(negative, catch=FloatingPointError)
    high = ep.tune(FUNCTIONS["host"][0], own, SPACE, METHODS[method], maximize=True, **options)
    np.testing.assert_array_equal(-high.curves, tuned(method, "host", **options).curves)
    np.testing.assert_allclose(high.curves[:2, 0], [-(2 * 0.99**2 + 0.09), 0], atol=1e-12)
    assert high.fun > -1e-12


@EACH_METHOD
def test_a_run_in_which_everything_fails_says_so(method):
    def broken(settings, key):
        raise FloatingPointError("no memory")

    result = ep.tune(broken, FUNCTIONS["host"][1], SPACE, METHODS[method], **LIMITS)
    assert not result.success and result.status == ep.Status.NO_FINITE_VALUE
    assert result.nfev == 0 and "no memory" in result.message and result.model is None
    with pytest.raises(FloatingPointError):
        ep.tune(broken, ep.on_host(FUNCTIONS["host"][1].fun), SPACE, METHODS[method], **LIMITS)


def test_ctrl_c_returns_what_there_is():
    def interrupt(so_far):
        if so_far.nfev > 20:
            raise KeyboardInterrupt

    result = tuned("PBT", progress=True, callback=interrupt)
    assert result.status == ep.Status.INTERRUPTED and not result.success
    assert result.model["count"] == 4 and result.nfev == 24


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"budget": 9}, ValueError, "below one whole training"),
        ({"budget": 59}, ValueError, "takes a budget of 60"),
        ({"rounds": 0}, ValueError, "rounds"),
        ({"method": ep.DE()}, TypeError, r"ep\.Halving"),
        ({"x0": {"rate": 5.0, "shift": 0.0}}, ValueError, "x0"),
        ({"x0": [{"rate": 1.0, "shift": 0.0}] * 7}, ValueError, "starts only 6"),
        ({"x0": [{"rate": 1.0, "shift": 0.0}] * 27, "method": None}, ValueError, "start only 26"),
        ({"space": {"rate": ep.Box(1, 1)}}, ValueError, "nothing to tune"),
        ({"train": lambda m, s, k: 1.0}, TypeError, r"pair \(model, score\)"),
        ({"train": lambda m, s, k: (m, m["weights"])}, TypeError, "one real score"),
        (
            {"train": lambda m, s, k: (m | {"weights": jnp.ones(3)}, 0)},
            TypeError,
            r"\(2,\) to \(3,\)",
        ),
        ({"train": lambda m, s, k: (m | {"new": 1}, 0)}, TypeError, "'new'.*from nothing"),
        ({"train": lambda m, s, k: (m, float(s["rate"]))}, TypeError, "on_host"),
        ({"train": ep.batched(train)}, TypeError, "chunked"),
        ({"init": lambda s, k: jnp.ones(s["shift"].astype(int))}, TypeError, "static=True"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    usual = {"init": init, "train": train, "space": SPACE, "method": ep.PBT(6)}
    with pytest.raises(error, match=text):
        ep.tune(**usual | LIMITS | change)


def test_what_needs_python_is_refused_under_jit():
    static = SPACE | {"width": ep.Choice([1, 2], static=True)}
    for text, run in {
        "progress": lambda: tuned("PBT", progress=True).fun,
        "on_host": lambda: tuned("PBT", "host").fun,
        "static Choice": lambda: ep.tune(init, train, static, **LIMITS).fun,
    }.items():
        with pytest.raises(ValueError, match=f"{text}.*inside jit"):
            jax.jit(run)()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_inside_shard_map_the_functions_may_close_over_each_devices_data(method):
    def best(goal):
        own = lambda model, rate, key: (model + 1, (rate - goal) ** 2 + goal)
        return ep.tune(lambda rate, key: 0.0, own, ep.Box(0, 1), METHODS[method], **LIMITS).fun

    goals = jnp.linspace(0.2, 0.8, 4)
    np.testing.assert_allclose(on_each_device(best)(goals), goals, atol=0.05)


def test_inside_shard_map_a_score_that_is_summed_over_devices_gives_one_answer():
    own = lambda model, rate, key, goal: (model, jax.lax.psum(((rate - goal) ** 2).sum(), "d"))
    best = lambda goals: (
        ep.tune(lambda *_: 0.0, own, ep.Box(0, 1), ep.PBT(8), rounds=8, budget=64, args=(goals,)).x
    )
    mesh = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,))
    summed = jax.jit(jax.shard_map(best, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P()))
    assert abs(summed(jnp.linspace(0.1, 0.5, 4)) - 0.3) < 0.15


def test_the_plots_show_the_curves_and_the_schedule():
    result = tuned("PBT")
    (winner,) = (own for own in ep.plot.curves(result).lines if own.get_label() == "winner")
    np.testing.assert_array_equal(winner.get_ydata(), result.curves[result.winner])
    rate, shift = ep.plot.schedule(result)
    np.testing.assert_array_equal(np.ravel(rate.lines[0].get_ydata()), result.schedule["rate"])
    assert (rate.get_yscale(), shift.get_ylabel()) == ("log", "shift")


@pytest.mark.slow
def test_a_poor_x0_gets_a_whole_training_and_does_not_mislead():
    results = [tuned("Halving", "host", key=k, x0={"rate": 1e-3, "shift": 1.0}) for k in range(12)]
    for result in results:
        assert (
            result.trials()[0]["rounds"] == 10
            and result.fun <= np.nanmin(result.curves[:, 1]) + 0.1
        )
    assert np.median([result.fun for result in results]) < 0.05
