"""Ways to draw the first population. Every algorithm takes one as `initializer=`.

The rows of `x0` replace the first points drawn. Extra evaluations take steps of their own at
the start of the run and count in `nfev`. A method that samples from a distribution starts at
the mean of the first population.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.core import bounds
from evojax_pop.core.space import Space, along
from evojax_pop.core.warmup import Initializer, LocalSearch
from evojax_pop.kernels import random
from evojax_pop.operators.local_search import local_search
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

__all__ = ["BestOf", "Cauchy", "Initializer", "LatinHypercube", "LocalDescent", "Normal", "Uniform"]


class Uniform(Initializer):
    """Uniform in a bounded space, and normal around the center of an unbounded one."""


class Normal(Initializer):
    """Normal around the space's center, `sigma` scales wide, and reflected at the bounds."""

    sigma: Number = 0.2

    def __post_init__(self) -> None:
        checks.positive(self, "sigma", self.sigma)

    def _noise(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        return random.normal(key, shape, dtype)

    def sample(self, key: Array, space: Space, count: int) -> Array:
        if space.kind != "real":
            raise TypeError(
                f"initialization.{type(self).__name__} needs a real genome, but "
                f"{type(space).__name__} has a {space.kind} genome. Use Uniform or LatinHypercube."
            )
        noise = self._noise(key, (count, space.size), space.dtype)
        spread = along(self.sigma * space.geometry.scale, noise)
        points = along(space.geometry.center, noise) + spread * noise
        return bounds.repair("reflect", key, space, points, points)


class Cauchy(Normal):
    """Like `Normal`, with heavy tails."""

    sigma: Number = 0.1

    def _noise(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        return random.cauchy(key, shape, dtype)


class LatinHypercube(Initializer):
    """In every coordinate, one point falls in each of N equally likely slices."""

    def sample(self, key: Array, space: Space, count: int) -> Array:
        slice_key, offset_key = random.split(key)
        slices = random.permutation(slice_key, (space.size, count)).T.astype(space.dtype)
        unit = (slices + random.uniform(offset_key, slices.shape, space.dtype)) / count
        return space.from_unit(jnp.minimum(unit, 1))


class _Refining(Initializer):
    """Passes on what it does not change to the initializer in its field `base`."""

    @property
    def _base(self) -> Initializer:
        return vars(self)["base"]

    def __post_init__(self) -> None:
        checks.instance(self, "base", self._base, Initializer, "ep.initialization.Uniform()")

    def sample(self, key: Array, space: Space, count: int) -> Array:
        return self._base.sample(key, space, count)

    def pool_size(self, pop_size: int) -> int:
        return self._base.pool_size(pop_size)

    def descent(self) -> tuple[LocalSearch | None, int]:
        return self._base.descent()


class BestOf(_Refining):
    """The best N of `k` times N points from `base`."""

    k: int = static(2)
    base: Initializer = Uniform()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "k", self.k)

    def pool_size(self, pop_size: int) -> int:
        return self.k * super().pool_size(pop_size)


class LocalDescent(_Refining):
    """Points from `base`, each improved by `steps` evaluations of local search.

    Args:
        steps: The evaluations for each point, beyond its first.
        optimizer: An Optax optimizer; by default the search uses no gradients.
        base: Where the points come from.
    """

    steps: int = static(10)
    optimizer: Any = static(None)
    base: Initializer = Uniform()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "steps", self.steps)
        local_search(self.optimizer)

    def descent(self) -> tuple[LocalSearch | None, int]:
        return local_search(self.optimizer), self.steps
