"""Rows that work on one chain. Most moves are refused, so a chain can try several at once."""

import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels.indexing import rows

_MOST_PAIRED = 32  # rows


def leaders(scores: Array, chains: Array) -> Array:
    """For each row, the one with the least score among the neighbors that share its chain."""
    count = len(scores)
    row = jnp.arange(count, dtype=jnp.int32)
    team = (row.astype(jnp.float32) * (chains.astype(jnp.float32) / count) + 1e-4).astype(jnp.int32)
    if count <= _MOST_PAIRED:
        own = jnp.where(team[:, None] == team[None], scores[None], jnp.inf)
        return jnp.argmin(own, axis=1).astype(jnp.int32)
    least = rows(jnp.full_like(scores, jnp.inf).at[team].min(scores), team)
    return rows(
        jnp.full_like(row, count).at[team].min(jnp.where(scores == least, row, count)), team
    )


def combined(origin: Array, points: Array, scores: Array, joins: Array) -> tuple[Array, Array]:
    """`origin` with the moves to all `points` that join and overlap no better one; and their count.

    A move in an order only rearranges the places that it changes, so the result is an order too.
    """
    is_changed = (points != origin[None]) & joins[:, None]
    owners = jnp.argmin(jnp.where(is_changed, scores[:, None], jnp.inf), axis=0)
    is_owner = owners[None] == jnp.arange(len(points), dtype=owners.dtype)[:, None]
    is_whole = joins & (is_owner | ~is_changed).all(axis=1)
    is_taken = is_changed & is_whole[:, None]
    taken = jnp.where(is_taken, points, 0).sum(axis=0, dtype=points.dtype)
    return jnp.where(is_taken.any(axis=0), taken, origin), is_whole.sum()
