"""The bbob suite, against COCO's own code."""

import cocoex
import jax
import numpy as np
import pytest

import evojax_pop as ep

EACH = pytest.mark.parametrize("function", range(1, 25))


def assert_agrees(function, dimension, instance):
    own, rng = ep.problems.bbob(function, dimension, instance), np.random.default_rng(0)
    peer = cocoex.BareProblem("bbob", function, dimension, instance)
    assert own.minimum == pytest.approx(peer.best_value(), abs=1e-9)
    offsets = rng.normal(size=(20, dimension)) * np.geomspace(1e-7, 1, 20)[:, None]
    anywhere = rng.uniform(-1, 1, (40, dimension)) * np.repeat([5, 9], 20)[:, None]
    points = np.r_[own.optima, own.optimum + offsets, anywhere, 0 * own.optima]
    expected = np.array([peer(x) for x in points])
    assert expected[0] == pytest.approx(own.minimum, abs=1e-9)
    np.testing.assert_allclose(jax.jit(jax.vmap(own))(points), expected, rtol=1e-8)


@EACH
def test_the_values_are_those_of_coco(x64, function):
    assert_agrees(function, 10, 1)


@EACH
@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "instance"), [(2, 3), (7, 1234), (40, 80), (44, 15)])
def test_so_they_are_for_other_dimensions_and_instances(x64, function, dimension, instance):
    assert_agrees(function, dimension, instance)


@EACH
@pytest.mark.slow
def test_float32_resolves_a_thousandth_and_has_finite_slopes(function):
    problem = ep.problems.bbob(function, 5, 2)
    points = np.float32([problem.optimum, np.zeros(5), np.full(5, 6)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(problem)))(points)
    assert values.dtype == np.float32
    assert values[0] == pytest.approx(problem.minimum, abs=1e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("arguments", "name"), [((25, 10), "function"), ((1, 1), "dimension"), ((1, 2, 0), "instance")]
)
def test_what_the_suite_lacks_is_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        ep.problems.bbob(*arguments)
