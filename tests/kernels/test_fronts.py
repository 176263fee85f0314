"""The kernels for several objectives that the indicators do not reach."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from evojax_pop.kernels import dominance, hypervolume, sorting
from tests.helpers import on_a_sphere, plain_ranks


@pytest.mark.parametrize("objectives", [2, 3])
def test_only_the_first_of_equal_points_leads(objectives):
    values = np.random.default_rng(1).integers(4, size=(90, objectives)).astype(np.float32)
    values[:, -1] = np.maximum(values[:, -1], 3 - values[:, 0])
    firsts = np.unique(values, axis=0, return_index=True)[1]
    expected = sorted(firsts[plain_ranks(values)[firsts] == 0])
    assert np.flatnonzero(dominance.is_leading(jnp.asarray(values))).tolist() == expected
    ranks = dominance.ranks(jnp.asarray(values), copies_fall_behind=True)
    assert np.flatnonzero(ranks == 0).tolist() == expected


@pytest.mark.parametrize("count", [1, 500, 40_000])
def test_grouping_keeps_the_order_within_groups(count):
    rng = np.random.default_rng(2)
    groups, order = rng.integers(count, size=count) // 7 * 7, rng.permutation(count)
    found = jax.jit(sorting.grouped)(groups, order)
    np.testing.assert_array_equal(found, order[np.argsort(groups[order], kind="stable")])


@pytest.mark.parametrize(("objectives", "error"), [(2, 1e-4), (3, 1e-4), (4, 0.25)])
def test_losses_are_moocores_contributions(objectives, error):
    values, is_present = on_a_sphere(60, objectives), np.arange(60) % 4 > 0
    losses = jax.jit(lambda gains: hypervolume.by_volume(gains)(jnp.array(is_present)).losses)(
        1.1 - values
    )
    expected = moocore.hv_contributions(values[is_present], ref=np.full(objectives, 1.1))
    found = losses[is_present] / (
        losses[is_present].sum() / expected.sum() if objectives > 3 else 1
    )
    assert np.abs(found - expected).sum() < error * expected.sum()


@pytest.mark.parametrize("objectives", [2, 3])
def test_thinning_keeps_what_dropping_one_at_a_time_keeps(objectives, x64):
    values, left = on_a_sphere(50, objectives), list(range(50))
    while len(left) > 35:
        left.pop(moocore.hv_contributions(values[left], ref=np.full(objectives, 1.1)).argmin())
    everyone = jnp.ones(50, bool)
    thin = lambda gains: hypervolume.thinned(hypervolume.by_volume(gains), everyone, ~everyone, 35)
    assert np.flatnonzero(jax.jit(thin)(1.1 - values)).tolist() == left


def test_thinning_ends_on_copies_and_keeps_the_safe_points():
    gains, is_safe = jnp.ones((40, 3)), jnp.arange(40) % 20 == 7
    for judge in hypervolume.by_nearness(gains), hypervolume.in_space(gains, 0):
        stays = hypervolume.thinned(judge, jnp.ones(40, bool), is_safe, 5)
        assert stays.sum() == 5 and stays[is_safe].all()
