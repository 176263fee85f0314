import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.core.evaluation import constraint_values
from tests.helpers import over_seeds, sphere

SPACE = ep.Box(-2, 2, shape=2)


@pytest.mark.parametrize("algorithm", [ep.DE(), ep.CMAES(), ep.PSO()])
def test_the_search_moves_along_a_curved_equality(algorithm):
    circle = ep.Constraints(equality=lambda x: sphere(x) - 1)
    run = lambda key: ep.minimize(
        jnp.sum, SPACE, algorithm, key=key, constraints=circle, generations=600
    )
    result = over_seeds(run, 32)
    assert np.median(np.abs(result.fun + np.sqrt(2))) < 2e-3
    assert np.all(np.abs(np.sum(np.square(result.x), axis=1) - 1)[result.success] <= 1.01e-4)


def test_an_impossible_constraint_fails_with_the_least_violation():
    result = ep.minimize(
        sphere,
        SPACE,
        ep.DE(),
        constraints=ep.Constraints(lambda x: 3 - x),
        generations=100,
        target=99,
    )
    assert not result.success and result.status == ep.Status.INFEASIBLE
    assert result.violation == pytest.approx(2, abs=1e-3) == result.history.violation[-1]


def test_tell_takes_the_callers_constraint_values():
    de = ep.DE(4)
    state = de.init(
        0, SPACE, constraints=ep.Constraints(inequality=True, equality=True, tolerance=0.5)
    )
    xs = de.ask(state)
    g, h = [[1, 0], [0, -1], [np.nan, 0], [-1, -1]], [0, 0.4, 0, -0.7]
    state = de.tell(state, [0, 3, 1, 2], inequality=g, equality=h)
    assert (state.best_fun, state.best_violation) == (3, 0)
    np.testing.assert_array_equal(state.best_x, xs[1])


@pytest.mark.slow
def test_host_constraints_work_outside_and_inside_jit():
    limits = ep.Constraints(
        ep.on_host(lambda x, least: [least - x[0], -5.0]),
        ep.on_host(lambda x, least: [x[1] - 1, 0.0]),
        tolerance=0.25,
        args=(0.5,),
    )
    run = lambda key: ep.minimize(
        sphere, SPACE, ep.CMAES(), key=key, constraints=limits, generations=250
    )
    for result in (run(0), jax.tree.map(lambda leaf: leaf[1], over_seeds(run, 2))):
        np.testing.assert_allclose(x := result.x, [0.5, 0.75], atol=5e-3)
        np.testing.assert_allclose(result.inequality, [0.5 - x[0], -5], atol=1e-6)
        np.testing.assert_allclose(result.equality, [x[1] - 1, 0], atol=1e-6)


def test_the_result_has_each_constraint_in_its_structure_also_after_a_checkpoint(tmp_path):
    named = lambda x: {"left": 0.5 - x[0], "both": x - 3}
    limits = ep.Constraints(named, ep.on_host(lambda x: [x[1] - 1, x[0]]), tolerance=[0.25, 9])
    options = {"constraints": limits, "generations": 150, "checkpoint": tmp_path / "run"}
    for _ in range(2):  # the second call only reads the file
        result = ep.minimize(sphere, SPACE, ep.DE(), **options)
        np.testing.assert_allclose(x := result.x, [0.5, 0.75], atol=5e-3)
        chex.assert_trees_all_close(result.inequality, named(x), atol=1e-6)
        np.testing.assert_allclose(result.equality, [x[1] - 1, x[0]], atol=1e-6)
    assert ep.minimize(sphere, SPACE, ep.DE(), generations=1).inequality is None


def test_each_equality_of_a_list_has_its_own_tolerance():
    de, limits = ep.DE(4), lambda tolerance: ep.Constraints(None, list, tolerance)
    state = de.init(0, ep.Box(0, 9, shape=4), [[1, 2, 3, 4]] * 4, constraints=limits([9, 1, 9, 1]))
    assert de.step(state, sphere).best_violation == 1 + 3
    with pytest.raises(ValueError, match="tolerance has 3 entries, but equality returns 4"):
        de.step(de.init(0, state.space, constraints=limits([1, 2, 3])), sphere)


def test_a_batched_constraint_must_have_a_row_for_each_point():
    limits = ep.Constraints(ep.batched(lambda xs: xs.T))
    with pytest.raises(ValueError, match="one row for each point"):
        ep.minimize(sphere, SPACE, ep.DE(), constraints=limits, generations=1)


@given(
    st.sampled_from(constraint_values.KINDS),
    st.integers(0, 40),
    st.integers(1, 12),
    st.integers(0, 99),
)
def test_any_number_of_values_fits_the_columns_and_keeps_feasibility(kind, total, width, seed):
    values = np.random.default_rng(seed).normal(size=(30, total)) / 2 - (kind == "inequality")
    reading = constraint_values.read(kind, values, 1.0, (30, width), float, np)
    misses = np.maximum(np.abs(values) - 1 if kind == "equality" else values, 0)
    np.testing.assert_allclose(reading.violation, misses.sum(axis=1))
    kept = np.abs(reading.columns) if kind == "equality" else reading.columns
    np.testing.assert_allclose(
        np.maximum(kept - reading.tolerance, 0).max(axis=1), misses.max(axis=1, initial=0)
    )


@pytest.mark.parametrize("algorithm", [ep.DE(), ep.CMAES()])
def test_the_scale_of_a_constraint_changes_nothing(algorithm):
    def run(factor):
        scales = np.float32([factor, 1])
        limits = ep.Constraints(None, scaled_curves, 1e-3 * scales, (scales,))
        return ep.minimize(
            jnp.sum, ep.Box(-2, 2, shape=3), algorithm, constraints=limits, generations=900
        )

    usual = run(1)
    assert usual.success and usual.fun == pytest.approx(-np.sqrt(3), abs=0.02)
    for factor in (2.0**20, 2.0**-20):  # exact in floating point
        np.testing.assert_array_equal(run(factor).x, usual.x)


def scaled_curves(x, scales):
    return scales * jnp.stack([x @ x - 1, x[0] - x[1]])
