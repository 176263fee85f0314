"""Each form for a CPU, and the portable one beside it, against NumPy."""

import jax
import numpy as np
import pytest

from evojax_pop.kernels import linalg, loops


@pytest.fixture(params=[False, True], ids=["library", "fused"])
def rng(request, monkeypatch, x64):
    monkeypatch.setattr(loops, "ARE_FUSED", request.param)
    return np.random.default_rng(0)


def compiled(function):
    return jax.jit(lambda *args: function(*args))


@pytest.mark.parametrize("size", [1, 2, 7, 17, 49])
def test_factors_and_solutions(rng, size):
    root, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix = root @ root.T + np.eye(size)
    factor, solve = compiled(linalg.cholesky_and_solve), compiled(linalg.solve_positive)
    lower, (upper, half) = np.linalg.cholesky(matrix), factor(matrix, vector)
    np.testing.assert_allclose(upper, lower.T, atol=1e-10)
    np.testing.assert_allclose(half, np.linalg.solve(lower, vector), atol=1e-10)
    np.testing.assert_allclose(solve(matrix, vector), np.linalg.solve(matrix, vector), atol=1e-10)
    matrix[-1, -1] = -1
    np.testing.assert_array_equal(np.column_stack(factor(matrix, vector)), np.eye(size, size + 1))
    assert np.isnan(solve(matrix, vector)).all()


@pytest.mark.parametrize(("count", "size"), [(5, 3), (37, 10), (40, 10), (1100, 2), (70, 33)])
def test_products_and_sums(rng, count, size):
    rows, matrix = rng.normal(size=(count, size)), rng.normal(size=(size, size))
    first, second = rng.normal(size=(2, count))
    shift, scatter = compiled(linalg.weighted_moments)(first, second, rows)
    np.testing.assert_allclose(shift, first @ rows)
    np.testing.assert_allclose(scatter, np.einsum("k,ki,kj", second, rows, rows))
    np.testing.assert_allclose(compiled(linalg.small_matmul)(rows, matrix), rows @ matrix)
    kept = first[second > 0]
    deviation = compiled(linalg.mean_deviation)(first, second > 0)
    np.testing.assert_allclose(deviation, np.abs(kept - kept.mean()).mean())
