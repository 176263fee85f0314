"""The indicators, beside moocore and plain NumPy."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import evojax_pop as ep
from tests.helpers import on_a_sphere, on_each_device, plain_crowding, plain_ranks

indicators = ep.indicators
# Few levels and few shapes: many ties and copies, and few programs.
tables = arrays(float, st.sampled_from([(9, 2), (9, 3), (9, 5)]), elements=st.integers(0, 3))


@given(tables)
def test_ranks_with_ties_and_copies_are_those_of_the_definition(values):
    np.testing.assert_array_equal(indicators.ranks(values), plain_ranks(values))


@pytest.mark.parametrize("shape", [(1, 2), (700, 2), (70_000, 2), (700, 3), (300, 6)])
def test_ranks_equal_moocores(shape):
    values = np.random.default_rng(0).normal(size=shape).round(2)
    expected = moocore.pareto_rank(values)
    np.testing.assert_array_equal(indicators.ranks(values), expected - expected.min())


def test_infinities_are_ranked_as_values_and_nan_comes_last():
    values = [
        [np.nan, -9],
        [np.inf, 0],
        [1, 1],
        [np.inf, np.inf],
        [-np.inf, 5],
        [0.0, 7],
        [-0.0, 7],
    ]
    assert indicators.ranks(values).tolist() == [3, 0, 0, 2, 0, 1, 1]
    assert indicators.crowding(values)[0] == 0 and not np.isnan(indicators.crowding(values)).any()
    assert indicators.hypervolume(values[:4], [2, 3]) == 2
    assert indicators.hypervolume(values, [2, 6]) == np.inf
    assert indicators.igd_plus(values[:4], [[0, 1]]) == 1


@pytest.mark.parametrize("objectives", [2, 4])
def test_crowding_is_debs_within_each_front(objectives):
    values = np.random.default_rng(1).random((150, objectives))
    np.testing.assert_allclose(indicators.crowding(values), plain_crowding(values), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:hypervolume. no point is better")
@given(tables.filter(lambda values: values.shape[1] <= 3))
def test_hypervolume_with_ties_counts_the_cells_of_a_grid(values):
    cells = np.indices((3,) * values.shape[1]).reshape(values.shape[1], -1).T
    assert indicators.hypervolume(values, 3) == (values <= cells[:, None]).all(2).any(1).sum()


@pytest.mark.parametrize(("objectives", "error"), [(2, 1e-12), (3, 1e-12), (4, 2e-3), (7, 1e-2)])
def test_hypervolume_equals_moocores_at_any_scale(objectives, error):
    scales = np.geomspace(1e-3, 1e6, objectives)
    values, reference = on_a_sphere(80, objectives) * scales, 0.95 * scales
    expected = moocore.hypervolume(values, ref=reference)
    assert indicators.hypervolume(values, reference) == pytest.approx(expected, rel=error)


def test_igd_plus_equals_moocores():
    values, known = 1.1 * on_a_sphere(30, 3), on_a_sphere(200, 3, seed=1)
    assert indicators.igd_plus(values, known) == pytest.approx(moocore.igd_plus(values, ref=known))


def test_they_work_under_jit_and_vmap_in_float32():
    def measures(values):
        volume, miss = indicators.hypervolume(values, 1.0), indicators.igd_plus(values, values / 2)
        return indicators.ranks(values), indicators.crowding(values), volume, miss

    lanes = np.random.default_rng(2).random((3, 20, 3), np.float32)
    together = jax.jit(jax.vmap(measures))(jnp.asarray(lanes))
    for found, expected in zip(together, measures(lanes[2].astype(float)), strict=True):
        np.testing.assert_allclose(found[2], expected, rtol=1e-5)


def test_no_points_and_mistakes():
    none = np.zeros((0, 2))
    assert indicators.ranks(none).shape == indicators.crowding(none).shape == (0,)
    assert indicators.hypervolume(none, 1) == 0 and indicators.igd_plus(none, [[0, 0]]) == np.inf
    with pytest.raises(ValueError, match=r"\(points, objectives\), got \(3,\)"):
        indicators.ranks([1, 2, 3])
    with pytest.raises(ValueError, match="each of the 2 objectives"):
        indicators.hypervolume([[1, 2]], [3, 3, 3])
    with pytest.raises(ValueError, match=r"reference must have the shape \(points, 2\)"):
        indicators.igd_plus([[1, 2]], [[1, 2, 3]])


def test_each_indicator_takes_the_directions():
    values, signs = np.random.default_rng(0).random((30, 2)), np.array([-1, 1])
    flags, own = {"maximize": [True, False]}, ep.indicators
    expected = moocore.hypervolume(values, ref=[0, 1], maximise=[True, False])
    assert own.hypervolume(values, [0, 1], **flags) == pytest.approx(expected)
    expected = moocore.igd_plus(values, ref=values[:5] + 0.1, maximise=[True, False])
    assert own.igd_plus(values, values[:5] + 0.1, **flags) == pytest.approx(expected)
    for indicator in (own.ranks, own.crowding):
        np.testing.assert_array_equal(indicator(values, **flags), indicator(values * signs))
    with pytest.warns(UserWarning, match=r"no point is better.*maximize="):
        assert own.hypervolume(values, [0, 1]) == 0
    with pytest.raises(ValueError, match="3 flags"):
        own.ranks(values, maximize=[True] * 3)


@pytest.mark.parametrize("objectives", [2, 3])
def test_each_device_may_rank_its_own_points(objectives):
    values = np.random.default_rng(0).random((4, 30, objectives), np.float32)
    ranks, crowding = on_each_device(lambda v: (indicators.ranks(v), indicators.crowding(v)))(
        values
    )
    np.testing.assert_array_equal(ranks, list(map(plain_ranks, values)))
    np.testing.assert_allclose(crowding, list(map(indicators.crowding, values)), rtol=1e-6)
