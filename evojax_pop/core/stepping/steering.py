"""Putting points into a running search, and seeing how wide it is."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds, driver, generation
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.start import encoded
from evojax_pop.core.state import Search, State, in_own_precision
from evojax_pop.core.stepping.ownership import check_state, owner
from evojax_pop.kernels import draws, meshes
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import as_dtype, map_leading


def _injected(algorithm: Hooks, state: State, genomes: Array) -> Search:
    if (space := state.space).kind == "real":  # traced points could not be checked
        genomes = space.loosened(draws.fold(state.key, -1), bounds.clip(space, genomes))
    return with_last_rows(algorithm, state, genomes)


def with_last_rows(algorithm: Hooks, state: State, genomes: Array) -> Search:
    """The search with these genomes in place of its last candidates."""
    space, count = state.space, len(state.search.candidates)
    if isinstance(candidates := state.search.candidates, Perturbations):
        return state.search.replace(candidates=candidates.with_injected(genomes))
    points = candidates.at[-len(genomes) :].set(genomes)
    changed = jnp.arange(count) >= count - len(genomes)
    with generation.on_a_manual_mesh((algorithm, state, genomes), {}, space, algorithm):
        return meshes.varied(driver.substitute(algorithm, space, state.search, points, changed))


_inject = Program(_injected)


def inject(algorithm: Hooks, state: State, xs: Any) -> State:
    """See `Algorithm.inject`."""
    algorithm = owner(algorithm, state)
    check_state(algorithm, state)

    def injected(state: State) -> State:
        genomes, room = encoded(state.space, xs, "xs"), len(state.search.candidates)
        if len(genomes) > room:
            raise ValueError(
                f"inject: xs has {len(genomes)} points, but a batch of {type(algorithm).__name__} "
                f"has room for {room}. Inject the others before later steps."
            )
        own, bare = as_dtype(algorithm, state.space.dtype), state.replace(constraints=None)
        return state.replace(search=_inject(own, bare, genomes))

    return in_own_precision(injected, state, algorithm, xs)


def _deviation(column: Any) -> Any:
    if not isinstance(column, jax.Array) or is_key(column):
        return column
    offsets = column.astype(jnp.promote_types(column.dtype, jnp.float32))
    offsets -= offsets[:1]
    largest = jnp.abs(offsets).max(axis=0, keepdims=True)  # squares could overflow or vanish
    return largest[0] * jnp.std(offsets / jnp.where(largest > 0, largest, 1), axis=0)


def spread(algorithm: Hooks, state: State) -> Any:
    """See `Algorithm.spread`."""
    algorithm = owner(algorithm, state)

    def in_one_lane(state: State) -> Any:
        genomes = as_dtype(algorithm, state.space.dtype).scatter(state.space, state.search)
        return jax.tree.map(_deviation, map_leading(state.space.decode, 1, genomes))

    bare = state.replace(constraints=None)
    return in_own_precision(lambda own: map_leading(in_one_lane, own.batches.ndim, own), bare)
