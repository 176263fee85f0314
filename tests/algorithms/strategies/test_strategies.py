"""The (1+1) and the self-adaptive evolution strategies."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

import evojax_pop as ep
from tests.helpers import best_values, over_seeds, sphere, transitions


def free():
    """Built on use, since a space takes its precision when it is made."""
    return ep.Unbounded(np.zeros(3))


def test_the_one_fifth_rule(x64):
    es, sigma, best, outcomes = ep.OnePlusOneES(0.5, factor=0.8, window=10), 0.5, None, []
    for _, _, (value,), state in transitions(es, free(), 150):
        if best is not None:
            outcomes.append(value <= best)
        best = value if best is None else min(best, value)
        if len(outcomes) == 10:
            sigma, outcomes = sigma * {-1: 0.8, 0: 1, 1: 1.25}[np.sign(sum(outcomes) - 2)], []
        assert state.search.memory.sigma == pytest.approx(sigma)
        assert es.population(state)[1] == best


def test_one_plus_one_converges_linearly_with_a_success_rate_near_a_fifth(x64):
    run = lambda key: ep.minimize(
        sphere, ep.Unbounded(np.ones(10)), ep.OnePlusOneES(), key=key, generations=3000
    )
    best = np.asarray(over_seeds(run, 64).history.best)
    decades = np.diff(np.log10(best[:, 499::500]).mean(axis=0))
    np.testing.assert_allclose(decades, decades.mean(), rtol=0.15)
    assert decades.mean() < -5
    assert 0.15 < np.mean(np.diff(best[:, 500:]) < 0) < 0.25


@pytest.mark.parametrize("selection", ["comma", "plus"])
def test_selection_keeps_the_best_with_their_strategies(x64, selection):
    es, pool = ep.ES(7, mu=3, selection=selection), []
    for before, xs, values, state in transitions(es, free(), 6):
        children = list(zip(values, xs, before.search.memory.child_strategies, strict=True))
        pool = sorted(children + (pool if selection == "plus" else []), key=lambda row: row[0])[:3]
        np.testing.assert_array_equal(state.search.memory.population, [row[1] for row in pool])
        np.testing.assert_array_equal(state.search.memory.strategies, [row[2] for row in pool])


@pytest.mark.parametrize(("mu", "rho"), [(4, 1), (4, 2), (4, 4), (6, 5)])
@pytest.mark.parametrize("recombination", ["intermediate", "discrete"])
def test_children_recombine_rho_different_parents(x64, mu, rho, recombination):
    es = ep.ES(300, mu, rho, recombination=recombination, sigma=1e-14)
    ((*_, state),) = transitions(es, ep.Unbounded(np.zeros(80)), 1)
    parents, families = np.asarray(es.population(state)[0]), set()
    options = list(itertools.combinations(range(mu), rho))
    for child in np.asarray(es.ask(state)):
        if recombination == "discrete":
            assert np.abs(parents - child).min(axis=0).max() < 1e-10
            families.add(tuple(np.unique(np.abs(parents - child).argmin(axis=0))))
        else:
            (family,) = [f for f in options if np.allclose(parents[list(f)].mean(axis=0), child)]
            families.add(family)
    assert families == set(options)


@pytest.mark.parametrize("mutation", ["isotropic", "diagonal", "correlated"])
def test_strategies_mutate_log_normally_and_shape_the_step(x64, mutation):
    count, n, rng = 4000, 3, np.random.default_rng(0)
    es = ep.ES(count, mu=1, mutation=mutation, sigma=1.0)
    ((*_, state),) = transitions(es, free(), 1)
    ours, steps = (
        np.asarray(state.search.memory.child_strategies),
        es.ask(state) - es.population(state)[0],
    )
    common, own = rng.normal(size=(count, 1)) / np.sqrt(2 * n), 1 / np.sqrt(2 * np.sqrt(n))
    if mutation == "correlated":
        g = rng.normal(size=(count, n, n))
        theirs = np.exp(common)[..., None] * linalg.expm(own * (g + g.mT) / np.sqrt(2 * n))
        noise = np.linalg.solve(ours, np.asarray(steps)[..., None])
        assert stats.ks_2samp(ours[:, 0, 1], theirs[:, 0, 1]).statistic < 0.07
        ours, theirs = ours[:, 0], theirs[:, 0]
    else:
        theirs, noise = (
            np.exp(common + (mutation == "diagonal") * own * rng.normal(size=(count, n))),
            steps / ours,
        )
    assert stats.ks_2samp(ours[:, 0], theirs[:, 0]).statistic < 0.07
    assert stats.kstest(np.ravel(noise), "norm").pvalue > 1e-8


def test_one_comma_one_is_a_random_walk_and_one_plus_one_climbs():
    for selection in ("comma", "plus"):
        es = ep.ES(1, mu=1, selection=selection)
        values, kept = np.transpose(
            [(v[0], es.population(s)[1][0]) for _, _, v, s in transitions(es, free(), 30)]
        )
        np.testing.assert_array_equal(
            kept, values if selection == "comma" else np.minimum.accumulate(values)
        )


def test_richer_mutations_win_where_they_should():
    def median(problem, mutation):
        return np.median(best_values(problem, ep.ES(100, mutation=mutation), 16, generations=200))

    straight = ep.problems.ellipsoid(5, 1e4).shifted(1)
    assert median(straight, "diagonal") < median(straight, "isotropic") / 100
    turned = straight.rotated(2)
    assert (
        median(turned, "correlated")
        < min(median(turned, m) for m in ("diagonal", "isotropic")) / 100
    )
