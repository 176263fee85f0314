"""The default with constraints. It is slow to compile, so cases share programs through `args`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import evojax_pop as ep
from bench.quality import cec2006
from bench.quality.constrained import covariance, portfolio_gaps
from tests.helpers import sphere


def test_every_seed_finds_the_portfolio_in_float32():
    assert portfolio_gaps(covariance(30, 0), range(5), as_simplex=True).max() < 0.1


def test_a_problem_of_cec_2006_with_five_curved_equalities_takes_few_differences(x64):
    results = cec2006.runs(21, range(9), differences=True, max_evals=20_000)
    assert sum(bool(result.success) for result in results) >= 8
    assert np.median([result.nfev for result in results]) < 2000


def can(x, roughness):
    area = 2 * jnp.pi * x[0] * (x[0] + x[1])
    return jnp.where(roughness > 0, jnp.ceil(area / 500) * 500, area)


def volume(x, factor, least_radius, nan_below):
    return jnp.where(x[1] < nan_below, jnp.nan, factor * (jnp.pi * x[0] ** 2 * x[1] - 1e6))


def radius(x, factor, least_radius, nan_below):
    return least_radius - x[0]


def cans(tolerance=1.0, factor=1.0, least_radius=1.0, nan_below=0.0, roughness=0.0):
    """The least area of a can of 1e6 is 55,358.1, at a radius of 54.2."""
    limits = ep.Constraints(radius, volume, tolerance * factor, (factor, least_radius, nan_below))
    options = {"args": (roughness,), "constraints": limits, "max_evals": 20_000}
    return [ep.minimize(can, ep.Box(1, 500, shape=2), key=key, **options) for key in range(9)]


@pytest.mark.parametrize(
    ("case", "best"),
    [
        ({}, 55_358.1),
        ({"factor": 1e6}, 55_358.1),
        ({"factor": 1e-6}, 55_358.1),
        ({"tolerance": 1e-4}, 55_358.1),  # a thousandth of the rounding error
        ({"least_radius": 80.0}, 65_212.4),
        ({"nan_below": 100.0}, 55_358.1),
        ({"roughness": 1.0}, 55_500),
    ],
    ids=str,
)
def test_an_equality_in_large_units(case, best):
    results = cans(**case)
    assert sum(bool(r.success) and r.fun == pytest.approx(best, rel=1e-4) for r in results) >= 8


def test_contradictions_and_nan_everywhere_fail_and_say_so():
    for result in cans(least_radius=600.0):
        assert result.status == ep.Status.INFEASIBLE and result.inequality >= 100
    assert all(result.status == ep.Status.INFEASIBLE for result in cans(nan_below=600.0))


def test_a_pressure_vessel_with_integer_thicknesses_under_vmap():
    space = {"plates": ep.Integer(1, 99, shape=2), "size": ep.Box(10, 200, shape=2)}

    def cost(p):
        (shell, head), (r, length) = p["plates"] / 16, p["size"]
        material = 0.6224 * shell * r * length + 1.7781 * head * r**2
        return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * r

    def limits(p):
        r, length = p["size"]
        room = jnp.pi * r**2 * (length + 4 / 3 * r)
        return {
            "walls": jnp.array([0.0193, 0.00954]) * r - p["plates"] / 16,
            "room": 1_296_000 - room,
        }

    options = {"constraints": ep.Constraints(limits), "max_evals": 20_000}
    result = jax.vmap(lambda key: ep.minimize(cost, space, key=key, **options))(jnp.arange(5))
    assert np.median(result.fun) == pytest.approx(6059.714, rel=1e-5)  # Yang et al. (2013)
    assert result.inequality["walls"].shape == (5, 2) and result.success.all()


def test_thousands_of_constraints_by_ask_and_tell_and_from_a_file(tmp_path):
    """The cubic that is closest to exp at 1,500 places, with the largest error as a variable."""
    places = np.linspace(0, 2, 1500)
    powers, ones = np.vander(places, 4), np.ones((1500, 1))
    rows, most = (
        np.block([[powers, -ones], [-powers, -ones]]),
        np.r_[np.exp(places), -np.exp(places)],
    )
    best = optimize.linprog(np.eye(5)[4], rows, most, bounds=(-5, 5)).fun
    algorithm = ep.default_algorithm(space := ep.Box(-5, 5, shape=5), 5000)
    first = state = algorithm.init(0, space, constraints=ep.Constraints(inequality=True))
    for step in range(300):
        xs = np.asarray(algorithm.ask(state))
        state = algorithm.tell(state, xs[:, 4], inequality=xs @ rows.T - most)
        if step == 2:
            ep.save(tmp_path / "state", state)
            state = ep.load(tmp_path / "state", like=first)
    assert state.best_violation == 0 and state.best_fun == pytest.approx(best, rel=0.01)


def test_derivatives_are_used_where_there_are_any_and_cause_no_extra_effects():
    space, limit, seen = ep.Box(-5, 5, shape=40), ep.Constraints(lambda x: 40 - x.sum()), []

    def noted(x):
        jax.debug.callback(seen.append, x[0])
        return sphere(x)

    options = {"constraints": limit, "target": 40.001, "max_evals": 3000}
    exact, by_differences = (ep.minimize(f, space, **options) for f in (sphere, noted))
    assert exact.success and by_differences.success and 5 * exact.nfev < by_differences.nfev
    assert len(seen) == by_differences.nfev
