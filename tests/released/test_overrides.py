"""A subclass may override any released method, and the library then calls the override."""

import jax
import numpy as np
import pytest

import evojax_pop as ep
from tests.fixtures.cases import BOX, CrossEntropy
from tests.helpers import sphere

OF_EVERY_ALGORITHM = ["begin", "launch", "advance", "move_on", "keep_inside", "substitute"]
OF_A_DISTRIBUTION = ["begin_at", "start_at", "update", "sample", "evolve", "adopt"]


def listening(kind, names):
    """A subclass that notes the calls of these methods, and the set in which it does."""
    heard = set()

    def override(name):
        def method(self, *args, **options):
            heard.add(name)
            return getattr(kind, name)(self, *args, **options)

        return method

    return type("Listening", (kind,), {name: override(name) for name in names}), heard


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (CrossEntropy, [*OF_EVERY_ALGORITHM, "start", "evolve", "origins"]),
        (ep.CMAES, OF_EVERY_ALGORITHM + OF_A_DISTRIBUTION),
    ],
)
def test_overrides_are_called_also_inside_a_wrapper(kind, names):
    subclass, heard = listening(kind, names)
    wrapped = ep.Restart(ep.Memetic(subclass()))
    jax.eval_shape(lambda: ep.minimize(sphere, BOX, wrapped, generations=2))
    assert heard == set(names)


def test_overrides_of_a_wrapper_are_called():
    names = ["begin", "launch", "advance", "move_on", "kept"]
    subclass, heard = listening(ep.Islands, names)
    islands = subclass(ep.DE(5))
    jax.eval_shape(lambda: islands.population(islands.step(islands.init(0, BOX), sphere)))
    assert heard == set(names)


def test_what_an_override_returns_counts():
    class OnAGrid(ep.DE):
        def begin(self, key, space, blank, x0=None):
            search = super().begin(key, space, blank, x0=x0)
            return search.replace(candidates=search.candidates.round())

        def move_on(self, key, space, search, fitness, gradients):
            search = super().move_on(key, space, search, fitness, gradients=gradients)
            return search.replace(candidates=search.candidates.round())

    points = ep.minimize(sphere, BOX, OnAGrid(8), generations=4, record=True).history.population
    np.testing.assert_array_equal(points, np.round(points))
