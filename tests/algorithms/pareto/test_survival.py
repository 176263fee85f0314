"""Who survives a generation, beside plain NumPy and pymoo."""

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.algorithms.moo import moead, nsga2, nsga3, sms
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import evojax_pop as ep
from evojax_pop.algorithms.pareto import directions
from tests.helpers import on_a_sphere, plain_crowding, plain_ranks


def survivors(algorithm, values, misses=None):
    """The indices of those that are left after two batches with these values."""
    limits = None if misses is None else ep.Constraints(inequality=True)
    state = algorithm.init(0, ep.Box(0, 1), objectives=values.shape[1], constraints=limits)
    for half in np.split(np.arange(len(values)), 2):
        state = algorithm.tell(state, values[half], inequality=limits and misses[half])
    kept = np.asarray(algorithm.population(state)[1])
    return [int(np.abs(values - row).sum(axis=1).argmin()) for row in kept]


@pytest.mark.parametrize("objectives", [2, 3])
def test_nsga2_keeps_the_best_fronts_and_the_loneliest_of_the_last(objectives):
    values = on_a_sphere(80, objectives) * (1 + np.arange(80) % 3 / 2)[:, None]
    standings = list(zip(plain_ranks(values), -plain_crowding(values), strict=True))
    assert [standings[i] for i in survivors(ep.NSGA2(40), values)] == sorted(standings)[:40]


@pytest.mark.parametrize("kind", [ep.NSGA2, ep.NSGA3, ep.SMSEMOA])
def test_feasible_points_stay_and_then_the_least_violating(kind):
    misses = np.random.default_rng(0).permutation(40) - 12.0
    values = on_a_sphere(40, 2) / (20 + misses[:, None])  # the worse the miss, the better
    assert set(survivors(kind(20), values, misses)) == set(np.argsort(misses)[:20])


def test_smsemoa_drops_the_least_contribution_again_and_again(x64):
    values, left = np.vstack([np.eye(2), on_a_sphere(28, 2)]), list(range(30))
    while len(left) > 15:
        left.pop(2 + moocore.hv_contributions(values[left], ref=[1.1, 1.1])[2:].argmin())
    assert sorted(survivors(ep.SMSEMOA(15), values)) == left


def test_nsga3_keeps_the_point_on_each_direction_whatever_the_scales():
    lines = get_reference_directions("das-dennis", 3, n_partitions=4)
    others = np.random.default_rng(0).dirichlet(np.ones(3), 15)
    values = np.vstack([others, lines]) * [1e-3, 1, 1e6] + [0, -5, 0]
    assert set(survivors(ep.NSGA3(15), values)) == set(range(15, 30))


def test_moead_gives_each_direction_its_best_point():
    values = np.vstack([np.eye(2), on_a_sphere(18, 2)])
    costs = (values[None] / np.maximum(directions.spread(10, 2), 1e-4)[:, None]).max(axis=2)
    for problem, kept in enumerate(survivors(ep.MOEAD(10), values)):
        assert kept == min([problem, *range(10, 20)], key=costs[problem].__getitem__)


@pytest.mark.parametrize(("count", "objectives"), [(1, 3), (2, 4), (91, 3), (100, 3), (50, 8)])
def test_any_number_of_directions_is_spread_out(count, objectives):
    lines = directions.spread(count, objectives)
    assert lines.shape == (count, objectives) and lines.min() >= 0
    np.testing.assert_allclose(lines.sum(axis=1), 1)
    gaps = np.linalg.norm(lines[:, None] - lines, axis=2) + 9 * np.eye(count)
    assert gaps.min() > 0.6 * gaps.min(axis=1).max()


@pytest.mark.parametrize(
    ("kind", "given"), [(ep.NSGA3, 3), (ep.MOEAD, 200), (ep.MOEAD, [[1, 1, 0], [0, 1, 2]])]
)
def test_any_population_works_with_any_directions(kind, given):
    f = lambda x: ((x[None] - np.eye(3)) ** 2).sum(axis=1)
    front = ep.pareto(f, ep.Box(-2, 2, shape=3), kind(11, directions=given), generations=150)
    assert front.nfev == 1650 and np.median(np.abs(front.x.sum(axis=1) - 1)) < 0.3


@pytest.mark.parametrize("name", ["NSGA2", "NSGA3", "SMSEMOA", "MOEAD"])
def test_the_last_population_is_as_good_as_pymoos(name):
    problem, lines = get_problem("dtlz2", n_var=6, n_obj=3), directions.spread(28, 3)
    theirs = {
        "NSGA2": nsga2.NSGA2(28),
        "NSGA3": nsga3.NSGA3(lines),
        "SMSEMOA": sms.SMSEMOA(28),
        "MOEAD": moead.MOEAD(lines),
    }[name]
    ours, f = getattr(ep, name)(28), ep.on_host(ep.batched(problem.evaluate))
    by_us = lambda key: ep.pareto(f, ep.Box(0, 1, shape=6), ours, key=key, generations=60).state
    by_them = lambda seed: minimize(problem, theirs, ("n_gen", 60), seed=seed).pop.get("F")
    typical = lambda runs: np.median([moocore.hypervolume(run, ref=[1.1] * 3) for run in runs])
    found = typical(ours.population(by_us(key))[1] for key in range(9))
    assert found > 0.95 * typical(map(by_them, range(5)))


def test_moead_holds_on_to_the_parts_of_a_broken_front():
    def dtlz7(x):
        g = 2 + 9 * x[2:].mean()
        return x[0], x[1], 3 * g - (x[:2] * (1 + jnp.sin(3 * jnp.pi * x[:2]))).sum()

    solve = lambda key: ep.pareto(
        dtlz7, ep.Box(0, 1, shape=10), ep.MOEAD(), key=key, generations=60
    )
    parts = [len(np.unique(solve(key).fun[:, :2] > 0.5, axis=0)) for key in range(9)]
    assert np.median(parts) == 4


@pytest.mark.parametrize(("count", "objectives"), [(21, 3), (700, 3), (600, 5)])
def test_neighbors_are_the_nearest_directions(count, objectives):
    lines = directions.spread(count, objectives)
    squares = np.square(lines[:, None] - lines[None]).sum(axis=2)
    found = directions.neighbors(lines, 20)
    assert (found[:, 0] == np.arange(count)).all()
    assert np.allclose(np.take_along_axis(squares, found, 1), np.sort(squares)[:, :20])
