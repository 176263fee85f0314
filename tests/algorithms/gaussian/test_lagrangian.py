import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from bench.quality.constrained import covariance, portfolio_gaps
from evojax_pop.algorithms.gaussian.lagrangian import _State
from tests.helpers import over_seeds, sphere


@pytest.mark.parametrize("algorithm", [ep.CMAES(), ep.SNES()])
def test_the_multipliers_become_those_of_the_optimum(x64, algorithm):
    """At the optimum (1, 2, 0, ...), the gradient 2 x is balanced by 2 and -4 / 1000."""
    limits = ep.Constraints(lambda x: [1 - x[0], x[2] - 3], lambda x: 1000 * (x[1] - 2), 1e-3)
    space = ep.Box(-5, 5, shape=12)
    run = lambda key: ep.minimize(
        sphere, space, algorithm, key=key, constraints=limits, generations=900, target=5.00001
    )
    result = over_seeds(run, 9)
    ledger = _State(*np.swapaxes(result.state.search.lagrangian_state, 0, 1))
    multipliers = np.median(ledger.multiplier * ledger.value_unit / ledger.unit, axis=0)
    np.testing.assert_allclose(multipliers, [2, 0, -4e-3], rtol=0.15, atol=2e-4)
    assert result.success.mean() > 0.5


def test_cmaes_finds_a_portfolio_whose_weights_mostly_lie_on_their_bounds(full_xla):
    assert np.median(portfolio_gaps(covariance(30, 0), range(7), ep.CMAES())) < 0.1


def test_a_lone_feasible_point_is_not_taken_for_level_values(full_xla):
    assert np.median(portfolio_gaps(covariance(50, 150), range(5), ep.CMAES())) < 1


def test_the_penalty_catches_up_where_the_objective_pulls_to_a_flat_corner(x64):
    limits, space = ep.Constraints(lambda x: 1e5 - x.prod()), ep.Box(1, 500, shape=5)
    run = lambda key: ep.minimize(
        jnp.sum, space, ep.CMAES(), key=key, constraints=limits, max_evals=8000
    )
    result = over_seeds(run, 15)
    assert np.mean(result.success & (result.fun < 50.01)) > 0.5
