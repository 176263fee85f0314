import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import evojax_pop as ep
from tests.helpers import assert_identical, over_seeds

N = 8
BOX = ep.Box(-4, 4, shape=N)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
INSIDE = np.array([3.8, -3.8, 3.8, 1, -2, 0.5, 2.5, -1])
slow = pytest.mark.slow


def stretch(condition):
    return np.sqrt(condition ** (np.arange(N) / (N - 1)))[:, None] * TURN


def valley(x, matrix, center, offset):
    return jnp.sum((matrix @ (x - center)) ** 2) + offset


def solved(algorithm, key=0, matrix=TURN, center=INSIDE, offset=7.0, max_evals=60_000, **options):
    options |= {"key": key, "args": (matrix, center, offset), "max_evals": max_evals}
    return ep.minimize(valley, BOX, algorithm, **options)


@pytest.mark.parametrize(
    "algorithm",
    [
        ep.CMAES(),
        *(pytest.param(kind(), marks=slow) for kind in (ep.SepCMAES, ep.SNES)),
        pytest.param(ep.Islands(ep.CMAES(), n_islands=2), marks=slow),
        pytest.param(ep.Memetic(ep.CMAES(), steps=1), marks=slow),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_a_run_succeeds_soon_after_rounding_hides_the_minimum(algorithm):
    for key, offset in enumerate([7.0, -1e4, 1e-2, 7.0]):
        result = solved(algorithm, key, offset=offset)
        assert result.success and result.status == ep.Status.FLAT_VALUES and result.nfev < 11_000
        assert result.fun == pytest.approx(offset, rel=1e-6)
        np.testing.assert_allclose(result.mean, INSIDE, atol=0.1)


def test_a_singular_minimum_and_one_on_a_face_are_minima():
    outside = np.where(np.arange(N) < 2, 4.5, INSIDE)
    least = 2 * lsq_linear(stretch(1e6), stretch(1e6) @ outside, (-4, 4), method="bvls").cost
    singular = TURN * (np.arange(N) < 3)[:, None]
    for key in range(4):
        result = solved(ep.CMAES(), key, stretch(1e6), outside, 0.0)
        assert result.status == ep.Status.FLAT_VALUES
        assert result.fun == pytest.approx(least, rel=1e-4)
        for offset in (0.0, 1.0):
            result = solved(ep.CMAES(), key, singular, offset=offset)
            assert result.success and result.fun - offset < 1e-6 and result.nfev < 20_000


@pytest.mark.numerical
@slow
def test_no_stall_at_a_face_passes_for_a_minimum(full_xla):
    """About one first search in thirty stalls."""
    result = over_seeds(lambda key: solved(ep.CMAES(), key, stretch(1e8), offset=0.0), 256)
    assert result.success.mean() > 0.95 and result.fun[result.success].max() < 1e-4


@slow
@pytest.mark.parametrize(
    ("sign", "constraints", "least"),
    [
        (1, ep.Constraints(lambda x: x[:4]), 11),
        (1, ep.Constraints(equality=lambda x: x.sum() - 4), 9),
        (-1, None, -7),
    ],
)
def test_constraints_and_maximizing(sign, constraints, least):
    solve = ep.minimize if sign == 1 else ep.maximize
    f = lambda x: sign * (jnp.sum((x - 1) ** 2) + 7)
    for key in range(4):
        result = solve(f, BOX, ep.CMAES(), key=key, max_evals=60_000, constraints=constraints)
        assert result.success and result.nfev < 11_000
        assert result.fun == pytest.approx(least, abs=2e-4)


@slow
def test_a_host_function_settles_too():
    f = ep.on_host(lambda x: np.sum((x - 1) ** 2) + 7)
    result = ep.minimize(f, ep.Box(-4, 4, shape=3), ep.CMAES(), max_evals=60_000)
    assert result.status == ep.Status.FLAT_VALUES and result.nfev < 4000


def test_a_plateau_is_no_minimum():
    assert solved(ep.CMAES(), matrix=0 * TURN, max_evals=3000).status == ep.Status.MAX_EVALS


def test_a_run_that_is_cut_in_its_second_search_keeps_its_answer_and_resumes(tmp_path):
    whole, path = solved(ep.CMAES()), tmp_path / "run"
    above = whole.history.mean - 7
    (second,) = np.flatnonzero((above[:-1] < 1e-5) & (above[1:] > 1e-4))
    cut = solved(ep.CMAES(), max_evals=10 * (second + 2), checkpoint=path)
    assert cut.status == ep.Status.MAX_EVALS
    np.testing.assert_allclose(cut.mean, INSIDE, atol=5e-3)
    assert_identical(solved(ep.CMAES(), checkpoint=path).state, whole.state)
