"""Outside `jit`, the cost follows the work and not the limit; a run can be extended."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import sphere

SPACE = ep.Box(-5, 5, shape=3)


@pytest.mark.parametrize(
    "limit",
    [
        {"max_evals": 10**9},
        {"max_evals": 10**12},
        {"max_evals": np.inf},
        {"generations": 10**30},
        {"stop": ep.stop.Evaluations(10**12)},
    ],
    ids=str,
)
def test_a_far_limit_gives_the_run_of_a_near_one(limit):
    near = ep.minimize(sphere, SPACE, ep.CMAES(), target=1e-4, max_evals=1000)
    far = ep.minimize(sphere, SPACE, ep.CMAES(), target=1e-4, **limit)
    assert far.success and far.nfev == near.nfev
    np.testing.assert_allclose(far.history.best, near.history.best, rtol=1e-2)


def test_a_far_limit_suits_the_default_a_record_and_a_sweep():
    assert ep.minimize(sphere, SPACE, target=1e-4, max_evals=np.inf, record=True).nfev < 1000
    runs = ep.sweep(sphere, SPACE, ep.CMAES(), seeds=3, target=1e-4, max_evals=10**12)
    history = runs.histories[0]
    assert runs.success.all() and history.best.shape == (3, runs.nfev.max() // 7)
    np.testing.assert_array_equal([history.best[:, -1], history.nfev[:, -1]], [runs.fun, runs.nfev])


@pytest.mark.parametrize("limit", [10**9, 10**12, np.inf])
def test_inside_jit_a_far_limit_is_refused(limit):
    with pytest.raises(ValueError, match=r"inside jit.*Lower max_evals"):
        jax.jit(lambda: ep.minimize(sphere, SPACE, ep.CMAES(), target=1e-4, max_evals=limit))()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space", "first", "then"),
    [
        (sphere, SPACE, 600, 900),
        (jnp.sum, ep.Bits(60), 100, 900),
    ],
    ids=["plain", "bits"],
)
def test_the_default_goes_on_with_a_larger_budget(fun, space, first, then, tmp_path):
    run = lambda budget: ep.minimize(fun, space, max_evals=budget, checkpoint=tmp_path / "run")
    short, longer = run(first), run(then)
    assert 0.95 * then < longer.nfev <= then and longer.fun <= short.fun
    np.testing.assert_array_equal(longer.history.best[: short.nit], short.history.best)
    with pytest.warns(UserWarning, match=f"already spent {longer.nfev} evaluations"):
        assert run(first).fun == longer.fun
