import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from bench.quality import efficiency
from evojax_pop.algorithms.cma.cmaes import learning_rates
from evojax_pop.algorithms.cma.growing_cmaes import GrowingCMAES
from tests.algorithms import references
from tests.algorithms.references import close
from tests.helpers import Drawn, over_seeds, transitions


def covariance(memory):
    pending = np.eye(len(memory.mean)) if memory.pending is None else memory.pending
    return memory.factor.T @ pending @ memory.factor


@pytest.mark.parametrize(("n", "size"), [(2, 6), (10, 10), (5, 101), (200, 8)])
def test_cmaes_follows_the_tutorial_update_by_update(x64, n, size):
    reference, interval = (
        references.CMA(np.zeros(n), 0.3, size),
        learning_rates(n, size).refactor_interval,
    )
    assert (interval > 1) == (n == 200)
    for _, xs, values, state in transitions(ep.CMAES(size), Drawn(np.zeros(n)), 30):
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
    steps = list(transitions(cmaes, Drawn(np.zeros(4)), 30))
    for first in range(0, 30, 3):
        _, xs, values, states = zip(*steps[first : first + 3], strict=True)
        reference.tell(np.concatenate(xs), np.concatenate(values))
        close(states[-1].search.memory.mean, reference.mean)
        close(covariance(states[-1].search.memory), reference.sigma**2 * reference.C)


@pytest.mark.parametrize("name", ["sphere", "ellipsoid"])
def test_cmaes_needs_no_more_evaluations_than_pycma(x64, full_xla, name):
    theirs = efficiency.pycma_evaluations(name, seeds=41)
    assert efficiency.our_evaluations(name, seeds=201) <= 1.12 * theirs
    if name == "ellipsoid":  # the margin is narrow enough to miss the negative weights
        assert efficiency.our_evaluations(name, seeds=61, active=False) > 1.12 * theirs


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
    result = over_seeds(run, 128)
    is_short = np.asarray(result.fun > 1e-3)  # the valley can run into a face of the box
    assert np.isfinite(result.fun).all() and is_short.mean() < 0.2
    assert sum("ill-cond" not in m and "budget" not in m for m in result.message[is_short]) < 2


@pytest.mark.parametrize(
    ("step", "flatness", "status"),
    [
        (1e-10, 1e-1, "PRECISION"),
        (1e-10, 1e-5, "ILL_CONDITIONED"),
        (1e-3, 1e-5, "RUNNING"),
        (1e-3, 1e-7, "ILL_CONDITIONED"),
    ],
)
def test_a_flat_distribution_that_runs_out_of_precision_is_no_success(step, flatness, status):
    algorithm = ep.CMAES()
    state = algorithm.init(0, ep.Box(-5, 5, shape=2))
    factor = step * jnp.array([[1, 1], [0, flatness]])
    memory = state.search.memory.replace(mean=jnp.ones(2), factor=factor)
    assert algorithm.verdict(state.space, state.search.replace(memory=memory)) == ep.Status[status]


def test_cmaes_is_as_accurate_on_a_face_as_inside(x64):
    f = lambda x: jnp.sum(x[:5]) + jnp.sum((x[5:] - 0.3) ** 2)
    run = lambda key: (
        ep.minimize(f, ep.Box(0, 1, shape=10), ep.CMAES(), key=key, max_evals=6000).fun
    )
    assert np.max(over_seeds(run, 16)) < 1e-12
