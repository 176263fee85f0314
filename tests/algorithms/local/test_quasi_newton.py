"""The descent by finite differences: fast where the objective is smooth, and brief where not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import evojax_pop as ep
from evojax_pop.algorithms.local import bfgs, differences
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton
from tests.helpers import sphere

SPACE = ep.Box(-5, 5, shape=6)
VALLEY = ep.problems.ellipsoid(6, 1e4).shifted(1).rotated(2)
SHAPES = {
    "valley": VALLEY,
    "rosenbrock": ep.problems.rosenbrock(6),
    "face": lambda x: VALLEY(x - jnp.array([9.0, -9, 0, 0, 0, 0])),
    "steps": lambda x: sphere(jnp.round(x - 0.4)) + 1,
    "plateau": lambda x: 0 * x[0] + 1,
    "noise": lambda x: sphere(x) + jnp.sin(1e7 * jnp.sin(x * 977).sum()),
    "nan": lambda x: x[0] * jnp.nan,
}


def any_shape(x, index):
    return jax.lax.switch(index, [lambda x, f=f: f(x) for f in SHAPES.values()], x)


def runs(name, batch):
    space, args = ep.Box(-5, 5, shape=6), (list(SHAPES).index(name),)
    run = lambda key: ep.minimize(
        any_shape, space, QuasiNewton(batch), key=key, args=args, max_evals=1500
    )
    return [run(key) for key in range(9)]


@pytest.mark.parametrize("batch", [1, 4, 7])
def test_it_solves_smooth_problems_as_scipy_does_and_gives_way_on_others(x64, batch):
    for name in ("valley", "rosenbrock"):
        assert np.median([run.fun for run in runs(name, batch)]) < 1e-9
    face = jax.jit(jax.value_and_grad(SHAPES["face"]))
    best = optimize.minimize(face, np.zeros(6), jac=True, bounds=[(-5, 5)] * 6, tol=1e-14)
    assert np.abs(best.x).max() == 5
    assert np.median([run.fun for run in runs("face", batch)]) == pytest.approx(best.fun, rel=1e-7)
    for name, most in {"steps": 16, "plateau": 16, "nan": 7, "noise": 60}.items():
        assert np.median([run.nfev for run in runs(name, batch)]) <= most


def test_it_works_in_float32():
    assert np.median([run.fun for run in runs("valley", 7)]) < 1e-5
    assert np.median([run.fun for run in runs("rosenbrock", 7)]) < 1e-8


def test_two_moves_give_the_exact_slope_of_a_parabola_also_on_a_bound(x64):
    space, point = ep.Box(0, 1, shape=3), jnp.array([0.0, 0.5, 1.0])
    moves = differences.offsets(space.geometry[:2], point, jnp.ones(3), 1.0, jnp.ones(3))
    xs = differences.points(point, moves, jnp.arange(9))
    assert np.all((xs >= 0) & (xs <= 1)) and len(np.unique(xs, axis=0)) == 9
    values = jnp.sum(7 * (xs - 0.2) ** 2, axis=1)
    for filled, curvature in (7, 0.0), (4, 14.0):
        slopes = differences.slopes(values, filled, moves, jnp.full(3, curvature))
        np.testing.assert_allclose(slopes, 14 * (point - 0.2), atol=1e-10)


def test_the_update_meets_the_secant_equation_and_the_step_is_newtons(x64):
    rng = np.random.default_rng(0)
    root, step = rng.normal(size=(4, 4)), rng.normal(size=4)
    change = root @ root.T @ step
    hessian = bfgs.updated(jnp.diag(jnp.arange(1.0, 5)), step, change, False, True)
    np.testing.assert_allclose(hessian @ step, change)
    assert np.linalg.eigvalsh(hessian).min() > 0
    np.testing.assert_allclose(
        bfgs.step(hessian, change, -jnp.full(4, 99.0), jnp.full(4, 99.0)), -step
    )


def test_projected_steps_reach_the_least_point_of_a_quadratic_in_a_box(x64):
    rng, step = np.random.default_rng(0), jax.jit(bfgs.projected_step)
    for _ in range(20):
        root, wanted, x = rng.normal(size=(12, 8)), 4 * rng.normal(size=12), np.zeros(8)
        for _ in range(40):
            x = np.clip(x + step(root.T @ root, root.T @ (root @ x - wanted), -1 - x, 1 - x), -1, 1)
        np.testing.assert_allclose(
            x, optimize.lsq_linear(root, wanted, (-1, 1), "bvls").x, atol=1e-6
        )
