import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evojax_pop import Fitness
from evojax_pop.core.state import count_evaluations

SPECIAL = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 3e38, -3e38]


@jax.jit
def rankings(fitness):
    pairs = fitness[:40, None].better_than(fitness[None, :40])
    return (
        fitness.order(),
        fitness.ranks(),
        fitness.argbest(),
        fitness.bottom(1),
        pairs,
        fitness.scalar(),
    )


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    ("size", "dtype"), [(1, "f4"), (40, "f4"), (700, "f4"), (700, "f8"), (70_000, "f4")]
)
def test_every_ranking_agrees_with_numpy(x64, size, dtype, constrained):
    @given(st.integers(0, 2**32))
    def check(seed):
        rng = np.random.default_rng(seed)
        value = np.where(rng.random(size) < 0.5, rng.choice(SPECIAL, size), rng.normal(size=size))
        value = value.astype(dtype)
        violation = (
            rng.choice([0, 0, 0.5, 2, np.inf], size).astype(dtype)
            if constrained
            else np.zeros(size, dtype)
        )
        order, ranks, best, worst, pairs, scalar = map(
            np.asarray, rankings(Fitness(value, violation if constrained else None))
        )
        expected = np.lexsort((value, violation))  # stable, with NaN last
        np.testing.assert_array_equal(order, expected)
        np.testing.assert_array_equal(ranks, np.argsort(expected))
        assert (best, worst[0]) == (expected[0], expected[-1])
        keys = list(
            zip(violation[:40], np.isnan(value), np.where(np.isnan(value), 0, value), strict=False)
        )
        np.testing.assert_array_equal(pairs, [[a < b for b in keys] for a in keys])
        assert np.isfinite(scalar).all()
        if not constrained:
            assert np.all(np.diff(scalar[expected]) >= 0)

    check()


def test_an_infeasible_point_counts_as_worse_than_every_feasible_one():
    fitness = Fitness(jnp.array([5.0, 7.0, -100.0, -200.0]), jnp.array([0, 0, 1.0, 3.0]))
    assert fitness.scalar().tolist() == [5, 7, 8, 10]


def test_evaluations_do_not_wrap_around():
    batches = jnp.int32(3000)
    assert count_evaluations(batches, 1_000_000) == 3_000_000_000
    assert jax.jit(lambda b: count_evaluations(b, 1_000_000))(batches) == 2_147_000_000
