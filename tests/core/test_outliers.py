"""A penalty on a front sets no scale."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.core.fronts import trade_offs


def penalized(x, penalty):
    return x, jnp.where(x < 0.1, penalty, 1 - x)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e3, 1e10, 1e20])
def test_the_compromise_and_the_plots_go_by_the_other_points(penalty):
    front = ep.pareto(penalized, ep.Box(0, 1), ep.NSGA2(40), args=(penalty,), generations=60)
    assert front.fun[:, 1].max() == np.float32(penalty)
    found = [front.as_python(front.best(weights)) for weights in ([1, 1], [1, 9], [1, 0])]
    np.testing.assert_allclose(found, [0.55, 0.91, 0], atol=0.02)
    assert ep.plot.front(front).get_ylim()[1] < 1
    lines = ep.plot.front(np.tile(front.fun, 2)).lines
    assert max(line.get_ydata()[1] for line in lines[1:-4]) == 1


@given(st.integers(4, 60), st.sampled_from([-1e4, 1e4]), st.integers(0, 99))
def test_only_a_far_point_is_an_outlier(count, far, seed):
    rng, counts = np.random.default_rng(seed), np.arange(70) < count
    values = np.stack([np.linspace(0, 1, 70), np.geomspace(1, 1e-3, 70)], axis=1)
    np.testing.assert_array_equal(trade_offs.are_usual(values, counts, np), counts)
    values[row := rng.integers(count), rng.integers(2)] = far
    np.testing.assert_array_equal(
        trade_offs.are_usual(values, counts, np), counts & (np.arange(70) != row)
    )


def fenced(x, penalty):
    distance = 1 + jnp.sum((x[1:] - 0.3) ** 2)
    return jnp.stack([x[0], jnp.where(x[0] < 0.1, penalty, distance * (1 - x[0]))])


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [ep.MOEAD(), ep.SMSEMOA()], ids=["MOEAD", "SMSEMOA"])
def test_a_penalty_does_not_coarsen_the_search(algorithm):
    for penalty in np.float32([1e3, 3e38]):
        front = ep.pareto(
            fenced, ep.Box(0, 1, shape=5), algorithm, args=(penalty,), max_evals=10_000
        )
        # The whole line from (0.1, 0.9) to (1, 0) has 0.695.
        assert ep.indicators.hypervolume(front.fun, [1.1, 1.1]) > 0.685
