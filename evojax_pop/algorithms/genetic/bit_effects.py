"""What flipping each bit does to the objective and the constraints, learnt from children."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.kernels import draws, loops
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import inner, matmul

MOST_EFFECTS = 2**22
_CHAIN = 6  # flips
_MOST_MARKUP = 10  # of the prices in a chain, so that some chains end on feasible ground
_EFFECTS_WEIGHED = 2**15  # for one flip of one child


def learnt(effects: Array, flips: Array, changes: Array) -> Array:
    """The effects, a row for each bit, once these signed `flips` have caused these `changes`.

    Each row of flips shares its error among its bits (Kaczmarz, 1937). For linear functions, the
    effects become exact.
    """
    is_known = jnp.isfinite(changes).all(axis=1, keepdims=True)
    flips = jnp.where(is_known, flips, 0).astype(effects.dtype)
    errors = jnp.where(is_known, changes, 0) - matmul(flips, effects)
    # Rows that flip the same bits must share the work, or together they would overshoot.
    overlaps = jnp.abs(inner(flips, flips)).sum(axis=1, keepdims=True)
    moved = effects + matmul(flips.T, errors / jnp.maximum(overlaps, 1))
    return jnp.where(jnp.isfinite(moved), moved, 0)


def improved(
    key: Array,
    effects: Array,
    prices: Array,
    limits: tuple[Array, Array],
    parents: tuple[Array, Array],
    children: Array,
) -> Array:
    """The children after the best beginning of a chain of flips, as far as `effects` can tell.

    `parents` are their genomes and values. No bit flips twice, so a child keeps what is new in it,
    and a chain may go through worse points (Kernighan and Lin, 1970).
    """
    size, dtype = children.shape[1], effects.dtype
    values = parents[1] + matmul((children - parents[0]).astype(dtype), effects)
    count = min(max(_EFFECTS_WEIGHED // effects.shape[1], 16), size)
    key, price_key = draws.split(key)
    factors = _MOST_MARKUP ** draws.uniform(price_key, (len(children), 1), dtype)
    chosen = jnp.arange(size) if count == size else draws.permutation(key, (size,))[:count]
    bits, effects = children[:, chosen], effects[chosen]
    signs = (1 - 2 * bits).astype(dtype)

    def merit(values: Array) -> Array:
        own = values[..., 1:]
        misses = Ranges(own, *(jnp.broadcast_to(end, own.shape) for end in limits)).misses
        return values[..., 0] + factors * (misses * jnp.broadcast_to(prices, own.shape)).sum(
            axis=-1
        )

    def flip(_: Array, carry: Any) -> Any:
        values, flipped, least, best = carry
        merits = merit(values[:, None] + signs[:, :, None] * effects[None])
        merits = jnp.where(flipped | (bits != parents[0][:, chosen]), jnp.inf, merits)
        is_next = jnp.arange(count)[None] == jnp.argmin(merits, axis=1, keepdims=True)
        values, flipped = values + matmul(jnp.where(is_next, signs, 0), effects), flipped | is_next
        found = merits.min(axis=1)
        return values, flipped, *select(found < least, (found, flipped), (least, best))

    none = jnp.zeros(bits.shape, bool)
    best = loops.fori_loop(0, _CHAIN, flip, (values, none, merit(values[:, None])[:, 0], none))[3]
    return children.at[:, chosen].set(bits ^ best.astype(bits.dtype))
