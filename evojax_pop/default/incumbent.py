"""A point with its fitness, and random points near one."""

from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws
from evojax_pop.kernels.branching import select
from evojax_pop.support.structs import Number, Struct


class Incumbent(Struct):
    """The best genome so far."""

    point: Array
    fitness: Fitness

    def or_best_of(self, points: Array, fitness: Fitness) -> "Incumbent":
        """This, or the best of a batch if that is better."""
        best = fitness.argbest()
        return select(
            fitness[best].better_than(self.fitness), Incumbent(points[best], fitness[best]), self
        )


def near(key: Array, space: Space, point: Array, sigma: Number) -> Array:
    """A random genome near `point`, in which a few discrete values change too."""
    noise_key, bounds_key = draws.split(key)
    spread = sigma * space.geometry.scale + 2 * space.geometry.min_step
    moved = point + spread * draws.normal(noise_key, point.shape, space.dtype)
    return space.settled(bounds.repair("reflect", bounds_key, space, moved[None], point[None]))[0]
