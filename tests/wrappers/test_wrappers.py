import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.helpers import best_values, sphere, transitions

SPACE = ep.Box(-1, 2, shape=3)


@pytest.mark.parametrize("mode", ["lamarckian", "baldwinian"])
def test_memetic_is_gradient_descent_handed_back_as_the_mode_says(x64, mode):
    space = ep.Box(-1, 2, shape=3)
    hybrid = ep.Memetic(ep.DE(5), optax.sgd(0.1), steps=3, mode=mode)
    first = hybrid.init(0, space)
    state, xs = hybrid.step(first, sphere), np.asarray(hybrid.ask(first))
    improved = xs * 0.8**3
    points, values = hybrid.population(state)
    np.testing.assert_allclose(points, improved if mode == "lamarckian" else xs)
    np.testing.assert_allclose(values, np.sum(improved**2, axis=1))
    np.testing.assert_allclose(state.best_x, improved[np.argmin(values)])
    assert (state.best_fun, state.nfev, state.generation) == (values.min(), 20, 1)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.3)])
def test_every_evaluation_is_inside_counted_and_can_be_best(optimizer):
    """The optimum is on a face, where the square root's gradient is not finite."""
    seen = []

    def f(xs):
        jax.debug.callback(lambda xs: seen.extend(np.asarray(xs)), xs)
        return jnp.sqrt(xs[:, 0] + 1) + jnp.sum(xs[:, 1:] ** 2, axis=1)

    hybrid = ep.Memetic(ep.CMAES(6), optimizer, steps=8, mode="baldwinian")
    result = ep.minimize(ep.batched(f), SPACE, hybrid, max_evals=3000)
    jax.effects_barrier()
    points = np.array(seen)
    assert len(points) == result.nfev <= 3000
    assert np.all((points >= -1) & (points <= 2))
    assert result.fun == pytest.approx(f(points).min()) and result.fun < 1e-2


def test_lbfgs_needs_few_evaluations_in_either_precision(x64):
    problem = ep.problems.rosenbrock(2)
    hybrid = ep.Memetic(ep.DE(4), optax.lbfgs(), steps=120)
    for dtype in (np.float32, np.float64):
        assert (
            ep.minimize(problem, ep.Box(dtype(-5), dtype(5), 2), hybrid, generations=1).fun < 1e-8
        )


def test_lamarckian_de_beats_plain_de_on_rosenbrock():
    problem = ep.problems.rosenbrock(10).shifted(1)
    median = lambda algorithm: np.median(best_values(problem, algorithm, 9, max_evals=20_000))
    assert median(ep.Memetic(ep.DE(20), optax.lbfgs(), steps=20)) < median(ep.DE(20)) / 100


def test_hill_climbing_works_on_bits():
    hybrid = ep.Memetic(ep.GA(4), steps=200)
    assert ep.maximize(jnp.sum, ep.Bits(12), hybrid, generations=1).fun == 12


@pytest.mark.usefixtures("full_xla")
def test_ipop_solves_rotated_rastrigin_far_more_often_than_one_run():
    problem = ep.problems.rastrigin(10).shifted(1).rotated(2)

    def solved(algorithm):
        run = lambda key: ep.minimize(
            problem, problem.space, algorithm, key=key, max_evals=100_000, target=1e-3
        )
        return np.mean([run(key).success for key in range(40)])

    assert solved(ep.Restart(ep.CMAES(), "ipop")) >= solved(ep.CMAES()) + 0.25


def books(mode):
    """The restart's books after each step of a run on a constant, where every run is short."""
    restart = ep.Restart(ep.CMAES(), mode, max_growth=8)
    note = lambda state: state.search.memory.replace(
        inner=state.search.memory.inner.memory.multiple
    )
    return ep.minimize(
        lambda x: 0.0 * x[0], SPACE, restart, generations=1500, record=note
    ).history.recorded


def test_ipop_doubles_up_to_its_limit():
    log = books("ipop")
    np.testing.assert_array_equal(log.inner, np.minimum(2.0**log.restarts, 8))
    assert log.restarts[-1] > 4


def test_bipop_shares_the_budget_between_large_and_small_runs():
    log = books("bipop")
    assert 0.35 < np.mean(log.is_small) < 0.65
    assert np.all(log.inner[log.is_small] <= np.maximum(log.large_multiple[log.is_small] // 2, 1))
    assert set(log.inner[~log.is_small].tolist()) == {1, 2, 4, 8}


@pytest.mark.parametrize("inner", [ep.OnePlusOneES(0.02), ep.Memetic(ep.DE(4), steps=2)])
def test_plain_restarts_escape_local_minima(inner):
    problem = ep.problems.egg_crate().shifted(1)
    assert np.mean(best_values(problem, ep.Restart(inner), 16, max_evals=60_000) < 1e-3) >= 0.8


def test_migrants_move_one_island_along_the_ring_when_due():
    islands, x0 = ep.Islands(ep.DE(4), n_islands=3, interval=2), np.full((1, 3), 0.5)
    holders = []
    for *_, state in transitions(islands, SPACE, 4, x0, lambda xs: 1.0 - (xs == 0.5).all(axis=1)):
        holders.append((islands.population(state)[1].reshape(3, 4) == 0).any(axis=1).tolist())
    assert holders == [[1, 0, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1]]
    assert state.nfev == 48


@pytest.mark.parametrize("inner", [ep.CMAES(), ep.GA(10), ep.Restart(ep.PSO(6))])
def test_islands_hold_any_algorithm(inner):
    assert ep.minimize(sphere, SPACE, ep.Islands(inner, 2, 5), generations=300).fun < 1e-3
