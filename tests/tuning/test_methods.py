"""How well the methods search, and how they divide a budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.tuning.forecasts import projected
from evojax_pop.tuning.halving import Rungs
from tests.tuning.tasks import FUNCTIONS, LIMITS, SPACE, counted


@settings(max_examples=300)
@given(st.integers(1, 200), st.floats(1, 300), st.integers(1, 64), st.integers(0, 500))
def test_a_plan_keeps_to_its_budget_and_finishes_a_training(rounds, trainings, parallel, more):
    budget = int(rounds * trainings)
    rungs = Rungs.of(rounds, budget, parallel)
    plan, longer = (rungs.after(rungs.opening(budget), own) for own in (budget, budget + more))
    assert budget - rungs.batch * rungs.pause < plan.calls <= budget
    assert longer.calls <= budget + more and longer.stages[: len(plan.stages)] == plan.stages
    assert plan.stages[0].width == plan.width >= 1 and all(own.width for own in plan.stages)
    assert plan.stages[-1].first + plan.stages[-1].length == rounds


def test_clean_curves_are_followed_to_their_ends_and_noise_is_not():
    random, rounds = np.random.default_rng(0), np.arange(1, 41)
    floors, speeds = random.uniform(0, 1, (2, 30, 1))
    paused = lambda curves: jnp.where(rounds <= 8, curves, jnp.nan)
    clean = floors + np.exp(-0.3 * speeds * rounds)
    guess = jax.jit(projected, static_argnums=1)
    np.testing.assert_allclose(guess(paused(clean), 8), clean[:, -1], atol=0.02)
    noisy = floors + 0.05 * random.normal(size=clean.shape)
    assert np.std(guess(paused(noisy), 8) - floors[:, 0]) < 0.08


def early_leaders_lose(settings, rounds):
    """The expected loss of noisy descent: a high rate falls fast, and stays high."""
    left = np.exp(-2 * settings["rate"] * rounds)
    return left + (1 - left) * settings["rate"] + 0.2 * (settings["shift"] - 0.3) ** 2


@pytest.mark.slow
def test_where_the_early_leaders_lose_halving_is_no_worse_than_whole_trainings():
    space = {"rate": ep.Box(1e-3, 1, log=True), "shift": ep.Box(-1, 1)}
    rates = {"rate": np.geomspace(1e-3, 1, 5000), "shift": 0.3}
    leader, least = early_leaders_lose(rates, 5).argmin(), early_leaders_lose(rates, 30).min()
    assert early_leaders_lose(rates, 30)[leader] > 2 * least
    train = ep.on_host(lambda done, own, key: (done + 1, early_leaders_lose(own, done + 1)))
    whole = ep.on_host(lambda own: early_leaders_lose(own, 30))
    ours = [ep.tune(lambda *_: 0, train, space, rounds=30, budget=300, key=k).fun for k in range(8)]
    plain = [ep.minimize(whole, space, max_evals=10, key=key).fun for key in range(8)]
    assert np.median(ours) < min(np.median(plain), 1.1 * least)


@pytest.mark.slow
def test_a_larger_budget_goes_on_from_a_checkpoint(tmp_path):
    run = lambda **own: ep.tune(
        *FUNCTIONS["host"], SPACE, checkpoint=tmp_path / "run", **LIMITS | own
    )
    first, (second, calls) = run(), counted(lambda: run(budget=100))
    assert 25 < calls == second.nfev - first.nfev and second.nfev <= 100 and second.fun <= first.fun
    assert [row["rate"] for row in first.trials()] == [row["rate"] for row in second.trials()][
        : len(first.trials())
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("rounds", "budget"), [(1, 1), (1, 12), (7, 7)])
def test_the_least_budgets_give_a_whole_training(rounds, budget):
    train = ep.on_host(lambda done, own, key: (done + 1, own))
    result = ep.tune(lambda *_: 0, train, ep.Integer(1, 12), rounds=rounds, budget=budget)
    assert result.model == rounds and result.nfev == budget and result.success
    assert len({row["x"] for row in result.trials()}) == budget // rounds


@pytest.mark.slow
def test_pbt_beats_every_constant_rate_where_greed_is_punished():
    curvatures, noise = np.float32([1, 0.01]), np.float32([4, 0])

    def train(squares, rate, key=None):  # a lower rate pays at once, and starves the flat direction
        for _ in range(10):
            squares = (1 - rate * curvatures) ** 2 * squares + rate**2 * noise
        return squares, squares @ curvatures

    def last_score(choose):
        squares, rates = 1 / curvatures, np.geomspace(1e-3, 1, 200)[:, None]
        for _ in range(40):
            squares, scores = train(squares, rates)
            squares = choose(squares, scores)
        return scores.min()

    constant, greedy = (
        last_score(lambda own, _: own),
        last_score(lambda own, scores: own[scores.argmin()]),
    )
    space, init = ep.Box(1e-3, 1, log=True), lambda *_: 1 / curvatures
    run = lambda key: ep.tune(init, train, space, ep.PBT(16), rounds=40, budget=640, key=key).fun
    assert np.median(jax.vmap(run)(jnp.arange(16))) < 0.6 * min(constant, greedy)


@pytest.mark.slow
def test_pbt_changes_integers_and_choices_within_their_space():
    space = {"step": ep.Integer(0, 20, step=5), "side": ep.Choice(["left", "right", "none"])}

    def train(model, own, key):
        assert own["step"] in (0, 5, 10, 15, 20)
        wanted = (5, "left") if model[0] < 15 else (15, "right")
        miss = model[1] + abs(own["step"] - wanted[0]) + 5 * (own["side"] != wanted[1])
        return (model[0] + 1, miss), miss

    result = ep.tune(
        lambda *_: (0, 0), ep.on_host(train), space, ep.PBT(30), rounds=40, budget=1200
    )
    schedule = result.as_python(result.schedule)
    assert [(schedule["step"][at], schedule["side"][at]) for at in (12, 39)] == [
        (5, "left"),
        (15, "right"),
    ]
