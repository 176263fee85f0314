import jax
import numpy as np
import pytest
from scipy.optimize import rosen

import evojax_pop as ep

TEXTBOOK = {
    "sphere": lambda x: x @ x,
    "ellipsoid": lambda x: x[0] ** 2 + 1e6 * x[1] ** 2,
    "rosenbrock": rosen,
    "rastrigin": lambda x: 20 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
    "ackley": lambda x: (
        20 + np.e - 20 * np.exp(-0.2 * np.sqrt(x @ x / 2)) - np.exp(np.cos(2 * np.pi * x).mean())
    ),
    "griewank": lambda x: 1 + x @ x / 4000 - np.prod(np.cos(x / np.sqrt([1, 2]))),
    "schwefel": lambda x: 2 * 418.9828872724338 - x @ np.sin(np.sqrt(np.abs(x))),
    "egg_crate": lambda x: x @ x + 25 * np.sum(np.sin(x) ** 2),
    "himmelblau": lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
}


@pytest.mark.parametrize("name", sorted(set(ep.problems.__all__) - {"Problem", "bbob"}))
def test_values_and_optima_also_when_shifted_and_rotated(x64, name):
    make = getattr(ep.problems, name)
    problem = make() if name in ("egg_crate", "himmelblau") else make(2)
    points = np.random.default_rng(0).uniform(-1, 1, (500, 2)) * problem.half_width
    np.testing.assert_allclose(jax.vmap(problem)(points), [TEXTBOOK[name](x) for x in points])
    for moved in (problem, problem.shifted(1), problem.shifted(2).rotated(3)):
        np.testing.assert_allclose(jax.vmap(moved)(moved.optima), moved.minimum, atol=1e-9)
        assert jax.vmap(moved)(points).min() > moved.minimum
    assert not np.allclose(moved.optimum, problem.optimum)
