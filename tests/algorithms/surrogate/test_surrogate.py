"""What a tuner promises: few trials, no repeats, and an end when nothing is left."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.space import as_space
from tests.helpers import sphere

SPACE = {
    "rate": ep.Box(1e-5, 1, log=True),
    "share": ep.Box(0, 1),
    "width": ep.Integer(16, 4096, log=True),
    "trees": ep.Integer(10, 500, step=10),
    "kind": ep.Choice(["a", "b", "c", "d"]),
}


def loss(p, failing_above=9.0):
    value = (
        (jnp.log10(p["rate"]) + 2.5) ** 2 + (p["share"] - 0.3) ** 2 + (p["trees"] / 200 - 1) ** 2
    )
    value += 0.2 * jnp.log(p["width"] / 300) ** 2 + jnp.array([0.5, 0.3, 0, 0.4])[p["kind"]]
    return jnp.where(p["share"] > failing_above, jnp.nan, value)


def results(algorithm, seeds=9, failing_above=9.0, **options):
    run = lambda key: ep.minimize(loss, SPACE, algorithm, key=key, args=(failing_above,), **options)
    return [run(key) for key in range(seeds)]


def median(runs):
    return np.median([run.fun for run in runs])


def test_it_needs_far_fewer_trials_than_random_search_and_avoids_failures():
    assert median(results(None, max_evals=60)) < median(results(ep.DE(600), max_evals=600)) / 4
    failing = results(None, max_evals=60, failing_above=0.4)  # 60% of the space
    assert median(failing) < 0.15
    assert np.median([np.isnan(run.history.mean[20:]).mean() for run in failing]) < 0.35


def test_batches_are_distinct_diverse_and_start_with_every_given_point():
    starts = [
        {"rate": 0.1, "share": s, "width": 333, "trees": 50, "kind": "b"}
        for s in (0, 0.25, 0.5, 0.75, 1)
    ]
    runs = results(ep.Surrogate(4), 5, max_evals=80, x0=starts)
    assert median(runs) < 0.1
    for run in runs:
        rows = run.trials()
        assert [(row["share"], row["width"]) for row in rows[:5]] == [
            (s["share"], 333) for s in starts
        ]
        assert len({tuple(row.values()) for row in rows}) == 80
    early = np.array(
        [Coding(run.state.space).settings(run.history.trials["genomes"][3]) for run in runs]
    )
    apart = np.abs(early[:, :, None] - early[:, None]).max(axis=-1) + np.eye(4)
    assert np.median(apart.min(axis=(1, 2))) > 0.1


def test_it_finds_an_optimum_on_the_edge_of_a_constraint():
    limit = ep.Constraints(lambda x: 1 - x.sum())
    run = lambda key: ep.minimize(
        sphere, ep.Box(-2, 2, 3), ep.Surrogate(), key=key, constraints=limit, max_evals=80
    )
    runs = [run(key) for key in range(7)]
    assert all(each.success for each in runs) and 1 / 3 <= median(runs) < 0.38


def test_with_noise_it_may_repeat_and_its_mean_is_near_the_optimum():
    true = lambda k: sphere(k - 3) / 4
    noisy = ep.stochastic(lambda k, key: true(k) + jax.random.normal(key))
    runs = [ep.minimize(noisy, ep.Integer(0, 7, 2), key=key, max_evals=120) for key in range(15)]
    assert all(run.nfev == 120 for run in runs)  # of 64 points
    assert np.mean([true(run.mean) for run in runs]) < 0.3  # a neighbor of the optimum has 0.25


def test_with_noise_one_lucky_trial_does_not_become_the_mean():
    algorithm = ep.Surrogate(12, noisy=True)
    state = algorithm.init(0, ep.Integer(0, 7), x0=[1] * 6 + [6] * 6)
    state = algorithm.tell(state, [0.0, 0.1, 0.2, 0.1, 0.0, 0.2, -0.1, 3, 2, 3, 4, 3])
    assert (state.best_x, algorithm.mean(state)) == (6, 1)


@pytest.mark.parametrize(
    ("space", "algorithm", "points", "nfev"),
    [
        (
            {
                "a": ep.Integer(1, 9, log=True),
                "b": ep.Choice(["x", "y", "z"]),
                "c": ep.Bits(2),
                "d": ep.Box(1, 1),
                "e": ep.Permutation(2),
            },
            ep.Surrogate(memory=16),
            216,
            216,
        ),
        (ep.Integer(0, 20, step=2), ep.Surrogate(4), 11, 12),
    ],
    ids=["mixed", "batches"],
)
def test_a_small_space_is_used_up_without_a_repeat(space, algorithm, points, nfev):
    f = lambda p: sum(jnp.sin(leaf * 1.0).sum() for leaf in jax.tree.leaves(p))
    result = ep.minimize(f, space, algorithm, max_evals=5000)
    assert (result.status, result.success, result.nfev) == (ep.Status.EXHAUSTED, True, nfev)
    assert len({str(row) for row in result.trials()[:points]}) == points
    assert "every point" in result.message


def test_a_converged_search_repeats_nothing_in_a_large_space_and_its_state_does_not_grow():
    space = {"k": ep.Integer(0, 30, 4), "x": ep.Box(0, 1)}
    f = lambda p: p["k"].sum() + p["x"]  # the optimum is a corner, where mutations are clipped
    result = ep.minimize(f, space, ep.Surrogate(memory=32), max_evals=400)
    assert result.fun == 0 and len({str(row) for row in result.trials()}) == 400
    chex.assert_trees_all_equal_shapes(result.state, ep.Surrogate(memory=32).init(0, space))


def test_settings_stand_for_the_points_of_every_kind_of_part():
    space = as_space(
        SPACE | {"bits": ep.Bits(3), "order": ep.Permutation(5), "free": ep.Unbounded(jnp.ones(2))}
    )

    @jax.jit
    def both(key):
        genomes, coding = space.sample(key, 50), Coding(space)
        return [
            jax.vmap(space.decode)(g) for g in (genomes, coding.genomes(coding.settings(genomes)))
        ]

    @given(st.integers(0, 2**31 - 1))
    def check(seed):
        chex.assert_trees_all_close(*both(seed), rtol=1e-5, atol=1e-6)

    check()


def crashing_sphere(x, rng, share):
    return np.nan if rng.random() < share else np.sum((x - 0.7) ** 2)


def test_trials_that_crash_whatever_their_settings_cost_only_themselves():
    def typical(share):
        f, evals = ep.on_host(crashing_sphere), round(50 / (1 - share))
        options = lambda key: {"key": key, "args": (np.random.default_rng(key), share)}
        return median(
            [ep.minimize(f, ep.Box(-2, 3, 4), max_evals=evals, **options(k)) for k in range(9)]
        )

    assert typical(0.2) < 20 * typical(0) < 0.05  # as the worst value, they would leave about 1


@pytest.mark.parametrize(("batch", "starts"), [(20, 3)])
def test_a_batch_that_is_chosen_in_rounds_uses_a_space_up_without_repeats(batch, starts):
    space = ep.Integer(np.zeros(2, int), np.array([5, 9]))
    x0 = np.array([[index % 6, index] for index in range(starts)]) if starts else None
    algorithm = ep.Surrogate(batch, memory=64)
    result = ep.minimize(jnp.sum, space, algorithm, x0=x0, max_evals=600, record="population")
    tried = np.asarray(result.history.population[: result.nit]).reshape(-1, 2)
    assert (
        result.status == ep.Status.EXHAUSTED and len(np.unique(tried, axis=0)) == len(tried) == 60
    )
