"""CMA-ES and the high-dimension methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from evojax_pop.algorithms.cma_rates import rates
from evojax_pop.algorithms.growing_cmaes import GrowingCMAES
from tests.algorithms import references
from tests.helpers import over_seeds, transitions


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


def covariance(memory):
    pending = np.eye(len(memory.mean)) if memory.pending is None else memory.pending
    return memory.factor.T @ pending @ memory.factor


@pytest.mark.parametrize(("n", "size"), [(2, 6), (10, 10), (5, 101), (200, 8)])
def test_cmaes_follows_the_tutorial_update_by_update(x64, n, size):
    reference, interval = references.CMA(np.zeros(n), 0.3, size), rates(n, size).refactor_interval
    assert (interval > 1) == (n == 200)
    for _, xs, values, state in transitions(ep.CMAES(size), ep.Unbounded(np.zeros(n)), 30):
        reference.tell(xs, values, refactor=state.generation % interval == 0)
        memory = state.search.memory
        close(memory.mean, reference.mean)
        close(covariance(memory), reference.sigma**2 * reference.C)
        close(memory.path_sigma, reference.p_sigma)
        close(memory.factor.T @ memory.path_c, reference.sigma * reference.p_c)


def test_a_generation_that_spans_steps_is_that_of_the_large_population(x64):
    reference, cmaes = (
        references.CMA(np.zeros(4), 0.3, 18),
        GrowingCMAES(6, multiple=3, max_multiple=5),
    )
    steps = list(transitions(cmaes, ep.Unbounded(np.zeros(4)), 30))
    for first in range(0, 30, 3):
        _, xs, values, states = zip(*steps[first : first + 3], strict=True)
        reference.tell(np.concatenate(xs), np.concatenate(values))
        close(states[-1].search.memory.mean, reference.mean)
        close(covariance(states[-1].search.memory), reference.sigma**2 * reference.C)


START = np.zeros(60)


@pytest.mark.parametrize(
    ("algorithm", "make_reference"),
    [
        (ep.SepCMAES(12), lambda: references.CMA(START, 0.3, 12, separable=True)),
        (ep.LMMAES(13, directions=5), lambda: references.LMMA(START, 0.3, 13, 5)),
        (ep.SNES(11), lambda: references.SNES(START, 0.3)),
        (
            ep.OpenES(12, 0.1, optimizer=optax.adam(0.02)),
            lambda: references.OpenES(START, 0.1, 0.02),
        ),
        (
            ep.PGPE(12, 0.1, 0.7, sigma_learning_rate=1.0),
            lambda: references.PGPE(START, 0.1, 0.7, 1.0),
        ),
    ],
)
def test_updates_follow_the_papers(x64, algorithm, make_reference):
    reference = make_reference()
    for _, xs, values, state in transitions(algorithm, ep.Unbounded(START), 25):
        reference.tell(xs, values)
        close(algorithm.mean(state), reference.mean)
        shape = np.sqrt(np.diag(reference.C)) if hasattr(reference, "C") else np.ones(60)
        close(state.search.memory.deviations, reference.sigma * shape)


@pytest.mark.parametrize("algorithm", [ep.CMAES(), ep.LMMAES(), ep.SNES()])
def test_whitening_undoes_sampling(x64, algorithm):
    *_, (_, _, _, state) = transitions(algorithm, ep.Unbounded(np.zeros(8)), 20)
    memory = state.search.memory
    close(algorithm.whiten(memory, algorithm.ask(state) - memory.mean), memory.noise)


def test_schedules_are_followed():
    es = ep.OpenES(
        2000, sigma=optax.linear_schedule(1.0, 0.2, 4), learning_rate=lambda t: 0.1 * (t < 1)
    )
    steps = list(transitions(es, ep.Unbounded(np.zeros(3)), 6))
    spreads = [xs.std(axis=0).mean() for _, xs, _, _ in steps]
    np.testing.assert_allclose(spreads, [1, 0.8, 0.6, 0.4, 0.2, 0.2], rtol=0.1)
    np.testing.assert_allclose(es.mean(steps[-1][3]), 0.1, rtol=1e-3)


@pytest.mark.parametrize("name", ["sphere", "ellipsoid", "rosenbrock"])
def test_cmaes_needs_no_more_evaluations_than_pycma(x64, full_xla, name):
    from bench.efficiency import evaluations_to_target

    ours, theirs = evaluations_to_target(name, seeds=61, peer_seeds=15)
    assert ours <= 1.15 * theirs


@pytest.mark.parametrize("condition", [1e6, 1e10])
def test_float32_cmaes_solves_ill_conditioned_ellipsoids(condition):
    problem = ep.problems.ellipsoid(10, condition).rotated(1)
    space = problem.space if condition == 1e6 else ep.Unbounded(np.full(10, 3.0), 3.0)
    run = lambda key: ep.minimize(
        problem, space, ep.CMAES(), key=key, max_evals=30_000, target=1e-8
    )
    assert over_seeds(run, 20).success.mean() >= 0.9


def test_float32_cmaes_says_why_it_stops_short():
    problem = ep.problems.ellipsoid(10, 1e10).rotated(1)
    run = lambda key: ep.minimize(problem, problem.space, ep.CMAES(), key=key, max_evals=200_000)
    result = over_seeds(run, 16)
    is_short = np.asarray(result.fun > 1e-3)  # the valley can run into a face of the box
    assert np.isfinite(result.fun).all() and not is_short.all()
    assert all("ill-conditioned" in m or "budget" in m for m in result.message[is_short])


def test_cmaes_is_as_accurate_on_a_face_as_inside(x64):
    f = lambda x: jnp.sum(x[:5]) + jnp.sum((x[5:] - 0.3) ** 2)
    run = lambda key: (
        ep.minimize(f, ep.Box(0, 1, shape=10), ep.CMAES(), key=key, max_evals=6000).fun
    )
    assert np.max(over_seeds(run, 16)) < 1e-12


@pytest.mark.parametrize("kind", [ep.SepCMAES, ep.LMMAES, ep.SNES, ep.OpenES, ep.PGPE])
def test_a_million_dimensions(kind):
    n, algorithm = 1_000_000, kind(4)
    result = ep.minimize(jnp.mean, ep.Unbounded(np.zeros(n)), algorithm, generations=2)
    assert -0.01 < jnp.mean(result.mean) < 0
    leaves = jax.tree.leaves(result.state.search)
    assert all(np.isfinite(leaf).all() for leaf in leaves)
    assert sum(leaf.size for leaf in leaves) <= n * (
        13 + (kind is ep.LMMAES) * 2 * (4 + 3 * np.log(n))
    )
