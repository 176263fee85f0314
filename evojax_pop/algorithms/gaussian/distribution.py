"""What methods that sample from a normal distribution share: their start and their bounds."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.core import bounds, driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.buffers import computed_once
from evojax_pop.kernels.linalg import matmul, mean_deviation
from evojax_pop.support.structs import Struct


def _margin(geometry: Geometry) -> Array:
    """How far from a bound the bending starts; discrete coordinates are only mirrored."""
    # In a box such as (0, 1e12), a hundredth of the width would cost small points their digits.
    nearest = jnp.minimum(jnp.abs(geometry.lower), jnp.abs(geometry.upper))
    is_vast = (geometry.scale > 1e6) & (geometry.scale > 1e6 * nearest)
    margin = jnp.where(is_vast, 1e4 * jnp.maximum(nearest, 1), geometry.scale / 100)
    return jnp.where(geometry.min_step > 0, 0, margin)


def unbent_range(space: Space) -> tuple[Array, Array]:
    """The points that `bend` maps to the lower and to the upper bound."""
    geometry = space.geometry
    return geometry.lower - _margin(geometry), geometry.upper + _margin(geometry)


def bend(space: Space, samples: Array) -> Array:
    """Map all reals into the space, unchanged except near the bounds.

    Near a bound the map is a parabola, so an optimum on a face becomes a smooth inner one.
    Beyond its vertex the map is constant. A mirror image there would fake a funnel at the bound.
    """
    if not space.is_bounded:
        return bounds.clip(space, samples)
    margin = _margin(space.geometry)
    parts = (
        *space.geometry[:2],
        *unbent_range(space),
        margin,
        0.5 / jnp.where(margin > 0, margin, 1),
    )
    lower, upper, first, last, margin, slope = (along(part, samples) for part in parts)
    x = samples
    if not space.is_continuous:  # scores of options must not pile up in ties at an end
        x = jnp.where(margin == 0, bounds.mirror(x, first, last), x)
    x = bounds.clamp(x, first, last)
    depth = margin * jnp.square(jnp.minimum(x - first, last - x) * slope)
    return jnp.where(
        x < lower + margin, lower + depth, jnp.where(x > upper - margin, upper - depth, x)
    )


def off_the_bounds(space: Space, genome: Array) -> Array:
    """`genome`, with each coordinate that lies in a bend moved well clear of it."""
    if not space.is_bounded:
        return genome
    (lower, upper), margin = space.geometry[:2], _margin(space.geometry)
    genome = jnp.where(genome < lower + margin, lower + 4 * margin, genome)
    return jnp.where(genome > upper - margin, upper - 4 * margin, genome)


def overshoot(space: Space, samples: Array, deviations: Array) -> Array:
    """How far each sample lies beyond `unbent_range`: a sum of squared standard deviations."""
    first, last = (along(end, samples) for end in unbent_range(space))
    beyond = jnp.maximum(jnp.maximum(first - samples, samples - last), 0)
    beyond *= along(1 / space.geometry.divisor, samples)  # raw squares could overflow or vanish
    units = jnp.square(1 / deviations)
    return matmul(jnp.square(beyond), jnp.minimum(units, jnp.finfo(units.dtype).max))


def penalized(space: Space, fitness: Fitness, overshoots: Array) -> Fitness:
    """Slope the plateau beyond the bounds, in proportion to how much one coordinate matters."""

    def raised(values: Array) -> Array:
        finite = jnp.isfinite(values)
        spread = mean_deviation(values, finite)
        penalties = 2.5 / math.sqrt(space.size) * spread * overshoots
        return values + jnp.where(penalties > 0, penalties, 0)

    if (violation := fitness.violation) is not None:  # it alone decides among infeasible points
        fitness = fitness.replace(violation=jnp.where(violation > 0, raised(violation), 0))
    return fitness.replace(value=raised(fitness.value))


def unbend(space: Space, points: Array) -> Array:
    """The samples within `unbent_range` that `bend` maps to `points`."""
    if not space.is_bounded:
        return points
    parts = *space.geometry[:2], *unbent_range(space), _margin(space.geometry)
    lower, upper, first, last, margin = (along(part, points) for part in parts)
    depth = jnp.maximum(jnp.minimum(points - lower, upper - points), 0)
    offset = 2 * margin * jnp.sqrt(depth / jnp.where(margin > 0, margin, 1))
    near_upper = jnp.where(points > upper - margin, last - offset, points)
    return jnp.where(points < lower + margin, first + offset, near_upper)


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
    turns = random.integers(0, (1, space.size), 16)  # or all coordinates would rise together
    noise = jnp.asarray(quantiles / quantiles.std(), space.dtype)[
        (7 * jnp.arange(16)[:, None] + turns) % 16
    ]
    return around(space, mean, noise * along(deviations, noise))


class DistributionMemory(Struct):
    """What every distribution remembers; `overshoots` belongs to the pending candidates."""

    mean: Array
    overshoots: Array | None = dataclasses.field(default=None, kw_only=True)


class Distribution(Algorithm):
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

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        return search_around(self, key, space, blank, origin.genomes[0])

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        if search.lagrangian_state is not None:
            fitness, states = lagrangian.judged(search.lagrangian_state, fitness, space.size)
            search = search.replace(
                lagrangian_state=jnp.where(self.ends_generation(search.memory), *states)
            )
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


def search_around(
    method: Distribution, key: Array, space: Space, blank: Fitness, mean: Array
) -> Search:
    """A search around `mean`, which is not itself a candidate."""
    multipliers = lagrangian.first_state(blank) if blank.has_constraint_values else None
    blank = blank.plain().unevaluated(method.batch_size(space))
    memory = method.start_at(space, method._sample_for(space, space.settled(mean)), blank)
    candidates = jnp.broadcast_to(mean, (len(blank), *mean.shape))
    return sampled(method, key, space, Search(memory, candidates, lagrangian_state=multipliers))


def sampled(method: Distribution, key: Array, space: Space, search: Search) -> Search:
    """The search with new candidates from its distribution."""
    sample_key, bounds_key = random.split(key)
    memory, samples = method.sample(sample_key, space, search.memory)
    return method.keep_inside(bounds_key, space, search.replace(memory=memory), samples)
