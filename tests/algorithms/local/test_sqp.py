import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from evojax_pop.algorithms.local import sqp

BOX, NORMAL = ep.Box(-2, 2, shape=3), np.array([1.0, 2.0, 3.0])


def measured(points, failed=()):
    lost = jnp.zeros(len(points)).at[np.array(failed, int)].set(jnp.nan)
    limits = (points @ NORMAL + 1 + lost)[:, None]
    none = limits[:, :0]
    values, violation = (points**2).sum(axis=1) + lost, jnp.maximum(limits[:, 0], 0)
    return ep.Fitness(values, violation, inequality=limits, equality=none, tolerance=none)


def test_a_difference_that_fails_leaves_the_last_slope_in_place():
    key, advance = jax.random.key(0), jax.jit(sqp.advance)
    descent = first = sqp.start(BOX, jnp.ones(3), measured(jnp.zeros((4, 3))))
    for failed in (), (2,):
        fitness = measured(descent.candidates(BOX, 4), failed)
        descent = advance(key, BOX, descent, fitness, None, jnp.inf, 100.0)
    assert (descent.base.point != first.base.point).all()
    np.testing.assert_allclose(descent.base.slopes[1], NORMAL / np.linalg.norm(NORMAL), rtol=0.01)
