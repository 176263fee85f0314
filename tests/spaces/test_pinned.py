"""A given model is tried first, and its frozen weights cost nothing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.helpers import ALGORITHMS, FOR_FRONTS, assert_identical, sphere

MODEL = {"a": np.ones((300, 300), np.float32), "b": np.zeros(10, np.float32)}
FROZEN, ALONE = ep.Unbounded(MODEL, {"a": 0, "b": 0.1}), ep.Unbounded({"b": MODEL["b"]}, 0.1)
SOME_PINNED = {
    "box": ep.Box([0, 2, 0], [1, 2, None]),
    "whole": ep.Integer([0, 5], [9, 5]),
    "rate": ep.Box(1e-3, 1e-3, log=True),
    "only": ep.Choice(["adam"]),
    "weights": ep.Unbounded(np.arange(3.0), np.array([1, 0, 1])),
}


def loss(model):
    return sphere(model["b"] - 0.3)


@pytest.mark.parametrize("name", ["DE", "CMAES", "OpenES", "default"])
def test_the_center_of_an_unbounded_space_is_the_first_point(name):
    algorithm, center = ALGORITHMS[name], np.float32([0.1, -7, 3, 1e-3])
    first = jax.tree.map(np.asarray, algorithm.ask(algorithm.init(0, ep.Unbounded(center))))
    np.testing.assert_array_equal(first[0], center)


def test_a_start_goes_before_the_center_which_also_counts_beside_a_box():
    de, space = ep.DE(4), {"w": ep.Unbounded(np.ones(2)), "x": ep.Box(0, 1)}
    assert de.ask(de.init(0, space))["w"][0].tolist() == [1, 1]
    assert not (de.ask(de.init(0, space, {"w": [2, 2], "x": 0}))["w"] == 1).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ALGORITHMS, "NSGA2"])
def test_frozen_weights_add_nothing_to_a_search(name):
    algorithm, options = (FOR_FRONTS | ALGORITHMS)[name], {"objectives": 1 + (name == "NSGA2")}
    first = lambda space: jax.eval_shape(lambda: algorithm.init(0, space, **options).search)
    chex.assert_trees_all_equal_shapes(first(FROZEN), first(ALONE))


def test_a_run_with_frozen_weights_is_the_run_without_them():
    frozen, alone = (ep.minimize(loss, own, ep.SNES(), max_evals=3000) for own in (FROZEN, ALONE))
    assert_identical(frozen.history.best, alone.history.best)
    assert frozen.fun < 1e-9 and frozen.x["a"].shape == (300, 300) and (frozen.x["a"] == 1).all()
    assert repr(ep.default_algorithm(FROZEN)) == repr(ep.default_algorithm(ALONE))


def mixed_loss(p):
    reals = sphere(p["box"] - 0.5) + sphere(p["weights"] - 0.5)
    return reals + sphere(p["whole"] - 3) + p["rate"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "algorithm", "evals"),
    [
        (ep.on_host(lambda p: float(mixed_loss(p)) * len(p["only"]) / 4), ep.CMAES(), 500),
        (mixed_loss, None, 80),
    ],
    ids=["host", "surrogate"],
)
def test_pinned_variables_of_every_kind_keep_their_values(fun, algorithm, evals):
    result = ep.minimize(fun, SOME_PINNED, algorithm, max_evals=evals)
    x = result.as_python()
    assert result.state.best_genome.shape == (5,) and result.fun == pytest.approx(6.501, abs=0.2)
    assert (x["box"][1], x["whole"], x["only"], x["weights"][1]) == (2, [3, 5], "adam", 1)
    assert x["rate"] == pytest.approx(1e-3, rel=1e-6)


@pytest.mark.slow
def test_programs_that_count_on_a_gene_for_each_variable_keep_working():
    space = ep.Box([0, 2, 0], [1, 2, 1])
    shifted = lambda key, genomes, space: genomes + jnp.array([0.1, 0, 0.1])
    for algorithm in ep.CMAES(sigma=np.array([0.1, 0.2, 0.3])), ep.GA(4, mutation=shifted):
        state = jax.eval_shape(lambda own=algorithm: own.step(own.init(0, space), sphere))
        assert state.best_genome.shape == (3,)
    memetic = ep.Memetic(ep.DE(4), optax.sgd(0.1), 1)
    xs = memetic.ask(state := memetic.init(0, space))
    moved = memetic.ask(memetic.tell(state, np.ones(4), gradients=2 * xs))
    np.testing.assert_allclose(moved, xs * np.array([0.8, 1, 0.8]), rtol=1e-5)


def test_a_run_with_pinned_variables_resumes_and_refuses_other_pins(tmp_path):
    run = lambda upper, steps: ep.minimize(
        sphere, ep.Box(0, upper), ep.DE(4), generations=steps, checkpoint=tmp_path / "run"
    )
    run([1, 0, 1], 2)
    assert run([1, 0, 1], 4).nit == 4
    with pytest.raises(ep.CheckpointError):
        run([0, 1, 1], 6)


@pytest.mark.slow
def test_the_derivative_reaches_frozen_weights():
    def best(a):
        space = ep.Unbounded({"a": a, "b": 0.0}, {"a": 0, "b": 1})
        x = ep.minimize(lambda m: (m["b"] - 2 * m["a"]) ** 2, space, ep.DE(), generations=60).x
        return x["a"] + x["b"]

    assert jax.grad(best)(1.0) == pytest.approx(3)
