"""PSO, firefly and cuckoo."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import evojax_pop as ep
from evojax_pop.algorithms.swarms import levy
from evojax_pop.kernels import random
from tests.helpers import best_values, sphere, transitions


def free():
    """Built on use, since a space takes its precision when it is made."""
    return ep.Unbounded(np.zeros(3))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 2},
        {"shared_draws": True, "max_speed": 0.2},
        {"inertia": optax.linear_schedule(0.9, 0.4, 5)},
    ],
)
def test_pso_follows_its_equations(x64, monkeypatch, options):
    known = lambda shape: np.random.default_rng(0).random((2, *shape))
    monkeypatch.setattr(random, "uniform_pair", lambda key, shape, dtype: known(shape))
    pso = ep.PSO(9, **{"inertia": 0.6, "cognitive": 1.2, "social": 1.7} | options)
    r1, r2 = known((9, 1 if pso.shared_draws else 3))
    velocity, bests, kept = 0, 0, np.inf
    for t, (_, xs, values, state) in enumerate(transitions(pso, free(), 8)):
        bests, kept = np.where((values <= kept)[:, None], xs, bests), np.minimum(values, kept)
        reach = pso.neighbors or 4
        leaders = [
            min(np.arange(i - reach, i + reach + 1) % 9, key=kept.__getitem__) for i in range(9)
        ]
        inertia = 0.9 - 0.1 * min(t, 5) if callable(pso.inertia) else 0.6
        velocity = inertia * velocity + 1.2 * r1 * (bests - xs) + 1.7 * r2 * (bests[leaders] - xs)
        velocity = np.clip(velocity, -(pso.max_speed or np.inf), pso.max_speed)
        np.testing.assert_allclose(pso.ask(state), xs + velocity, atol=1e-6)
    jax.clear_caches()  # the compiled step holds the known draws


@pytest.mark.parametrize(
    ("kind", "law"), [("uniform", stats.uniform(-0.5, 1)), ("normal", stats.norm(0, 0.5))]
)
def test_first_velocities(kind, law):
    pso = ep.PSO(3000, 1.0, 0.0, 0.0, initial_velocity=kind, initial_speed=0.5)
    ((_, xs, _, state),) = transitions(pso, free(), 1)
    assert stats.kstest(np.ravel(pso.ask(state) - xs), law.cdf).pvalue > 1e-8


@pytest.mark.parametrize("space", [ep.Box(-5, 5, shape=3), free()])
def test_an_explosive_inertia_stays_finite_and_inside(space):
    points = ep.minimize(
        sphere, space, ep.PSO(inertia=1.2), generations=5000, record=True
    ).history.population
    assert np.all((points >= space.geometry.lower) & (points <= space.geometry.upper))


@pytest.mark.parametrize(
    ("intensity", "light"),
    [
        ("gaussian", lambda r: np.exp(-2 * r**2)),
        ("exponential", lambda r: np.exp(-2 * r)),
        ("inverse-square", lambda r: 1 / (1 + 2 * r**2)),
        (lambda r: jnp.maximum(1 - r, 0), lambda r: max(1 - r, 0)),
    ],
)
def test_fireflies_follow_their_equations(x64, intensity, light):
    firefly = ep.Firefly(7, beta=0.4, gamma=2.0, alpha=0.0, intensity=intensity)
    for _, xs, values, state in transitions(firefly, free(), 3):
        for x, value, moved in zip(xs, values, firefly.ask(state), strict=True):
            gaps = xs[values < value] - x
            pulls = np.array([0.4 * light(np.sqrt(np.mean(gap**2))) for gap in gaps])
            move = (1 - np.prod(1 - pulls)) * (pulls @ gaps) / pulls.sum() if pulls.any() else 0
            np.testing.assert_allclose(moved, x + move, atol=1e-9)


def test_firefly_noise_decays():
    firefly = ep.Firefly(1000, beta=0.0, alpha=0.4, decay=0.5)
    spreads = [
        np.std(firefly.ask(state) - xs) for _, xs, _, state in transitions(firefly, free(), 3)
    ]
    np.testing.assert_allclose(spreads, [0.4, 0.2, 0.1], rtol=0.1)


@pytest.mark.parametrize("size", [20, 1000])
def test_fireflies_converge_at_any_population_size(full_xla, size):
    problem = ep.problems.sphere(5).shifted(1)
    assert ep.minimize(problem, problem.space, ep.Firefly(size), generations=250).fun < 1e-3


def test_fireflies_need_no_array_of_all_differences():
    run = lambda key: (
        ep.minimize(sphere, ep.Box(0, 1, shape=50), ep.Firefly(10_000), key=key, generations=2).fun
    )
    assert jax.jit(run).lower(0).compile().memory_analysis().temp_size_in_bytes < 4 * 10_000**2


@pytest.mark.parametrize("laying", [None, 0.3, 1.0])
def test_cuckoo_nests_follow_the_sequential_rules(x64, laying):
    cuckoo = ep.Cuckoo(8, abandon=0.25, laying=laying)
    for before, xs, values, state in list(transitions(cuckoo, free(), 12))[2:]:
        nests, kept = map(np.array, cuckoo.population(before))
        memory, worst = before.search.memory, np.argsort(kept, kind="stable")[-2:]
        assert set(memory.targets[-2:].tolist()) == set(worst)
        assert not set(memory.sources[-2:].tolist()) & set(worst)
        kept[worst] = np.inf
        for egg, value, target in zip(xs, values, memory.targets, strict=True):
            if value < kept[target]:
                nests[target], kept[target] = egg, value
        np.testing.assert_array_equal(cuckoo.population(state)[0], nests)


def test_levy_flights_follow_mantegna():
    u, v = np.random.default_rng(0).normal(size=(2, 100_000))
    reference = 0.6965745 * u / np.abs(v) ** (1 / 1.5)
    assert stats.ks_2samp(levy(0, (100_000,), 1.5, jnp.float32), reference).pvalue > 1e-8


@pytest.mark.parametrize("algorithm", [ep.Firefly(), ep.Cuckoo(), ep.Cuckoo(flight="cauchy")])
@pytest.mark.parametrize("center", [(3.7, -2.9), (-7.5, 8.0)])
def test_the_shifted_egg_crate_is_solved(full_xla, algorithm, center):
    values = best_values(
        ep.problems.egg_crate().shifted(to=center), algorithm, 100, max_evals=20_000
    )
    assert np.mean(values <= 1e-3) >= 0.9
