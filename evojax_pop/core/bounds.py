"""Ways to bring real genomes back inside their space."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.space import Space, along
from evojax_pop.kernels import random


def clip(space: Space, points: Array) -> Array:
    """The nearest finite points inside the space; a NaN coordinate goes to the center."""
    lower, upper, _, center, _ = (along(part, points) for part in space.geometry)
    inside = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
    return jnp.where(jnp.isnan(points), center, inside)


def clamp(points: Array, lower: Array, upper: Array) -> Array:
    """A cheaper `clip`, which sends NaN to `lower`."""
    raised = jnp.where(points > lower, points, lower)
    return jnp.where(raised < upper, raised, upper)


def mirror(points: Array, lower: Array, upper: Array) -> Array:
    """Reflect at both ends as often as it takes. Points between the ends keep every digit."""
    period = 2 * jnp.where(upper > lower, upper - lower, 1)
    offset = points - lower
    folded = lower + jnp.abs(offset - period * jnp.floor(offset * (1 / period) + 0.5))
    # Measured from a bound that is very far off, a small overshoot would lose its digits.
    once = jnp.where(points < lower, 2 * lower - points, 2 * upper - points)
    folded = jnp.where((once >= lower) & (once <= upper), once, folded)
    return jnp.where((points < lower) | (points > upper), folded, points)


def repair(method: str, key: ArrayLike, space: Space, points: Array, origins: Array) -> Array:
    """Move coordinates that left the space back in; "midpoint" goes halfway from `origins`."""
    if space.kind != "real":
        return points
    if not space.is_bounded or method == "clip":
        return clip(space, points)
    lower, upper = (along(end, points) for end in space.geometry[:2])
    if method == "reflect":
        return clip(space, mirror(points, lower, upper))
    if method == "redraw":
        below = above = space.sample(key, len(points))
    else:  # neither waits for the points, so they are computed alongside them
        origins = clamp(origins, lower, upper)
        below, above = origins + (lower - origins) / 2, origins + (upper - origins) / 2
    return jnp.where(points >= lower, jnp.where(points <= upper, points, above), below)


def repair_steps(method: str, key: ArrayLike, space: Space, origins: Array, steps: Array) -> Array:
    """The steps from `origins`, which lie inside, to the repaired `origins + steps`."""
    if method != "midpoint" or not space.is_bounded:
        return repair(method, key, space, origins + steps, origins) - origins
    down, up = (along(end, steps) - origins for end in space.geometry[:2])
    return jnp.where(steps >= down, jnp.where(steps <= up, steps, up / 2), down / 2)


def near(key: Array, space: Space, point: Array, sigma: Array | float) -> Array:
    """A random genome near `point`, in which a few discrete values change too."""
    noise_key, bounds_key = random.split(key)
    spread = sigma * space.geometry.scale + 2 * space.geometry.min_step
    moved = point + spread * random.normal(noise_key, point.shape, space.dtype)
    return space.settled(repair("reflect", bounds_key, space, moved[None], point[None]))[0]
