"""A smooth map from all reals into a space, for methods that sample from a distribution."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.space import Geometry, Space, along


def _margin(geometry: Geometry) -> Array:
    """How far from a bound the bending starts; discrete coordinates are only mirrored."""
    return jnp.where(geometry.min_step > 0, 0, geometry.scale / 20)


def unbent_range(space: Space) -> tuple[Array, Array]:
    """The points that `bend` maps to the lower and to the upper bound."""
    geometry = space.geometry
    return geometry.lower - _margin(geometry), geometry.upper + _margin(geometry)


def bend(space: Space, samples: Array) -> Array:
    """Map all reals into the space, unchanged except near the bounds.

    Near a bound the map is a parabola, so an optimum on a face becomes a smooth inner one.
    """
    if not space.is_bounded:
        return samples
    margin = _margin(space.geometry)
    parts = (
        *space.geometry[:2],
        *unbent_range(space),
        margin,
        0.5 / jnp.where(margin > 0, margin, 1),
    )
    lower, upper, first, last, margin, slope = (along(part, samples) for part in parts)
    x = bounds.mirror(samples, first, last)
    depth = margin * jnp.square(jnp.minimum(x - first, last - x) * slope)
    return jnp.where(
        x < lower + margin, lower + depth, jnp.where(x > upper - margin, upper - depth, x)
    )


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
