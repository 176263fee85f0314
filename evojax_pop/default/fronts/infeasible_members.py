"""Infeasible members, which lead a population along its constraints and across gaps in them.

Reference: Ray, Singh, Isaacs and Smith (2009), Infeasibility Driven Evolutionary Algorithm.
"""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.kernels import sorting
from evojax_pop.kernels.fronts import dominance
from evojax_pop.kernels.indexing import in_blocks, rows


def chosen(fitness: Fitness, others: Array, count: int) -> tuple[Array, Array]:
    """The indices of `count` points beside `others`, and the numbers of their fronts.

    Those go first that no feasible one of the others dominates. Half are chosen by the objectives
    alone, and run ahead across gaps. For the rest, the logarithm of the violation is one more
    objective, which keeps them near the border.
    """
    assert fitness.violation is not None
    values, size = trade_offs.objectives(fitness), len(fitness)
    feasible = rows(jnp.where(fitness.violation[:, None] == 0, values, jnp.inf), others)
    is_beaten = lambda own: (feasible <= own[None]).all(axis=1).any()
    is_taken = jnp.zeros(size, bool).at[others].set(True)
    promises = (fitness.violation > 0) & jnp.isfinite(fitness.violation) & ~is_taken
    promises &= ~in_blocks(is_beaten, values, size, feasible.size)
    misses = jnp.log(jnp.where(promises, fitness.violation, 1)).astype(values.dtype)
    values = jnp.where(promises[:, None], values, jnp.inf)
    values = trade_offs.blurred(values, *trade_offs.usual_gaps(values), trade_offs.ROUNDING)
    with_misses = jnp.column_stack([values, jnp.where(promises, misses, jnp.inf)])
    ahead, ahead_ranks = _best(values, is_taken, count // 2)
    near, near_ranks = _best(with_misses, is_taken.at[ahead].set(True), count - len(ahead))
    first = jnp.append(ahead, near)
    return first, jnp.where(rows(promises, first), jnp.append(ahead_ranks, near_ranks), size)


def _best(values: Array, is_taken: Array, count: int) -> tuple[Array, Array]:
    """The indices and fronts of `count` free points, by their fronts and then by their room."""
    ranks = dominance.ranks(values, copies_fall_behind=True)
    room = sorting.float_key(-dominance.crowding(values, ranks))
    first = sorting.order([jnp.where(is_taken, len(values), ranks), room])[:count]
    return first, rows(ranks, first)
