"""What methods that sample from a normal distribution share: their start and their bounds."""

import dataclasses
from statistics import NormalDist
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop import compat
from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.bending import bend, overshoot, penalized, unbend, unbent_range
from evojax_pop.core import bounds, driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import draws
from evojax_pop.kernels.buffers import computed_once
from evojax_pop.support.structs import Struct


def step_limits(space: Space) -> tuple[Array, Array]:
    """The least and greatest standard deviation of each coordinate, in units of its scale.

    They keep squares finite, samples near the space, and discrete coordinates moving.
    """
    geometry, tiny = space.geometry, float(jnp.finfo(space.dtype).tiny) ** 0.4
    least = jnp.maximum(geometry.min_step / geometry.divisor, tiny)
    reach = (geometry.upper - geometry.lower) / geometry.divisor
    return least, jnp.clip(reach / 2, 0.5, 1e-3 / tiny)


def is_boxed(space: Space) -> Array:
    """For each coordinate, whether its scale is that of its bounds."""
    geometry = space.geometry
    return geometry.upper - geometry.lower <= 2 * geometry.scale


def around(space: Space, mean: Array, steps: Array) -> Array:
    """The samples for steps from `mean` in units of the space's scale."""
    return along(mean, steps) + along(space.geometry.scale, steps) * steps


def normal_scatter(space: Space, mean: Array, deviations: Array) -> Array:
    """A few genomes with exactly this mean and these `deviations`, in units of the scale."""
    quantiles = np.array([NormalDist().inv_cdf((index + 0.5) / 16) for index in range(16)])
    turns = draws.integers(0, (1, space.size), 16)  # or all coordinates would rise together
    noise = jnp.asarray(quantiles / quantiles.std(), space.dtype)[
        (7 * jnp.arange(16)[:, None] + turns) % 16
    ]
    return around(space, mean, noise * along(deviations, noise))


class DistributionMemory(Struct):
    """What every distribution remembers; `overshoots` belongs to the pending candidates."""

    mean: Array
    overshoots: Array | None = dataclasses.field(default=None, kw_only=True)


class Distribution(Algorithm, compat.DistributionMethods):
    """A method that adapts a distribution; its memory has a `mean`.

    The mean starts at the mean of `x0`, or else at a random point of a box or the center of an
    unbounded space. The default `bounds="smooth"` bends samples into the space and ranks those
    from far outside lower. With the other repairs the distribution learns from the repaired
    points, and converges only slowly to an optimum on a face. With constraints, the points are
    ranked by an augmented Lagrangian.
    """

    bounds: str = dataclasses.field(default="smooth", kw_only=True)

    bounds_options: ClassVar[tuple[str, ...]] = ("smooth", *Algorithm.bounds_options)
    _stray_weight: ClassVar[float] = 0  # of straying along a line of genomes for one point

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> Any:
        """The memory of a new distribution around `mean`; `fitness` holds placeholders."""
        raise NotImplementedError

    def update(self, space: Space, memory: Any, points: Array, fitness: Fitness) -> Any:
        """Learn from an evaluated batch."""
        raise NotImplementedError

    def sample(self, key: Array, space: Space, memory: Any) -> tuple[Any, Array]:
        """The memory, and a batch of samples that may lie outside the space."""
        raise NotImplementedError

    def deviations(self, memory: Any) -> Array:
        """Each coordinate's standard deviation, in units of its scale."""
        return memory.deviations

    def ends_generation(self, memory: Any) -> Any:
        """Whether the pending batch is the last that this distribution learns from."""
        return True

    @property
    def reads_constraints(self) -> bool:
        return True

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        geometry = space.geometry
        if chosen:
            mean = points[0] + (points[:chosen] - points[:1]).mean(axis=0)
        elif space.is_bounded:
            mean = jnp.where(is_boxed(space), points[0], geometry.center)
        else:
            mean = geometry.center
        search = search_around(self, key, space, fitness, mean)
        if not chosen:
            return search
        return driver.substitute(self, space, search, points, jnp.arange(len(points)) < chosen)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        if search.ledger is not None:
            fitness, ledgers = lagrangian.judged(search.ledger, fitness, space.size)
            search = search.replace(ledger=jnp.where(self.ends_generation(search.memory), *ledgers))
        return super().evolve_search(key, space, search, fitness.plain(), gradients)

    def evolve(
        self, key: Array, space: Space, memory: Any, points: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        if self._bends(space):
            fitness = penalized(space, fitness, memory.overshoots)
        memory = self.update(space, memory, points, fitness)
        limits = unbent_range(space) if self._bends(space) else space.geometry[:2]
        mean = computed_once(jnp.clip(memory.mean, *limits))
        return self.sample(key, space, memory.replace(mean=mean))

    def _bends(self, space: Space) -> bool:
        return self.bounds == "smooth" and space.is_bounded

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        mean = jnp.where(is_lost, space.sample(key, 1)[0], search.memory.mean)
        return search.replace(memory=search.memory.replace(mean=mean))

    def keep_inside(self, key: Array, space: Space, search: Search, points: Array) -> Search:
        if self.bounds == "smooth":
            memory, inside = search.memory, bend(space, points)
            if space.is_bounded:
                deviations = self.deviations(memory)
                overshoots = overshoot(space, points, deviations)
                if space.is_redundant and self._stray_weight:
                    strays = space.strays(inside, deviations * space.geometry.scale)
                    overshoots += self._stray_weight * strays
                memory = memory.replace(overshoots=overshoots)
            return search.replace(memory=memory, candidates=inside)
        inside = bounds.repair(self.bounds, key, space, points, self.origins(search.memory, points))
        is_repaired = (inside != points).any(axis=1)
        return driver.substitute(
            self, space, search.replace(candidates=inside), inside, is_repaired
        )

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        if memory.overshoots is None:
            return memory
        return memory.replace(overshoots=jnp.where(changed, 0, memory.overshoots))

    def origins(self, memory: Any, points: Array) -> Array:
        return along(memory.mean, points)

    def steps_to(self, space: Space, mean: Array, points: Array) -> Array:
        """The steps from `mean`, in units of the scale, that lead to `points`."""
        steps = self._sample_for(space, points) - along(mean, points)
        return steps * along(1 / space.geometry.divisor, points)

    def center(self, space: Space, search: Search) -> Array:
        mean = search.memory.mean
        return bend(space, mean) if self.bounds == "smooth" else bounds.clip(space, mean)

    def scatter(self, space: Space, search: Search) -> Array:
        return normal_scatter(space, self.center(space, search), self.deviations(search.memory))

    def _sample_for(self, space: Space, points: Array) -> Array:
        return unbend(space, points) if self.bounds == "smooth" else points


@compat.overridable_as("begin_at")
def search_around(
    method: Distribution, key: Array, space: Space, blank: Fitness, mean: Array
) -> Search:
    """A search around `mean`, which is not itself a candidate."""
    ledger = lagrangian.first_ledger(blank) if blank.has_constraint_values else None
    blank = blank.plain().unevaluated(method.batch_size(space))
    memory = method.start_at(space, method._sample_for(space, space.settled(mean)), blank)
    candidates = jnp.broadcast_to(mean, (len(blank), *mean.shape))
    return sampled(method, key, space, Search(memory, candidates, ledger=ledger))


def sampled(method: Distribution, key: Array, space: Space, search: Search) -> Search:
    """The search with new candidates from its distribution."""
    sample_key, bounds_key = draws.split(key)
    memory, samples = method.sample(sample_key, space, search.memory)
    return method.keep_inside(bounds_key, space, search.replace(memory=memory), samples)
