import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import sphere


def test_the_spread_of_a_distribution_is_in_the_users_units():
    space = {
        "x": ep.Box([0, -50], [1, 50]),
        "rate": ep.Box(1e-4, 1, log=True),
        "k": ep.Integer(0, 999),
    }
    cmaes = ep.CMAES(4000, sigma=0.02)
    state = cmaes.init(0, space, {"x": [0.5, 0], "rate": 0.01, "k": 500})
    spread = cmaes.spread(state)
    np.testing.assert_allclose(spread["x"], [0.02, 2], rtol=1e-4)
    for name, points in cmaes.ask(state).items():
        np.testing.assert_allclose(spread[name], points.std(axis=0), rtol=0.08)


def test_the_spread_of_a_population_also_for_stacked_states():
    de, space = ep.DE(12), ep.Box(-1e20, [1, 3e20])
    states = jax.vmap(lambda key: de.tell(de.init(key, space), jnp.arange(12.0)))(jnp.arange(3))
    points = np.asarray(de.population(states)[0], float)
    np.testing.assert_allclose(de.spread(states), points.std(axis=1), rtol=1e-4)


def test_a_far_point_moves_cmaes_no_more_than_a_sample_could():
    cmaes = ep.CMAES(sigma=1e-4)
    state = cmaes.init(0, ep.Box(-5, 5, shape=6), np.full(6, 4.0))
    following = cmaes.step(cmaes.inject(state, [np.zeros(6), np.full(6, 0.1)]), sphere)
    assert following.best_fun == 0 and np.all(cmaes.spread(following) < 3 * cmaes.spread(state))
    assert 0 < np.mean(4 - cmaes.mean(following)) < 5e-3


def test_injected_points_are_checked():
    ga = ep.GA(2)
    state = ga.init(0, ep.Permutation(3))
    assert ga.ask(ga.inject(state, [2, 0, 1]))[-1].tolist() == [2, 0, 1]
    with pytest.raises(ValueError, match="xs must hold each of"):
        ga.inject(state, [2, 2, 1])
    with pytest.raises(ValueError, match="has room for 2"):
        ga.inject(state, [[2, 0, 1]] * 3)
