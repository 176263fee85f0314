"""A function of the suite as a `Problem`."""

import functools

from evojax_pop.problems.coco.functions import FUNCTIONS
from evojax_pop.problems.coco.instances import Instance
from evojax_pop.problems.problem import Problem
from evojax_pop.support import checks

_MOST_INSTANCES = 200_000  # beyond which COCO's seeds leave the range of its generator


def bbob(function: int, dimension: int, instance: int = 1) -> Problem:
    """A function of COCO's bbob suite on [-5, 5], with the same values as COCO's own code.

    Its `minimum` lies anywhere within +-1000, so float32 resolves only about 1e-4 above that.
    Turn `jax_enable_x64` on for COCO's final target of 1e-8.

    Args:
        function: From 1 to 24. Up to 5 they are separable, and from 15 on they have many minima.
        dimension: At least 2.
        instance: From 1 on. It picks the optimum, the minimum and the rotations.

    Example:
        >>> problem = ep.problems.bbob(8, dimension=10)
        >>> problem.name, problem.minimum
        ('bbob f8 rosenbrock, 10-D, instance 1', 149.15)
    """
    checks.count("bbob", "function", function)
    checks.count("bbob", "dimension", dimension, 2)
    checks.count("bbob", "instance", instance)
    checks.number("bbob", "function", function, 1, len(FUNCTIONS))
    checks.number("bbob", "instance", instance, 1, _MOST_INSTANCES)
    return _problem(Instance(int(function), int(dimension), int(instance)))


@functools.lru_cache(512)  # the same object again needs no compiling
def _problem(own: Instance) -> Problem:
    make, minimum = FUNCTIONS[own.function - 1], own.minimum
    optimum, excess = make(own)
    optima, words = optimum[None].astype(float), make.__name__.replace("_", " ")
    optima.flags.writeable = False
    name = f"bbob f{own.function} {words}, {own.size}-D, instance {own.number}"
    return Problem(name, lambda x: excess(x) + minimum, 5.0, optima, minimum)
