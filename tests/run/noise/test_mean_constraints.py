"""A constraint that varies with the batch or the key is met in the mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds

BOX, RAMP = ep.Box(-3, 3, shape=3), np.linspace(0, 2, 20, dtype=np.float32)
OF_AUX = ep.Constraints(lambda aux: aux, of="aux")
pytestmark = pytest.mark.slow


def ramp(x, batch):
    return x @ x, batch - x[0]


def assert_at_the_mean(results, tolerance):
    """The optimum is (1, 0, 0)."""
    x = np.atleast_2d(results.x)
    assert abs(np.median(x[:, 0]) - 1) < tolerance and abs(x[:, 0] - 1).max() < 3 * tolerance
    assert np.median((x**2).sum(axis=1)) < 1 + 3 * tolerance and np.mean(results.success) > 0.6
    np.testing.assert_allclose(results.fun, (results.x**2).sum(axis=-1), rtol=1e-5)


@pytest.mark.parametrize(("algorithm", "retest"), [(None, None), (None, 0), (ep.CMAES(), None)])
def test_with_batches(algorithm, retest):
    options = {"constraints": OF_AUX, "has_aux": True, "retest": retest, "max_evals": 6000}
    results = over_seeds(
        lambda key: ep.minimize(ramp, BOX, algorithm, key=key, data=RAMP, **options), 12
    )
    assert_at_the_mean(results, 0.1)


def test_without_a_retest_a_value_that_varies_too_is_its_mean():
    f = lambda x, batch: (x @ x * batch + batch, batch - x[0])
    options = {"constraints": OF_AUX, "has_aux": True, "retest": 0, "max_evals": 6000}
    results = over_seeds(lambda key: ep.minimize(f, BOX, key=key, data=RAMP, **options), 12)
    assert abs(np.median(results.fun - 1 - (results.x**2).sum(axis=1))) < 0.5


def test_with_a_host_function_and_a_list():
    options = {"constraints": OF_AUX, "has_aux": True, "max_evals": 4000}
    result = ep.minimize(ep.on_host(ramp), BOX, data=list(RAMP), **options)
    assert_at_the_mean(result, 0.1)
    assert abs(result.inequality - (1 - result.x[0])) < 0.1


@pytest.mark.parametrize("kind", ["inequality", "equality"])
def test_with_keys(kind):
    miss = ep.stochastic(lambda x, key: 1 - x[0] + 0.5 * jax.random.normal(key))
    options = {"constraints": ep.Constraints(**{kind: miss}), "max_evals": 6000}
    assert_at_the_mean(
        over_seeds(lambda key: ep.minimize(lambda x: x @ x, BOX, key=key, **options), 12), 0.15
    )


@pytest.mark.parametrize(("of", "algorithm"), [("x", ep.CMAES(16)), ("aux", ep.CMAES(16))])
def test_with_noise_that_is_not_marked(of, algorithm):
    random = np.random.default_rng(0)
    miss = lambda x: 1 - x[0] + 0.3 * random.normal()
    f = ep.on_host(lambda x: (x @ x, miss(x)))
    rule = OF_AUX if of == "aux" else ep.Constraints(ep.on_host(miss))
    result = ep.minimize(f, BOX, algorithm, constraints=rule, has_aux=True, max_evals=4000)
    assert abs(result.x[0] - 1) < 0.3 and result.fun == pytest.approx(result.x @ result.x)


def test_one_that_cannot_be_met_is_no_success():
    f = lambda x, batch: (x @ x, batch + 3 - x[0])
    result = ep.minimize(f, BOX, data=RAMP, constraints=OF_AUX, has_aux=True, max_evals=3000)
    assert result.status == ep.Status.INFEASIBLE and result.violation > 0.5


def test_a_front_meets_one_in_the_mean():
    miss = ep.stochastic(lambda x, key: 1 - x[0] + 0.3 * jax.random.normal(key))
    f = lambda x: jnp.stack([x @ x, (x - 2) @ (x - 2)])
    front = ep.pareto(f, BOX, constraints=ep.Constraints(miss), max_evals=8000)
    assert front.success and 0.7 < front.x[:, 0].min() < 1.4 and len(front.x) > 20
