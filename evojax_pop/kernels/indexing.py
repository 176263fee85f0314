"""Reading and writing by index, in the forms that XLA runs fastest."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import select

_CPU_BLOCK, _DEVICE_BLOCK = 2**24, 2**28  # elements


def rows(table: Array, indices: Array) -> Array:
    """`table[indices]` for indices known to be in range, which spares the checks."""
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def placed(values: Array, places: Array) -> Array:
    """The vector with `values[i]` at `places[i]`, for a permutation `places`."""
    written = jnp.zeros_like(values).at[places]
    return written.set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def first_of(is_chosen: Array, count: int) -> Array:
    """The indices of the first `count` that are chosen, and then of others."""
    place = jnp.arange(len(is_chosen), dtype=jnp.int32)
    return (jnp.sort(jnp.where(is_chosen, place, place + len(place)), stable=False) % len(place))[
        :count
    ]


def one_row(table: Array, index: Array, is_split: bool) -> Array:
    """`table[index]`, where the rows may be split over devices."""
    if not is_split:
        return table[index]
    # Indexing would gather all rows on every device; this sends one.
    is_wanted = jnp.arange(len(table))[:, None] == index
    return jnp.where(is_wanted, table, 0).sum(axis=0, dtype=table.dtype)


def joined_rows(first: Array, second: Array) -> Array:
    """The concatenation of two equal blocks, as a choice, which XLA fuses with its consumer."""
    return select(jnp.arange(2) == 0, first[None], second[None]).reshape(-1, first.shape[-1])


def stored_rows(first: Array, second: Array) -> Array:
    """The concatenation of two equal blocks, each written by a kernel of its own."""
    whole = jnp.zeros((2 * len(first), *first.shape[1:]), jnp.result_type(first, second))
    for start, block in (0, first), (len(first), second):
        whole = lax.dynamic_update_slice_in_dim(whole, block.astype(whole.dtype), start, 0)
    return whole


def positions(genomes: Array) -> Array:
    """Each gene's position, in the shape of `genomes`."""
    return lax.broadcasted_iota(jnp.int32, genomes.shape, genomes.ndim - 1)


def _flat(places: Array, size: int) -> Array:
    """Places within genomes as indices into all their genes, which XLA follows fastest."""
    firsts = size * jnp.arange(math.prod(places.shape[:-1]), dtype=jnp.int32)
    return places + firsts.reshape(*places.shape[:-1], 1)


def take_each(genomes: Array, places: Array) -> Array:
    """`genome[places]` in each genome."""
    return rows(genomes.ravel(), _flat(places, genomes.shape[-1]))


def scatter_each(places: Array, values: Array) -> Array:
    """`out[places] = values` in each genome, for permutations `places`."""
    return placed(values.ravel(), _flat(places, values.shape[-1]).ravel()).reshape(values.shape)


def in_blocks(function: Callable[[Any], Any], inputs: Any, count: int, cost: int) -> Any:
    """Map `function` over `count` rows that need `cost` elements each, in bounded memory."""
    mapped = lambda block: lax.map(function, inputs, batch_size=min(max(block // cost, 1), count))
    if count * cost <= _CPU_BLOCK:
        return mapped(_CPU_BLOCK)
    return loops.platform_dependent(
        cpu=lambda: mapped(_CPU_BLOCK), default=lambda: mapped(_DEVICE_BLOCK)
    )
