import numpy as np
import optax
import pytest
from scipy import stats

import evojax_pop as ep
from evojax_pop import initialization
from tests.helpers import ALGORITHMS, sphere

SPACE = ep.Box(-1, 3, shape=3)


@pytest.mark.parametrize(
    ("initializer", "space", "law"),
    [
        (initialization.Uniform(), SPACE, stats.uniform(-1, 4)),
        (initialization.Normal(0.05), SPACE, stats.norm(1, 0.2)),
        (initialization.Uniform(), ep.Unbounded(np.ones(3), 2.0), stats.norm(1, 2)),
        (initialization.Cauchy(0.5), ep.Unbounded(np.ones(3), 2.0), stats.cauchy(1, 1)),
    ],
)
def test_the_laws_of_first_populations(initializer, space, law):
    assert stats.kstest(np.ravel(initializer.sample(0, space, 10_000)), law.cdf).pvalue > 1e-8


@pytest.mark.parametrize("kind", [ep.PSO, ep.CMAES])
def test_a_latin_hypercube_has_one_point_in_each_slice(kind):
    algorithm = kind(16, initializer=initialization.LatinHypercube())
    slices = np.floor((algorithm.ask(algorithm.init(0, SPACE)) + 1) * 4)
    np.testing.assert_array_equal(np.sort(slices, axis=0).T, [range(16)] * 3)


def test_oversampling_keeps_the_best_and_counts_them_all():
    de = ep.DE(10, initializer=initialization.BestOf(3))
    result = ep.minimize(sphere, SPACE, de, generations=3, record="values")
    assert result.nfev == 30 == len(np.unique(result.history.values))
    np.testing.assert_array_equal(
        np.sort(de.population(result.state)[1]), np.sort(result.history.values, None)[:10]
    )


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.25)])
def test_local_descent_improves_every_point(optimizer):
    de = ep.DE(10, initializer=initialization.LocalDescent(40, optimizer))
    result = ep.minimize(sphere, SPACE, de, generations=41, record="values")
    kept = np.sort(de.population(result.state)[1])
    np.testing.assert_array_equal(kept, np.sort(result.history.values.min(axis=0)))
    assert np.median(kept) < np.median(result.history.values[0]) / 20


def test_more_starting_points_than_a_batch_are_all_evaluated():
    x0 = np.float32([[3, 3, 3], [2, 2, 2], [0, 0, 0]])
    result = ep.minimize(sphere, SPACE, ep.OnePlusOneES(), x0=x0, generations=9, record=True)
    np.testing.assert_array_equal(result.history.population[:3, 0], x0)
    assert result.fun == 0


@pytest.mark.parametrize("name", ["DE", "CMAES", "Islands", "default"])
def test_starts_and_stopping_rules_work_together(name):
    start = initialization.BestOf(
        2, initialization.LocalDescent(2, base=initialization.LatinHypercube())
    )
    algorithm = ALGORITHMS[name].replace(initializer=start)
    rules = ep.stop.NoImprovement(400) | ep.stop.NoMeanImprovement(400) | ep.stop.SpreadStalled(400)
    rules |= ep.stop.Collapsed(0.0) | ep.stop.FlatValues() | ep.stop.Target(1e-2)
    result = ep.minimize(lambda x: sphere(x - 0.3), SPACE, algorithm, stop=rules)
    assert result.status == ep.Status.TARGET
    assert result.fun <= 1e-2
