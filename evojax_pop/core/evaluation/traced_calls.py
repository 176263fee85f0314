"""Calling a JAX function for a batch of candidates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.evaluation.low_rank import members
from evojax_pop.core.evaluation.objective import Objective, checked_pair, noise_keys, scalar_values
from evojax_pop.core.perturbations import Candidates, Perturbations
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws, meshes
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support import jax_settings
from evojax_pop.support.trees import map_leading, thaw


def at_one_point(objective: Objective, space: Space, genome: Array, count: int) -> Any:
    """The outputs for `genome`, in the first of the rows of a batch that may need `count` rows."""
    genomes = jnp.broadcast_to(genome, (count if objective.is_batched else 1, space.size))
    return evaluate(objective.replace(devices=None), space, genomes, draws.as_key(0))[0]


def _call(objective: Objective, args: Any, x: Any, *key: Array) -> Any:
    with jax_settings.users_promotion():
        return checked_pair(objective, objective.fun(x, *key, *thaw(args)))


def evaluate(
    objective: Objective, space: Space, genomes: Candidates, key: Array, with_gradient: bool = False
) -> tuple[Any, Array | None]:
    """The stacked outputs of a traceable objective and, on request, each genome's gradient."""
    keys = noise_keys(objective, key, len(genomes))
    try:
        if isinstance(genomes, Perturbations):
            return _of_perturbations(objective, space, genomes, keys), None
        return _of_genomes(objective, space, genomes, keys, with_gradient)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        name = getattr(objective.fun, "__name__", type(objective.fun).__name__)
        raise TypeError(
            f"JAX cannot trace the function {name!r}: it uses NumPy, math or a Python `if` on its "
            f"argument ({type(error).__name__}). Write it with jax.numpy, or wrap it in ep.on_host."
        ) from error


def _spread(objective: Objective, all_rows: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return all_rows if objective.devices is None else objective.devices.spread(all_rows)


def _of_perturbations(
    objective: Objective, space: Space, population: Perturbations, keys: tuple[Array, ...]
) -> Any:
    alone = objective.replace(devices=None, chunk_size=None)

    def all_rows(shared: Any, inputs: tuple[Array, ...]) -> Any:
        space, args, population = shared
        if objective.is_batched:
            members.warn_if_all_are_formed(objective.fun, population, objective.chunk_size)
            formed, own = (
                jax.vmap(lambda row: population.genome(space, row)),
                alone.replace(args=args),
            )
            chunk = lambda rows: _of_genomes(own, space, formed(rows[0]), rows[2:], False)[0]
            return _in_chunks(chunk, inputs, objective.chunk_size)
        call = functools.partial(_call, objective, args)
        one, size = members.for_one_member(call, objective.fun, space, population, *inputs)
        size = min(size, objective.chunk_size or size)
        return _in_chunks(lambda rows: jax.vmap(one)(*rows), inputs, size)

    def with_given(first: int, genomes: Array, found: Any) -> Any:
        rows = slice(first, first + len(genomes))
        own = _of_genomes(alone, space, genomes, tuple(each[rows] for each in keys), False)[0]
        put = lambda new, old: old.at[rows].set(select(population.is_given[rows], new, old[rows]))
        return jax.tree.map(put, own, found)

    numbers = jnp.repeat(population.table(), 2, axis=0)[: len(population)]
    run, inputs = _spread(objective, all_rows), (jnp.arange(len(population)), numbers, *keys)
    found = meshes.or_explicit(run, (space, objective.args, population), inputs)
    for block in () if objective.is_batched else population.given():
        found = rarely(population.is_given.any(), functools.partial(with_given, *block), found)
    return found


def _of_genomes(
    objective: Objective, space: Space, genomes: Array, keys: tuple[Array, ...], with_gradient: bool
) -> tuple[Any, Array | None]:
    def outputs(shared: Any, rows: Array, *keys: Array) -> Any:
        space, call = shared[0], functools.partial(_call, objective, shared[1])
        if objective.is_batched:
            return call(map_leading(space.decode, 1, rows), *keys)
        return jax.vmap(lambda row, *key: call(space.decode(row), *key))(rows, *keys)

    def chunk(shared: Any, inputs: tuple[Array, ...]) -> tuple[Any, Array | None]:
        rows, *keys = inputs
        if not with_gradient:
            return meshes.or_explicit(outputs, shared, rows, *keys), None

        def real(rows: Array) -> tuple[Array, Any]:
            found = meshes.or_explicit(outputs, shared, rows, *keys)
            values = found[0] if objective.has_aux else found
            return scalar_values(values, len(rows)).astype(float), found

        values, pull_back, found = jax.vjp(real, rows, has_aux=True)
        return found, pull_back(jnp.ones_like(values))[0]

    def all_rows(shared: Any, inputs: tuple[Array, ...]) -> Any:
        return _in_chunks(functools.partial(chunk, shared), inputs, objective.chunk_size)

    return _spread(objective, all_rows)((space, objective.args), (genomes, *keys))


def _in_chunks(function: Callable[..., Any], inputs: tuple[Array, ...], size: int | None) -> Any:
    count = len(inputs[0])
    if size is None or size >= count:
        return function(inputs)

    def one_chunk(start: Any, length: int = size) -> Any:
        return function(tuple(lax.dynamic_slice_in_dim(part, start, length) for part in inputs))

    whole = count - count % size
    stacked = lax.map(one_chunk, jnp.arange(0, whole, size))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), stacked)
    if whole == count:
        return outputs
    rest = one_chunk(whole, count - whole)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)
