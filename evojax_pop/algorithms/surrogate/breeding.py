"""The offspring among which the surrogate chooses."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.variables import Variables
from evojax_pop.core.space import along
from evojax_pop.kernels import draws

_FAVORITES = 3  # the mean place of a parent among the ranked settings
_DECADES = 1.3  # over which step sizes vary


def random_settings(key: Array, variables: Variables, count: int) -> Array:
    """Uniform settings."""
    shape = count, len(variables.levels)
    return variables.snapped(draws.uniform(key, shape, variables.levels.dtype))


def _filled(key: Array, variables: Variables, ranked: Array, known: Array) -> Array:
    """With values for the branches not taken: those of a good setting that has, or random ones."""
    is_active = variables.is_active(ranked)
    is_known = is_active & (jnp.arange(len(ranked)) < known)[:, None]
    best = jnp.take_along_axis(ranked, jnp.argmax(is_known, axis=0)[None], axis=0)
    is_lent = is_known.any(axis=0)[None] & (jnp.arange(len(ranked)) % 2 == 0)[:, None]
    others = jnp.where(is_lent, best, random_settings(key, variables, len(ranked)))
    return jnp.where(is_active, ranked, others)


def offspring(key: Array, variables: Variables, ranked: Array, known: Array, count: int) -> Array:
    """Children of the first `known` rows of `ranked`, the earlier the likelier.

    A child takes some variables from a mate, and then mutates a few. Its step size is either a
    share of the whole range, or that of the gap between two good settings, which shrinks as they
    draw together.
    """
    parent_key, own_key, gene_key, forced_key, step_key, reset_key = draws.split(key, 6)
    dtype, width = ranked.dtype, ranked.shape[1]
    shape = count, width
    if variables.conditions is not None:
        ranked = _filled(draws.fold(key, 0), variables, ranked, known)
    # Exponential places, wrapped around. The mate and the third come from further down.
    places = -jnp.log1p(-draws.uniform(parent_key, (3, count), dtype))
    places *= jnp.array([1, 2, 3], dtype)[:, None] * _FAVORITES
    parent, mate, third = ranked[places.astype(jnp.int32) % jnp.maximum(known, 1)]
    crossing, breadth, size, kind = draws.uniform(own_key, (4, count, 1), dtype)
    from_mate, to_mutate = draws.uniform_pair(gene_key, shape, dtype)
    child = jnp.where((crossing < 0.3) & (from_mate < 0.4), mate, parent)

    is_free = (variables.levels > 1)[None]
    if variables.conditions is not None:
        is_free &= variables.is_active(child)
    places = jnp.cumsum(is_free, axis=1, dtype=jnp.int32)
    is_forced = places - 1 == draws.integers(forced_key, (count, 1), jnp.maximum(places[:, -1:], 1))
    is_hit = is_forced | (to_mutate < breadth**2)
    gap = jnp.abs(mate - third)
    typical = jnp.sqrt(
        jnp.square(gap).mean(axis=1, keepdims=True, where=~variables.is_unordered[None])
    )
    local = jnp.where(kind < 0.5, gap, jnp.nan_to_num(typical))
    sigma = jnp.where(kind < 0.7, 1.5 * local, 0.4) * 10 ** (-_DECADES * size)
    noise = draws.normal(step_key, shape, dtype)
    step = jnp.sign(noise) * jnp.maximum(sigma * jnp.abs(noise), variables.cells(child) * is_forced)
    # A shift of at least one cell around the circle reaches every other option alike.
    cell = along(1 / jnp.where(variables.is_real, 1, variables.levels), child)
    other = (child + cell / 2 + (1 - cell) * draws.uniform(reset_key, shape, dtype)) % 1
    is_unordered = along(variables.is_unordered, child)
    is_hit &= ~is_unordered | is_forced | (to_mutate < breadth**2 * 0.4)
    return variables.snapped(jnp.where(is_hit, jnp.where(is_unordered, other, child + step), child))
