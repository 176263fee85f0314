"""Dropping the points of a front that are missed least, many at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels import draws, loops, sorting
from evojax_pop.kernels.fronts import volumes
from evojax_pop.kernels.indexing import rows

MOST_WEIGHED = 1000  # points whose volumes are compared in three objectives or more
_RAYS_PER_POINT = 16
_ORDERLY_ROUNDS = 10
_ROUNDS_AT_ONCE = 8  # on an accelerator, whose host waits for the condition of each turn


def by_volume(gains: Array, floor: float = 0) -> volumes.Judge:
    """The best judge that is affordable for so many points and objectives."""
    count, objectives = gains.shape
    if objectives == 2:
        return volumes.in_a_plane(gains, floor)
    if count > MOST_WEIGHED:
        return volumes.by_nearness(gains)
    if objectives == 3:
        return volumes.in_space(gains, floor)
    return volumes.along_rays(gains - floor, _RAYS_PER_POINT * count)


def thinned(judge: volumes.Judge, is_present: Array, is_safe: Array, room: Array | int) -> Array:
    """Which points are left once the least loss has been dropped, again and again, down to `room`.

    A loss only grows when a rival goes. So a point that is among the least, and less than its
    rivals, would go in any case, and all such points go in one round. `is_safe` points go last.
    """
    count = len(is_present)
    luck = draws.uniform(0, (count,))

    @jax.jit  # so that it is traced once for both forms
    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, is_present = carry
        losses, owners, rivals = judge(is_present)
        # Where losses rise evenly along a front, each point would wait for its neighbor.
        losses *= 1 + jnp.where(rounds < _ORDERLY_ROUNDS, 0, luck).astype(losses.dtype)
        keys = sorting.float_key(jnp.where(is_safe, jnp.inf, jnp.maximum(losses, 0)))
        keys = jnp.where(
            losses > 0, keys, jnp.where(is_safe, keys, -(luck * 2**24).astype(keys.dtype))
        )
        places = sorting.ranks([jnp.where(is_present, keys, jnp.iinfo(keys.dtype).max)])
        own, other = rows(places, owners), rows(places, rivals)
        later = jnp.where(own == other, count, jnp.maximum(own, other))
        waits = jnp.zeros(count + 1, bool).at[later].set(True, mode="promise_in_bounds")
        goes = (places < is_present.sum() - room) & ~rows(waits, places)
        return rounds + 1, is_present & ~goes

    def several_rounds(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return loops.fori_loop(0, _ROUNDS_AT_ONCE, lambda _, own: one_round(own), carry)

    is_crowded, first = lambda carry: carry[1].sum() > room, (jnp.zeros((), jnp.int32), is_present)
    return loops.platform_dependent(
        cpu=lambda: loops.while_loop(is_crowded, one_round, first)[1],
        default=lambda: loops.while_loop(is_crowded, several_rounds, first)[1],
    )
