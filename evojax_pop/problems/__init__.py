"""Test functions with known optima. Each is callable, and has `space`, `optimum` and `minimum`."""

from evojax_pop.problems.coco import bbob
from evojax_pop.problems.functions import (
    ackley,
    egg_crate,
    ellipsoid,
    griewank,
    himmelblau,
    rastrigin,
    rosenbrock,
    schwefel,
    sphere,
)
from evojax_pop.problems.problem import Problem

__all__ = [
    "Problem",
    "ackley",
    "bbob",
    "egg_crate",
    "ellipsoid",
    "griewank",
    "himmelblau",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "sphere",
]
