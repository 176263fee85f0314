import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop import crossover, mutation, niching, replacement, selection
from tests.helpers import assert_frequencies, over_seeds, sphere, transitions


def test_onemax_on_200_bits():
    run = lambda key: ep.maximize(
        jnp.sum, ep.Bits(200), ep.GA(128), key=key, generations=300, target=200
    )
    assert over_seeds(run, 30).success.mean() >= 0.9


def test_the_shortest_tour_of_30_points_on_a_circle(full_xla):
    cities = jnp.exp(2j * np.pi * np.random.default_rng(0).permutation(30) / 30)
    length = lambda order: jnp.abs(cities[order] - cities[jnp.roll(order, 1)]).sum()
    shortest = 60 * np.sin(np.pi / 30) + 1e-4
    run = lambda key: ep.minimize(
        length, ep.Permutation(30), ep.GA(256), key=key, generations=1000, target=shortest
    )
    assert over_seeds(run, 30).success.mean() >= 0.9


def test_pairs_are_crossed_at_the_crossover_rate():
    ga = ep.GA(
        4001,
        crossover=lambda key, a, b, space: (0 * a + 7, 0 * b + 8),
        mutation=mutation.Gaussian(0.0),
        crossover_rate=0.3,
    )
    ((_, xs, _, state),) = transitions(ga, ep.Unbounded(np.zeros(1)), 1)
    children = np.ravel(ga.ask(state))
    np.testing.assert_array_equal(children[:2000] == 7, children[2001:] == 8)
    assert_frequencies(np.bincount(children[:2001] == 7), [0.7, 0.3])
    copies = children < 7
    np.testing.assert_array_equal(
        children[copies], np.ravel(xs)[state.search.memory.parents[0]][copies]
    )


def test_plain_functions_are_operators():
    ga = ep.GA(
        20,
        selection=lambda key, values, count: jax.random.choice(
            key, jnp.argsort(values)[:4], (count,)
        ),
        mutation=lambda key, genomes, space: genomes + 0.01 * jax.random.normal(key, genomes.shape),
    )
    assert ep.minimize(sphere, ep.Box(-1, 2, shape=3), ga, generations=200).fun < 1e-3


REAL, CODED = ep.Box(-1, 2, shape=3), ep.Binary(ep.Box(-1, 2, shape=3), bits=[6, 8, 7], gray=True)
ORDERS = ep.Permutation(6)


@pytest.mark.parametrize(
    ("space", "options", "cost"),
    [
        (
            REAL,
            {
                "selection": selection.SUS(),
                "crossover": crossover.Blend(),
                "niching": niching.Sharing(0.1),
            },
            30,
        ),
        (
            REAL,
            {"selection": selection.LinearRank(), "replacement": replacement.Elitist(3, "reserve")},
            27,
        ),
        (REAL, {"mutation": mutation.Cauchy(), "replacement": replacement.SteadyState(4)}, 4),
        (
            REAL,
            {"crossover": crossover.Interpolation(), "niching": niching.RestrictedTournament()},
            3,
        ),
        (
            CODED,
            {
                "crossover": crossover.PerVariable(),
                "replacement": replacement.Elitist(2, "roulette"),
            },
            30,
        ),
        (
            CODED,
            {
                "selection": selection.Truncation(),
                "niching": (niching.Clearing(2, 2), niching.Duplicates()),
            },
            30,
        ),
        (CODED, {"mutation": mutation.UniformReset(), "niching": niching.Crowding()}, 3),
        (
            ORDERS,
            {"crossover": crossover.PartiallyMapped(), "niching": niching.DeterministicCrowding()},
            30,
        ),
        (
            ORDERS,
            {
                "mutation": mutation.Swap(),
                "niching": niching.MatingRestriction(2),
                "replacement": replacement.Plus(),
            },
            30,
        ),
    ],
)
def test_operators_combine_and_survivors_are_not_evaluated_again(space, options, cost):
    f = (lambda x: sphere(x - jnp.arange(6))) if space is ORDERS else (lambda x: sphere(x - 0.4))
    ga = ep.GA(30, **options)
    result = ep.minimize(f, space, ga, max_evals=6000, record="values")
    assert result.nfev == result.nit * cost == result.history.values.size
    assert result.fun == result.history.values.min() < 1e-2
    points, values = ga.population(result.state)
    assert len(values) == 30
    np.testing.assert_allclose(jax.vmap(f)(points), values, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("mode", ["compete", "reserve", "roulette"])
def test_with_elites_the_population_never_loses_its_best(mode):
    ga = ep.GA(8, mutation=mutation.Gaussian(0.5, 1.0), replacement=replacement.Elitist(2, mode))
    least = lambda state: jnp.nanmin(ga.population(state)[1])
    history = ep.minimize(sphere, REAL, ga, generations=50, record=least).history
    np.testing.assert_array_equal(history.recorded, history.best)


@pytest.mark.parametrize("space", [ep.Bits(1), ep.Permutation(1), ep.Permutation(2)])
def test_the_smallest_discrete_spaces(space):
    assert ep.minimize(lambda x: x[0], space, ep.GA(4), max_evals=100).fun == 0
