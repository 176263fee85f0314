"""Replacement and niching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import evojax_pop as ep
from evojax_pop import niching, replacement
from tests.helpers import assert_frequencies, over_seeds

LINE = ep.Box(0, 100, shape=1)


def survivors(scheme, parents, children, lineage=None, key=0):
    """Each genome is its own value."""
    column = lambda values: (jnp.array(values, float)[:, None], ep.Fitness.of(jnp.array(values)))
    brood = replacement.Brood(
        *column(parents), *column(children), lineage and jnp.array(lineage), LINE
    )
    genomes, fitness = scheme(key, brood)
    return genomes[:, 0], fitness.value


@pytest.mark.parametrize(
    ("scheme", "children", "lineage", "expected"),
    [
        (replacement.Generational(), [5, 15, 25, 35], None, [5, 15, 25, 35]),
        (replacement.Elitist(2, "reserve"), [55, 65], None, [10, 20, 55, 65]),
        (replacement.Elitist(2), [5, 45, 15, 12], None, [5, 10, 12, 15]),
        (replacement.Elitist(2), [55, 45, 65, 75], None, [10, 20, 45, 55]),
        (replacement.Plus(), [55, 25, 65, 75], None, [10, 20, 25, 30]),
        (replacement.SteadyState(3), [35, 33, 15], [[3, 3, 0], [0, 1, 2]], [10, 20, 30, 33]),
        (replacement.SteadyState(2, False), [35, 15], [[3, 0], [0, 3]], [15, 20, 30, 35]),
        (
            niching.DeterministicCrowding(),
            [38, 12, 26, 19],
            [[0, 3, 1, 2], [3, 0, 2, 1]],
            [10, 19, 26, 38],
        ),
        (niching.Crowding(2, factor=200), [12, 38], None, [12, 20, 30, 38]),
        (niching.RestrictedTournament(2, factor=200), [12, 38], None, [10, 20, 30, 38]),
    ],
)
def test_who_survives(scheme, children, lineage, expected):
    genomes, values = jax.jit(lambda: survivors(scheme, [10, 20, 30, 40], children, lineage))()
    assert sorted(genomes.tolist()) == expected
    np.testing.assert_array_equal(genomes, values)


def test_elites_replace_children_by_inverse_roulette():
    draw = lambda key: survivors(
        replacement.Elitist(1, "roulette"), [1, 2, 3], [10, 20, 40], key=key
    )[0]
    assert_frequencies(np.sum(over_seeds(draw, 20_000) == 1, axis=0), [0, 0.25, 0.75])


POINTS = np.random.default_rng(0).random((60, 3)).astype("f4")
VALUES, CUBE = POINTS.sum(axis=1), ep.Box(0, 1, shape=3)


@pytest.mark.parametrize(
    ("metric", "distance"), [("euclidean", None), ("cityblock", lambda a, b: abs(a - b).sum())]
)
def test_sharing_divides_the_weights_by_the_niche_counts(metric, distance):
    counts = np.maximum(1 - (cdist(POINTS, POINTS, metric) / 0.5) ** 2, 0).sum(axis=1)
    sharing, roulette = (
        niching.Sharing(0.5, 2.0, distance=distance),
        ep.selection.Roulette(ep.selection.Reciprocal()),
    )
    fitness, operator = sharing.prepare(CUBE, jnp.asarray(POINTS), ep.Fitness.of(VALUES), roulette)
    expected = 1 / VALUES / counts
    np.testing.assert_allclose(
        operator.probabilities(fitness), expected / expected.sum(), rtol=1e-4
    )


def test_bits_are_compared_by_hamming_distance():
    genomes = jnp.array([[0, 0, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]], "int8")
    np.testing.assert_allclose(niching.Sharing(4).niche_counts(ep.Bits(4), genomes), [1.5, 2, 1.5])


@pytest.mark.parametrize("capacity", [1, 3])
def test_clearing_matches_the_sequential_procedure(capacity):
    stands, order, near = np.ones(60, bool), np.argsort(VALUES), cdist(POINTS, POINTS) < 0.4
    for place, leader in enumerate(order):
        if stands[leader]:
            rivals = [j for j in order[place + 1 :] if stands[j] and near[leader, j]]
            stands[rivals[capacity - 1 :]] = False
    winners = niching.Clearing(0.4, capacity).winners(CUBE, jnp.asarray(POINTS), VALUES)
    np.testing.assert_array_equal(winners, stands)


def test_mates_keep_their_distance():
    pick = lambda key, count: ep.selection.Tournament(1)(key, VALUES, count)
    pairs = niching.MatingRestriction(0.3, 0.6).pair(
        0, CUBE, jnp.asarray(POINTS), pick(1, 400).reshape(2, -1), pick
    )
    distances = np.linalg.norm(POINTS[pairs[0]] - POINTS[pairs[1]], axis=1)
    assert np.all((distances == 0) | ((distances >= 0.3) & (distances <= 0.6)))
    assert np.mean(distances > 0) > 0.8


@pytest.mark.parametrize(("action", "copies"), [("mutate", 1), ("redraw", 2)])
def test_duplicates_are_removed_when_due(action, copies):
    ga = ep.GA(
        20,
        niching=niching.Duplicates(2, copies, action),
        mutation=ep.mutation.Sometimes(ep.mutation.BitFlip(0.05), 0.6),
        selection=ep.selection.Truncation(1),
    )
    batches = np.asarray(
        ep.minimize(jnp.sum, ep.Bits(60), ga, generations=200, record=True).history.population
    )
    most = np.array([np.unique(batch, axis=0, return_counts=True)[1].max() for batch in batches])
    assert np.mean(most[100::2] <= copies) > 0.9 > 0.5 > np.mean(most[101::2] <= copies)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [niching.Sharing(1.0), niching.Clearing(1.0), niching.Crowding()]
)
def test_a_population_of_20000_in_30_dimensions_fits_in_2_gb(method):
    ga, space = ep.GA(20_000, niching=method), ep.Box(-5, 5, shape=30)
    run = jax.jit(lambda key: ep.minimize(jnp.sum, space, ga, key=key, generations=3).fun)
    assert run.lower(0).compile().memory_analysis().temp_size_in_bytes < 1e9


def test_clearing_keeps_all_four_minima_of_himmelblau_and_the_plain_ga_does_not():
    problem = ep.problems.himmelblau()

    def minima_kept(ga):
        run = lambda key: ep.minimize(problem, problem.space, ga, key=key, generations=150)
        result = over_seeds(run, 40)
        points, values = ga.population(result.state)
        assert np.all(result.fun <= np.nanmin(values, axis=1))
        gaps = np.linalg.norm(points[:, :, None] - problem.optima, axis=-1)
        return (gaps.min(axis=1) < 0.2).sum(axis=1)

    assert np.mean(minima_kept(ep.GA(niching=niching.Clearing(2.0))) == 4) >= 0.9
    assert np.mean(minima_kept(ep.GA())) < 2
