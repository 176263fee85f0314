import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import evojax_pop as ep
from evojax_pop.kernels import random
from tests.helpers import assert_frequencies


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (random.uniform, stats.uniform()),
        (random.symmetric, stats.uniform(-1, 2)),
        (random.normal, stats.norm()),
        (random.cauchy, stats.cauchy()),
        (lambda *a: jnp.concatenate(random.uniform_pair(*a)), stats.uniform()),
    ],
)
def test_distributions(x64, draw, law, dtype):
    sample = draw(5, (500, 400), dtype)
    assert sample.dtype == dtype
    assert stats.kstest(np.ravel(sample), law.cdf).pvalue > 1e-8


def test_the_float32_normal_quantile_is_accurate_for_every_input():
    u = (np.arange(2**23) * 2 + 1) / 2**24
    error = jax.jit(random.normal_quantile)(u.astype(np.float32)) - np.sqrt(2) * special.erfinv(u)
    assert np.abs(error).max() < 1e-4


def test_streams_of_neighboring_keys_are_uncorrelated():
    keys = [0, 1, *random.split(0), *random.split(1), random.fold(0, 0), random.fold(0, 1)]
    keys += [leaf for branch in random.split(0) for leaf in random.split(branch)]
    streams = [random.uniform(key, (100_000,)) for key in keys]
    streams += random.uniform_pair(2, (100_000,), "float32")
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 6 / np.sqrt(100_000)


def test_all_forms_of_a_key_agree():
    forms = [7, np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7)]
    assert len({tuple(np.asarray(random.key_words(key))) for key in forms}) == 1


def test_distinct_indices_are_uniform_over_all_arrangements():
    own = jnp.full(120_000, 2, jnp.int32)
    triples, counts = np.unique(
        np.stack(random.distinct(0, [own], [5] * 3)), axis=1, return_counts=True
    )
    assert list(map(tuple, triples.T)) == list(itertools.permutations([0, 1, 3, 4], 3))
    assert_frequencies(counts, np.full(24, 1 / 24))


def test_permutations_are_uniform():
    counts = np.unique(np.asarray(random.permutation(1, (60_000, 4))), axis=0, return_counts=True)[
        1
    ]
    assert_frequencies(counts, np.full(24, 1 / 24))


UNIT = ep.Box(0, 1, shape=8)
ZEROS = jnp.zeros((64, 8))


@pytest.mark.slow
@pytest.mark.parametrize("as_key", [lambda seed: seed, jax.random.key], ids=["int", "typed"])
@pytest.mark.parametrize(
    "draw",
    [
        lambda key: UNIT.sample(key, 64),
        lambda key: ep.initialization.LatinHypercube().sample(key, UNIT, 64),
        lambda key: ep.selection.Tournament(1)(key, jnp.zeros(1024), 512) / 1024,
        lambda key: ep.mutation.UniformReset(1.0)(key, ZEROS, UNIT),
        lambda key: ep.crossover.Blend(0.0)(key, ZEROS, ZEROS + 1)[0],
    ],
)
def test_neighboring_seeds_give_independent_draws(draw, as_key):
    both = jax.jit(jax.vmap(lambda seed: draw(as_key(seed))))(jnp.arange(4000))
    cells = np.minimum(np.asarray(both) * 64, 63).astype(int)
    table = np.bincount((64 * cells[::2] + cells[1::2]).ravel(), minlength=64**2)
    assert stats.chisquare(table).pvalue > 1e-8


def test_float64_draws_refine_those_of_float32(x64):
    for draw in random.uniform, random.symmetric:
        np.testing.assert_allclose(
            draw(3, (999,), "float64"), draw(3, (999,), "float32"), atol=2e-7
        )
