"""Parents, and their children by crossover and mutation."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.algorithms.genetic.ga import by_parts
from evojax_pop.core.space import Space, along
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import joined_rows, positions, rows, stored_rows
from evojax_pop.operators import crossover, mutation
from evojax_pop.spaces.integer import MIN_STEP

USUAL_SBX = crossover.SBX()


def winners(key: Array, standing: Array, shape: tuple[int, ...]) -> Array:
    """Indices that have each won a tournament of two by the lower `standing`."""
    first, second = random.integers(key, (2, *shape), len(standing))
    return jnp.where(rows(standing, second) < rows(standing, first), second, first)


def two_of(key: Array, count: int, limit: int) -> Array:
    """`count` pairs of different indices below `limit`."""
    first_key, second_key = random.split(key)
    first = random.integers(first_key, (count,), limit)
    return jnp.stack([first, *random.distinct(second_key, [first], [limit])])


def lengthened(key: Array, steps: Array, space: Space) -> Array:
    """The steps, with those in a discrete variable long enough to change it."""
    if space.is_continuous:
        return steps
    cell = along(space.geometry.min_step / MIN_STEP, steps)
    least = cell * (0.5 + 0.5 * random.uniform(key, steps.shape, steps.dtype))
    return jnp.sign(steps) * jnp.maximum(jnp.abs(steps), least)


def mixed_mutation(key: ArrayLike, genomes: Array, space: Space) -> Array:
    """Polynomial mutation for reals and discrete variables."""
    change_key, length_key = random.split(key)
    steps = mutation.Polynomial()(change_key, genomes, space) - genomes
    return genomes + lengthened(length_key, steps, space)


def unlike_their_parents(key: Array, bits: Array, parents: Array) -> Array:
    """The children, with one bit flipped in each that equals one of its two `parents`."""
    is_copy = (bits[None] == parents).all(axis=2).any(axis=0)
    is_the_one = positions(bits) == random.integers(key, (len(bits), 1), bits.shape[1])
    return jnp.where(is_copy[:, None] & is_the_one, (bits == 0).astype(bits.dtype), bits)


def usual_operators(space: Space, sbx: crossover.SBX = USUAL_SBX) -> tuple[Any, Any]:
    """The crossover and the mutation that suit the space."""
    crossovers = {"real": sbx, "bits": crossover.Uniform(), "permutation": crossover.Order()}
    mutations = {
        "real": mixed_mutation,
        "bits": mutation.BitFlip(),
        "permutation": mutation.Inversion(),
    }
    for_space = lambda table: by_parts(space, lambda part: table[part.kind])
    return for_space(crossovers), for_space(mutations)


def children(
    key: Array,
    space: Space,
    population: Array,
    pairs: Array,
    operators: tuple[Any, Any, Any],
    twins: bool,
) -> Array:
    """A child for each of the `pairs`, by `operators = crossover, its rate, mutation`."""
    (cross, rate, mutate), count = operators, pairs.shape[1]
    rate_key, cross_key, mutation_key = random.split(key, 3)
    pairs = pairs[:, : (count + 1) // 2] if twins else pairs
    couple = rows(population, pairs[0]), rows(population, pairs[1])
    is_crossed = random.row_choices(rate_key, rate, pairs.shape[1:])
    first, second = select(is_crossed, tuple(cross(cross_key, *couple, space)), couple)
    if twins:
        join = stored_rows if space.kind == "permutation" else joined_rows
        first = join(first, second)[:count]
    return mutate(mutation_key, first, space).astype(population.dtype)
