import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import evojax_pop as ep


@given(st.lists(st.sampled_from([0, 1e-45, 1e-38, 1e-20, 1e-7, 0.3, 1]), min_size=4, max_size=4))
def test_every_genome_gives_weights(genome):
    weights = np.asarray(ep.Simplex(4).decode(jnp.float32(genome)))
    assert np.all((weights >= 0) & (weights <= 1)) and weights.sum() == pytest.approx(1, abs=3e-7)


def test_random_points_are_uniform():
    weights = np.asarray(ep.Simplex(5).sample(0, 20_000))
    for column in weights.T:
        assert stats.kstest(column, stats.beta(1, 4).cdf).pvalue > 1e-7


def test_starting_points_are_checked_and_kept():
    de, space = ep.DE(4), ep.Simplex(3)
    np.testing.assert_array_equal(de.ask(de.init(0, space, [0.25, 0, 0.75]))[0], [0.25, 0, 0.75])
    with pytest.raises(ValueError, match="must sum to 1"):
        de.init(0, space, [0.5, 0.2, 0.2])
    with pytest.raises(ValueError, match="inside the space"):
        de.init(0, space, [1.5, -0.5, 0])


def test_a_single_weight_is_one():
    assert ep.minimize(jnp.sum, ep.Simplex(1), ep.CMAES(), generations=3).x.tolist() == [1]


@pytest.mark.slow
def test_the_surrogate_tries_a_corner_only_once():
    result = ep.minimize(lambda w: w @ jnp.arange(3.0), ep.Simplex(3), ep.Surrogate(), max_evals=60)
    assert result.fun == 0 and len({tuple(trial["x"]) for trial in result.trials()}) == 60
