"""A smooth map from all reals into a space, for methods that sample from a distribution."""

import math

import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.kernels.linalg import matmul
from evojax_pop.kernels.sums import mean_deviation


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
