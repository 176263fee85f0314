import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep


def bits(text):
    return np.array([int(digit) for digit in text])


def test_the_worked_example():
    space = ep.Binary(ep.Box([-3.0, 4.1], [12.1, 5.8]), decimals=4)
    genome = bits("011011100110001010110011011001101")
    assert (space.lengths, space.n_bits) == ((18, 15), 33)
    exact = [-3 + 113034 * 15.1 / (2**18 - 1), 4.1 + 26317 * 1.7 / (2**15 - 1)]
    np.testing.assert_allclose(space.decode(genome), exact, atol=2e-6)
    np.testing.assert_allclose(space.decode(genome), [3.5110, 5.4654], atol=5e-5)
    np.testing.assert_array_equal(space.encode(exact), genome)


def test_lengths_are_the_least_that_suffice():
    assert ep.Binary(ep.Box(0, [0.7, 0.8, 0.3, 0.0]), decimals=1).lengths == (3, 4, 2, 1)
    assert ep.Binary(ep.Box(-10, 10, shape=2)).n_bits == 36


def test_the_gray_code():
    codes = ep.Binary(ep.Box(0, 7), bits=3, gray=True).encode(np.arange(8.0))
    expected = ["000", "001", "011", "010", "110", "111", "101", "100"]
    np.testing.assert_array_equal(codes, [bits(code) for code in expected])


def test_four_gray_bits_on_a_quartic():
    space = ep.Binary(ep.Box(-4, 1), bits=4, gray=True)
    decoded = space.decode(np.stack([bits(code) for code in ("0110", "1100", "1000")]))
    np.testing.assert_allclose(decoded, [-2.67, -1.33, 1], atol=5e-3)
    quartic = lambda x: x**4 + 5 * x**3 + 4 * x**2 - 4 * x + 1
    assert ep.minimize(quartic, space, ep.GA(), generations=10).x == pytest.approx(-3, abs=1e-5)


@pytest.mark.parametrize("gray", [False, True])
@pytest.mark.parametrize(("dtype", "lengths"), [("float32", [1, 7, 24]), ("float64", [25, 33, 52])])
def test_encoding_round_trips_and_is_exact(x64, gray, dtype, lengths):
    lower, upper = np.array([0, 2.5, -600], dtype), np.array([1, 3, 600], dtype)
    space = ep.Binary(ep.Box(lower, upper), bits=lengths, gray=gray)
    decode, encode = jax.jit(space.decode), jax.jit(space.encode)

    def code(integers):
        words = [k ^ (k >> 1) if gray else k for k in integers]
        return bits("".join(f"{word:0{m}b}" for word, m in zip(words, lengths, strict=True)))

    @given(st.tuples(*(st.integers(0, 2**m - 1) for m in lengths)))
    def check(integers):
        x = decode(code(integers))
        exact = lower + np.array(integers) * ((upper - lower) / (2.0 ** np.array(lengths) - 1))
        np.testing.assert_allclose(x, exact, atol=1200 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(encode(x), code(integers))

    check()


@given(st.integers(0, 2**20 - 2))
def test_gray_neighbors_differ_in_one_bit(k):
    a, b = ep.Binary(ep.Box(0, 2**20 - 1), bits=20, gray=True).encode(jnp.array([k, k + 1.0]))
    assert (a != b).sum() == 1


@pytest.mark.parametrize(("lower", "upper", "decimals"), [(-10, 10, 7), (1e5, 1e5 + 1, 4)])
def test_a_grid_that_float32_cannot_hold_is_refused(lower, upper, decimals):
    with pytest.raises(ValueError, match=r"bits, a finer grid than float32.*jax_enable_x64"):
        ep.Binary(ep.Box(lower, upper), decimals)
