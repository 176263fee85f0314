"""More evaluations give no clearly worse answer, and a cheap objective gets no model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.algorithms.differential.success_rate import SuccessRateDE
from tests.helpers import over_seeds

K = np.arange(10.0, 0, -1)
SIZES, BOX = ep.Box(0.2, 20, shape=10), ep.Box(-5, 5, shape=6)
name_of = lambda result: result.state.algorithm_name


def masses(excess, budget):
    rules, mass = ep.Constraints(ep.on_host(excess)), ep.on_host(lambda x: float(x @ x))
    runs = [ep.minimize(mass, SIZES, constraints=rules, max_evals=budget, key=k) for k in range(5)]
    assert all(run.violation == 0 for run in runs)
    return np.median([run.fun for run in runs])


@pytest.mark.parametrize("budget", [135, 250])
def test_a_descent_from_outside_the_constraints_ends_inside_and_near_the_optimum(budget):
    # With sum(c / x^3) <= 4, the best x is proportional to c^(1/5).
    c = K**3 - (K - 1) ** 3
    optimum = (c**0.4).sum() ** (5 / 3) / 4 ** (2 / 3)
    assert optimum * 0.9999 < masses(lambda x: (c / x**3).sum() - 4, budget) < 1.1 * optimum
    assert masses(lambda x: K**2 / x**3 - 1, budget) < 1.05 * (K ** (4 / 3)).sum()


def funnel(x):
    """Ackley's function with narrow ripples, in which a descent is caught at once."""
    z = x - np.linspace(-3, 3, 6)
    ripples = np.exp(np.cos(4 * np.pi * z).mean())
    return 20 + np.e - 20 * np.exp(-0.8 * np.sqrt((z**2).mean())) - ripples


def test_just_beyond_the_budget_of_the_model_both_ripples_and_valleys_are_solved():
    run = lambda fun, key: ep.minimize(ep.on_host(fun), BOX, max_evals=260, key=key).fun
    assert np.median([run(funnel, key) for key in range(7)]) < 3  # a descent alone ends near 12
    valley = lambda x: float(np.geomspace(1, 1e4, 6) @ np.cumsum(x - 1) ** 2)
    assert np.median([run(valley, key) for key in range(7)]) < 1e-6


def test_a_run_of_the_model_and_the_portfolio_resumes_to_the_same_answer(tmp_path):
    run = lambda **options: ep.minimize(ep.on_host(funnel), BOX, max_evals=400, **options)
    run(checkpoint=tmp_path / "run", callback=lambda state: state.generation == 120)
    resumed, whole = run(checkpoint=tmp_path / "run"), run()
    assert name_of(whole) == "SurrogateAndPortfolio" and resumed.nfev == 400
    np.testing.assert_array_equal(resumed.x, whole.x)


def cheap(x):
    return jnp.sum((jnp.cumsum(x) - 1) ** 2)


def simulated(x):
    step = lambda state, _: (state + 0.01 * jnp.sin(x - state), None)
    return cheap(jax.lax.scan(step, x / 2, length=100_000)[0])


def multiplied(x):
    return jnp.tanh(jnp.ones((1000, 6)) * x @ jnp.ones((6, 1000))).sum()


def called_back(x):
    return jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("fun", "name"),
    [
        (cheap, "DescentThenPortfolio"),
        (ep.batched(jax.vmap(cheap)), "DescentThenPortfolio"),
        (simulated, "Surrogate"),
        (multiplied, "Surrogate"),
        (called_back, "Surrogate"),
    ],
)
def test_only_a_costly_objective_gets_a_model(fun, name):
    assert name_of(jax.eval_shape(lambda: ep.minimize(fun, BOX, max_evals=200))) == name


def test_a_costly_constraint_gets_a_model_too():
    rules = ep.Constraints(simulated)
    result = jax.eval_shape(lambda: ep.minimize(cheap, BOX, constraints=rules, max_evals=50))
    assert name_of(result) == "Surrogate"


def test_a_cheap_objective_has_one_run_inside_and_outside_jit_and_keeps_its_trials():
    run = lambda key: ep.minimize(cheap, BOX, max_evals=40, key=key)
    inside, outside = jax.jit(run)(3), run(3)
    np.testing.assert_allclose(inside.history.best[:9], outside.history.best[:9], rtol=1e-2)
    assert name_of(inside) == name_of(outside) and len(outside.trials()) == 40


def test_the_descent_reaches_the_bottom_of_a_narrow_valley_in_float32(full_xla):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(10, 10)))[0]
    fun = lambda x: np.logspace(0, 6, 10) @ (rotation @ (x - 1.25)) ** 2
    run = lambda key: ep.minimize(fun, ep.Box(-5, 5, shape=10), max_evals=2500, key=key).fun
    assert np.median([run(key) for key in range(9)]) < 1e-8


def success_rate_de(fun, size, budget, rng):
    """L-SRTDE as published: one trial at a time, with the same first and last sizes."""
    first = count = int(0.2 * np.sqrt(size * budget))
    recent = [(fun(x), x) for x in rng.uniform(-5, 5, (count, size))]
    best, history, rate, spent = sorted(recent, key=lambda own: own[0]), [1.0] * 5, 0.5, count
    while spent < budget:
        ranked, found, gains = np.argsort([value for value, _ in recent]), [], []
        weights = np.exp(-3 * np.arange(count) / count)
        for other in rng.choice(ranked, count, p=weights / weights.sum()):
            value, x = recent[rng.integers(count)]
            leader = best[rng.integers(max(2, int(0.7 * count * np.exp(-7 * rate))))][1]
            move = leader - x + recent[other][1] - best[rng.integers(count)][1]
            is_new = rng.random(size) < rng.normal(rng.choice(history), 0.05)
            is_new[rng.integers(size)] = True
            y = x + is_new * rng.normal(0.4 + 0.25 * np.tanh(5 * rate), 0.02) * move
            y = np.where(abs(y) > 5, (x + 5 * np.sign(y)) / 2, y)
            if (new := fun(y)) <= value:
                recent = [*recent[1:], (new, y)]
                found.append((new, y))
                gains.append((value - new, is_new.mean()))
        if gains and (own := np.array(gains))[:, 0].sum() > 0:
            mean = own[:, 0] @ own[:, 1] ** 2 / (own[:, 0] @ own[:, 1])
            history = [*history[1:], (history[0] + mean) / 2]
        rate, spent = len(found) / count, spent + count
        count = int(8 + (first - 8) * max(1 - spent / budget, 0))
        recent = [recent[i] for i in sorted(np.argsort([value for value, _ in recent])[:count])]
        best = sorted(best + found, key=lambda own: own[0])[:count]
    return best[0][0]


def test_success_rate_de_converges_as_fast_as_its_equations_in_numpy(x64):
    fun, rng = lambda x: ((x - 1) ** 2).sum(), np.random.default_rng(0)
    expected = np.log10([success_rate_de(fun, 6, 2000, rng) for _ in range(9)])
    run = lambda key: ep.minimize(fun, BOX, SuccessRateDE(2000.0, 8), max_evals=2000, key=key).fun
    assert np.median(np.log10(over_seeds(run, 15))) == pytest.approx(np.median(expected), rel=0.25)


def test_a_long_run_turns_to_differential_evolution_only_if_cma_creeps():
    ripples, algorithm = ep.problems.rastrigin(6).shifted(1), ep.default_algorithm(BOX, 15_000)
    steps = 15_000 // algorithm.batch_size(BOX)

    @jax.jit
    def run(wasted):
        state = algorithm.init(0, BOX)

        def step(own, _):
            turns = own.search.memory
            inner = turns.searches["portfolio"]
            policy = inner.memory.policy.replace(small_runs=jnp.array([wasted, 0]))
            inner = inner.replace(memory=inner.memory.replace(policy=policy))
            own = own.replace(
                search=own.search.replace(memory=turns.with_search("portfolio", inner))
            )
            return algorithm.step(own, ripples), algorithm.pending_stage(own.search)

        return jax.lax.scan(step, state, length=steps)

    assert (run(-(10**6))[1] < 2).all()
    state, stages = run(10**6)
    turn = np.flatnonzero(stages == 2) / steps
    assert (turn[0], turn[-1], len(turn) / steps) == pytest.approx((0.3, 0.9, 0.6), abs=0.01)
    searches = state.search.memory.searches
    assert searches["portfolio"].memory.incumbent.fitness.value == state.best_fun
    assert state.best_fun <= searches["differential"].memory.best.fitness.value[0] < 8
