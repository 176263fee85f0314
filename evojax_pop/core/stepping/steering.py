"""Reaching into a running search: whose it is, how wide it is, and putting points into it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds, driver, generation
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.start import encoded
from evojax_pop.core.state import Recipe, Search, State, in_own_precision
from evojax_pop.kernels import meshes, random
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import as_dtype, map_leading


def owner(algorithm: Hooks, state: State) -> Hooks:
    """The algorithm that goes on with `state`: `algorithm`, or for a default that of its recipe."""
    checks.instance(type(algorithm).__name__, "state", state, State, "the result of init")
    if algorithm.default is None:
        return algorithm
    batch = state.search.candidates.shape[-2]
    recipe = state.recipe or Recipe(state.algorithm_name, batch, state.constraints is not None)
    return algorithm.default.maker(algorithm, recipe, state.space)


def checked_owner(held: Hooks, state: State) -> Hooks:
    """The `owner`, if the state is one run of it."""
    name = type(algorithm := owner(held, state)).__name__
    if state.batches.ndim:
        raise ValueError(f"{name}: state holds several runs. Call it through jax.vmap.")
    is_known = state.algorithm_name == name or (held.default and state.recipe)
    if not is_known or len(state.search.candidates) != algorithm.batch_size(state.space):
        raise ValueError(
            f"{name}: state comes from {state.algorithm_name} with {len(state.search.candidates)} "
            "candidates a step. Use the algorithm that made it, or call init again."
        )
    return algorithm


def _injected(algorithm: Hooks, state: State, genomes: Array) -> Search:
    if (space := state.space).kind == "real":  # traced points could not be checked
        genomes = space.loosened(random.fold(state.key, -1), bounds.clip(space, genomes))
    return with_last_rows(algorithm, state, genomes)


def with_last_rows(algorithm: Hooks, state: State, genomes: Array) -> Search:
    """The search with these genomes in place of its last candidates."""
    space, count = state.space, len(state.search.candidates)
    points = state.search.batch.with_last_rows(genomes)
    if not state.search.batch.are_stored:
        return state.search.replace(candidates=points)
    changed = jnp.arange(count) >= count - len(genomes)
    with generation.on_a_manual_mesh((algorithm, state, genomes), {}, space, algorithm):
        return meshes.varied(driver.substitute(algorithm, space, state.search, points, changed))


_inject = Program(_injected)


def inject(algorithm: Hooks, state: State, xs: Any) -> State:
    """See `Algorithm.inject`."""
    algorithm = checked_owner(algorithm, state)

    def injected(state: State) -> State:
        genomes, room = encoded(state.space, xs, "xs"), len(state.search.candidates)
        if len(genomes) > room:
            raise ValueError(
                f"inject: xs has {len(genomes)} points, but a batch of {type(algorithm).__name__} "
                f"has room for {room}. Inject the others before later steps."
            )
        typed, bare = as_dtype(algorithm, state.space.dtype), state.replace(constraints=None)
        return state.replace(search=_inject(typed, bare, genomes))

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
    return in_own_precision(lambda whole: map_leading(in_one_lane, whole.batches.ndim, whole), bare)
