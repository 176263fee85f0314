"""The standard test functions. Every minimum is 0."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.problems.problem import Problem
from evojax_pop.support import checks


def _problem(
    name: str, n: int, function: Callable[[Array], Array], half_width: float, at: float = 0.0
) -> Problem:
    checks.count(name, "n", n)
    return Problem(name, function, half_width, np.full((1, n), at))


def sphere(n: int = 10) -> Problem:
    """`sum(x^2)` on [-5, 5]."""
    return _problem("sphere", n, lambda x: jnp.sum(x**2), 5.0)


def ellipsoid(n: int = 10, condition: float = 1e6) -> Problem:
    """`sum(condition^(i / (n - 1)) x_i^2)` on [-5, 5]."""
    checks.positive("ellipsoid", "condition", condition)
    function = lambda x: jnp.sum(np.geomspace(1, condition, n).astype(x.dtype) * x**2)
    return _problem("ellipsoid", n, function, 5.0)


def rosenbrock(n: int = 10) -> Problem:
    """`sum(100 (x_{i+1} - x_i^2)^2 + (1 - x_i)^2)` on [-5, 5]; least where all x are 1."""
    checks.count("rosenbrock", "n", n, 2)
    function = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return _problem("rosenbrock", n, function, 5.0, at=1.0)


def rastrigin(n: int = 10) -> Problem:
    """`sum(x^2 + 10 (1 - cos(2 pi x)))` on [-5.12, 5.12]."""
    # 1 - cos(2 t) = 2 sin(t)^2, which does not cancel near the optimum.
    return _problem("rastrigin", n, lambda x: jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2), 5.12)


def ackley(n: int = 10) -> Problem:
    """`20 + e - 20 exp(-0.2 rms(x)) - exp(mean(cos(2 pi x)))` on [-32.768, 32.768]."""

    def function(x: Array) -> Array:
        ripple = -2 * jnp.mean(jnp.sin(math.pi * x) ** 2)
        return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2))) - math.e * jnp.expm1(ripple) + 0.0

    return _problem("ackley", n, function, 32.768)


def griewank(n: int = 10) -> Problem:
    """`1 + sum(x^2) / 4000 - prod(cos(x_i / sqrt(i)))` on [-600, 600]."""

    def function(x: Array) -> Array:
        roots = jnp.sqrt(jnp.arange(1, n + 1, dtype=x.dtype))
        return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / roots)))

    return _problem("griewank", n, function, 600.0)


def schwefel(n: int = 10) -> Problem:
    """`sum(418.98... - x sin(sqrt|x|))` on [-500, 500]; least where all x are 420.97.

    Beyond the box it rises quadratically, so that a shift or rotation brings in no lower value.
    """

    def function(x: Array) -> Array:
        inside = jnp.clip(x, -500, 500)
        wave = inside * jnp.sin(jnp.sqrt(jnp.abs(inside)))
        return jnp.sum(418.9828872724338 - wave + (x - inside) ** 2 / 100)

    return _problem("schwefel", n, function, 500.0, at=420.96874635998205)


def egg_crate() -> Problem:
    """`x^2 + y^2 + 25 (sin(x)^2 + sin(y)^2)` on [-10, 10]."""
    return _problem("egg crate", 2, lambda x: jnp.sum(x**2 + 25 * jnp.sin(x) ** 2), 10.0)


def himmelblau() -> Problem:
    """`(x^2 + y - 11)^2 + (x + y^2 - 7)^2` on [-6, 6], with four equal minima."""
    optima = [
        [3.0, 2.0],
        [-2.805118086952745, 3.131312518250573],
        [-3.779310253377747, -3.283185991286170],
        [3.584428340330492, -1.848126526964404],
    ]
    function = lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
    return Problem("Himmelblau", function, 6.0, np.array(optima))
