"""Calling a JAX function for a batch of candidates."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.candidates import as_candidates
from evojax_pop.core.evaluation import combinations
from evojax_pop.core.evaluation.low_rank import interpreter
from evojax_pop.core.evaluation.objective import Objective, checked_pair, noise_keys, scalar_values
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import as_row
from evojax_pop.kernels import meshes, random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support import jax_settings
from evojax_pop.support.trees import freeze, map_leading, thaw


def at_one_point(objective: Objective, space: Space, genome: Array, count: int) -> Any:
    """The outputs for `genome`, in the first of the rows of a batch that may need `count` rows."""
    is_batched = (objective.source or objective).is_batched
    genomes = jnp.broadcast_to(genome, (count if is_batched else 1, space.size))
    return evaluate(objective.replace(devices=None), space, genomes, random.as_key(0))[0]


def _call(objective: Objective, args: Any, x: Any, *key: Array) -> Any:
    with jax_settings.users_promotion():
        return checked_pair(objective, objective.fun(x, *key, *thaw(args)))


def evaluate(
    objective: Objective, space: Space, genomes: Any, key: Array, with_gradient: bool = False
) -> tuple[Any, Array | None]:
    """The stacked outputs of a traceable objective and, on request, each genome's gradient."""
    if objective.source is not None:
        source = objective.source.replace(devices=objective.devices)
        return of_aux(objective, evaluate(source, space, genomes, key)[0][1]), None
    keys = noise_keys(objective, key, len(genomes))
    with explaining_failures(objective.fun):
        if not as_candidates(genomes).are_stored:
            return _of_perturbations(objective, space, genomes, keys), None
        return _of_genomes(objective, space, genomes, keys, with_gradient)


def of_aux(constraint: Objective, aux: Any) -> Any:
    """The stacked outputs of a constraint that reads the stacked `aux`."""
    call = functools.partial(_call, constraint, constraint.args)
    with explaining_failures(constraint.fun):
        return call(aux) if constraint.is_batched else jax.vmap(call)(aux)


@contextlib.contextmanager
def explaining_failures(fun: Any) -> Iterator[None]:
    """Says what to do about the errors that tracing a user's function usually ends in."""
    name = getattr(fun, "__name__", type(fun).__name__)
    advice = "A setting that fixes a shape or a branch needs ep.Choice(options, static=True)."
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the function {name!r}: it uses NumPy, math or a Python `if` on its "
            f"argument ({type(error).__name__}). Write it with jax.numpy, or wrap it in "
            f"ep.on_host. {advice}"
        ) from error
    except TypeError as error:
        if not str(error).startswith("Shapes must be 1D sequences of concrete values"):
            raise
        raise TypeError(
            f"The function {name!r} makes a shape of a traced value. {advice}"
        ) from error


def of_one_combination(objective: Objective, space: Space, rows: Any, combination: int) -> Any:
    """The stacked outputs for `rows`: frozen decoded points that share it, and any keys."""
    special = lambda x: space.specialized(thaw(x), combination)
    call = lambda x, *key: _call(objective, objective.args, special(x), *key)
    with explaining_failures(objective.fun):
        return call(*rows) if objective.is_batched else jax.vmap(call)(*rows)


def _of_combinations(objective: Objective, space: Space, genomes: Array, *keys: Array) -> Any:
    xs = map_leading(space.decode, 1, genomes)
    call = lambda combination, rows: of_one_combination(objective, space, rows, combination)
    if space.combinations == 1:
        return call(0, (freeze(xs), *keys))
    return combinations.in_one_program(call, space, space.combination(xs), (freeze(xs), *keys))


def _spread(objective: Objective, all_rows: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return all_rows if objective.devices is None else objective.devices.spread(all_rows)


def _of_perturbations(
    objective: Objective, space: Space, population: Perturbations, keys: tuple[Array, ...]
) -> Any:
    alone = objective.replace(devices=None, chunk_size=None)

    def all_rows(shared: Any, inputs: tuple[Array, ...]) -> Any:
        space, args, population = shared
        if objective.is_batched:
            interpreter.warn_if_all_are_formed(objective.fun, population, objective.chunk_size)
            formed = jax.vmap(lambda row: as_row(space, population.genome(space, row)))
            with_args = alone.replace(args=args)
            chunk = lambda rows: _of_genomes(with_args, space, formed(rows[0]), rows[2:], False)[0]
            return in_chunks(chunk, inputs, objective.chunk_size)
        call = lambda x, *key: _call(objective, args, space.specialized(x, 0), *key)
        one, size = interpreter.for_one_member(call, objective.fun, space, population, *inputs)
        size = min(size, objective.chunk_size or size)
        return in_chunks(lambda rows: jax.vmap(one)(*rows), inputs, size)

    def with_given(first: int, genomes: Array, found: Any) -> Any:
        rows = slice(first, first + len(genomes))
        of_given = _of_genomes(alone, space, genomes, tuple(each[rows] for each in keys), False)[0]
        put = lambda new, old: old.at[rows].set(select(population.is_given[rows], new, old[rows]))
        return jax.tree.map(put, of_given, found)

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
        if space.is_static:
            return _of_combinations(objective.replace(args=shared[1]), space, rows, *keys)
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
        return in_chunks(functools.partial(chunk, shared), inputs, objective.chunk_size)

    return _spread(objective, all_rows)((space, objective.args), (genomes, *keys))


def in_chunks(function: Callable[..., Any], inputs: tuple[Array, ...], size: int | None) -> Any:
    """`function(inputs)`, for at most `size` of their rows at a time."""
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
