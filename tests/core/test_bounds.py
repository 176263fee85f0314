import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.algorithms.gaussian.distribution import bend, unbend
from evojax_pop.core.bounds import repair, repair_steps

SPACE = ep.Box(0.0, 10.0, shape=5)
POINTS = jnp.array([[-2.0, 13.0, 27.0, 1e-30, 10.0]])


@pytest.mark.parametrize(
    ("method", "expected"), [("clip", [0, 10, 10]), ("reflect", [2, 7, 7]), ("midpoint", [2, 7, 7])]
)
def test_repairs_move_only_what_is_outside(method, expected):
    repaired = repair(method, 0, SPACE, POINTS, jnp.full((1, 5), 4.0))[0]
    np.testing.assert_allclose(repaired[:3], expected, atol=1e-5)
    np.testing.assert_array_equal(repaired[3:], POINTS[0, 3:])


def test_redraw_is_uniform():
    repaired = np.asarray(repair("redraw", 0, SPACE, jnp.tile(POINTS, (4000, 1)), POINTS))
    np.testing.assert_allclose(np.quantile(repaired[:, :3], [0.25, 0.75]), [2.5, 7.5], atol=0.3)
    assert np.all(repaired[:, 3:] == np.asarray(POINTS)[:, 3:])


@pytest.mark.parametrize("method", ["clip", "reflect", "midpoint", "redraw"])
def test_nothing_wild_gets_through(method):
    wild = jnp.array([[np.nan, np.inf, -np.inf, 3e38, -3e38]])
    repaired = repair(method, 0, SPACE, wild, jnp.ones((1, 5)))
    assert np.all((repaired >= 0) & (repaired <= 10))
    assert np.isfinite(repair(method, 0, ep.Unbounded(np.zeros(5)), wild, wild) ** 2).all()
    for inside in repair(method, 0, SPACE, wild, wild), bend(SPACE, wild):
        assert np.all((inside >= 0) & (inside <= 10))


def test_bending_is_smooth_onto_and_undone_by_unbending():
    space, line = ep.Box(0.0, 10.0, shape=1), jnp.linspace(-30, 40, 7001)[:, None]
    bent = np.asarray(bend(space, line))[:, 0]
    assert (bent.min(), bent.max()) == (0, 10) and np.all(np.diff(bent) >= 0)
    assert np.abs(np.diff(bent, 2)).max() < 1e-3  # a kink would give 1e-2
    inside = jnp.linspace(0, 10, 1001)[:, None]
    np.testing.assert_allclose(bend(space, unbend(space, inside)), inside, atol=1e-5)


@pytest.mark.parametrize("method", ["clip", "reflect", "midpoint", "redraw"])
@pytest.mark.parametrize(
    "kind",
    [
        ep.DE,
        pytest.param(ep.PSO, marks=pytest.mark.slow),
        pytest.param(ep.CMAES, marks=pytest.mark.slow),
    ],
)
def test_every_repair_works_in_a_run(kind, method):
    f = lambda x: jnp.sum((x - jnp.array([0, 10, 3, 4, 5.0])) ** 2)
    result = ep.minimize(f, SPACE, kind(bounds=method), generations=500, record="population")
    assert np.all((result.history.population >= 0) & (result.history.population <= 10))
    assert result.fun < (0.2 if method == "redraw" else 1e-2)  # it keeps points off the faces


def test_a_step_that_would_leave_goes_halfway_to_the_bound():
    origins, steps = jnp.full((1, 5), 4.0), jnp.array([[-9.0, -4, 1, 6, 9]])
    found = repair_steps("midpoint", 0, SPACE, origins, steps)
    np.testing.assert_array_equal(found, [[-2, -4, 1, 6, 3]])
