"""How well the methods search, and how they divide a budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.tuning.forecasts import extrapolated, is_harmed
from evojax_pop.tuning.promotion import rungs_of
from tests.tuning.tasks import FUNCTIONS, LIMITS, SPACE, counted


@settings(max_examples=300)
@given(st.integers(1, 10**6))
def test_the_rungs_rise_to_a_whole_training(rounds):
    rungs = rungs_of(rounds)
    assert rungs[0] >= 1 and rungs[-1] == rounds and (np.diff(rungs) > 0).all()
    assert rounds < 20 or (len(rungs) >= 4 and rungs[0] <= rounds / 15)


def test_clean_curves_are_followed_to_their_ends_and_noise_is_not():
    random, rounds = np.random.default_rng(0), np.arange(1, 41)
    floors, speeds = random.uniform(0, 1, (2, 30, 1))
    paused = lambda curves: jnp.where(rounds <= 8, curves, jnp.nan)
    clean, guess = floors + np.exp(-0.3 * speeds * rounds), jax.jit(extrapolated)
    np.testing.assert_allclose(guess(paused(clean), 8, 1.0), clean[:, -1], atol=0.02)
    noisy = floors + 0.05 * random.normal(size=clean.shape)
    assert np.std(guess(paused(noisy), 8, 0.0) - floors[:, 0]) < 0.06


def test_only_a_model_that_is_worse_than_an_untrained_one_is_harmed():
    rounds, harmed = np.arange(1, 21), jax.jit(jax.vmap(is_harmed, (0, None)))
    slow = 2.3 - 1e-3 * rounds
    winners = {
        True: [2.3 * 1.1**rounds, 2.3 + 0.01 * rounds, np.where(rounds < 20, 1 / rounds, 7e9)],
        False: [0.3 + 0.01 * rounds, 0 * rounds, 1 / rounds],
    }
    for verdict, curves in winners.items():
        assert (harmed(np.array([[own, slow] for own in curves]), 0) == verdict).all()
    assert harmed(np.random.default_rng(0).normal(size=(200, 1, 20)), 0).mean() < 0.02


def on_curves(score, space, rounds, budget, seeds):
    """The results for `score(settings, round)`, which share their programs."""
    train = ep.on_host(lambda done, own, key: (done + 1, score(own, done + 1)))
    options = {"rounds": rounds, "budget": budget}
    return [ep.tune(lambda *_: 0, train, space, key=key, **options) for key in range(seeds)]


@pytest.mark.slow
def test_halving_turns_away_from_leaders_that_diverge_or_fail(full_xla):
    diverging = lambda rate, done: (
        0.49 * (1 - rate / 50) ** (2 * done) + 5e-9 * (1 - rate) ** (2 * done)
    )
    failing = lambda rate, done: np.nan if rate > 0.5 and done >= 14 else np.exp(-rate * done / 10)
    space, random = ep.Box(0.01, 5, log=True), np.random.default_rng(0)
    for score in diverging, failing:
        results = on_curves(score, space, 20, 200, 20)
        draws = np.vectorize(score)(0.01 * 500 ** random.random((1000, 10)), 20)
        plain, ours = np.fmin.reduce(draws, axis=1), [result.fun for result in results]
        assert np.median(ours) < np.median(plain) and max(ours) < np.max(plain)
        assert all(result.success for result in results)
    assert max(row["rounds"] for own in results for row in own.trials() if row["error"]) == 14

    # Where the early scores point the wrong way, most of the budget goes to whole trainings.
    reverse = lambda rate, done: (1 if done > 15 else -1) * abs(np.log(rate)) + 9 * (done <= 15)
    ours = [result.fun for result in on_curves(reverse, space, 20, 200, 20)]
    assert np.median(ours) < 0.4  # as much as 10 random settings have in three runs of four

    (hopeless,) = on_curves(lambda rate, done: (1.1 + rate) ** done, space, 20, 200, 1)
    assert not hopeless.success and hopeless.status == ep.Status.DIVERGED
    assert "lower learning rates" in hopeless.message


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [1, 4])
def test_a_small_grid_is_covered_once(parallel):
    def train(done, own, key):  # the early leader overfits
        way = (done + 1) * (own["a"] + 1) / 10
        return done + 1, (way - 1) ** 2 + own["b"] / 10

    space, method = (
        {"a": ep.Integer(0, 2), "b": ep.Choice([0, 1, 2])},
        ep.Halving(parallel=parallel),
    )
    result = ep.tune(lambda *_: 0, train, space, method, rounds=10, budget=300)
    assert sorted((row["a"], row["b"]) for row in result.trials()) == list(np.ndindex(3, 3))
    assert result.fun == 0 and result.nfev <= 90 and result.status == ep.Status.EXHAUSTED


@pytest.mark.slow
def test_hopeless_trials_stop_at_several_rungs_on_noisy_curves(full_xla):
    random = np.random.default_rng(0)
    truth = lambda own, done: ((own - 0.3) ** 2).sum() + 1 / done
    score = lambda own, done: truth(own, done) + 0.03 * random.normal()
    results = on_curves(score, ep.Box(0, 1, shape=4), 50, 500, 5)
    for result in results:
        rounds = [row["rounds"] for row in result.trials()]
        assert len(rounds) > 40 and {2, 4, 9, 50} <= set(rounds)
    assert np.median([truth(result.x, np.inf) for result in results]) < 0.05  # random has 0.13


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
