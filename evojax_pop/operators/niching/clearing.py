"""Clearing, in a run and after it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import State, in_own_precision
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import in_blocks, placed, rows
from evojax_pop.operators.niching.base import Niching
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

_MOST_PAIRED, _ROUNDS_AT_ONCE = 2**15, 8  # on an accelerator


class Clearing(Niching):
    """Within each `radius` only the best `capacity` keep their fitness; the rest count as worst.

    With `replacement.Plus()` the winners also survive. On a CPU, time is the population times the
    number of winners, and memory is linear. An accelerator compares all pairs of up to 32,768.
    """

    radius: Number
    capacity: int = static(1)

    def __post_init__(self) -> None:
        checks.positive(self, "radius", self.radius)
        checks.count(self, "capacity", self.capacity)

    def winners(self, space: Space, genomes: Array, fitness: Any) -> Array:
        """Whether each genome keeps its fitness."""
        order = Fitness.of(fitness).order()
        ranked = rows(genomes, order)
        forms = {"cpu": lambda: self._in_turn(space, ranked)}
        forms["default"] = lambda: self._at_once(space, ranked)
        is_small = len(order) <= _MOST_PAIRED
        return placed(loops.platform_dependent(**forms) if is_small else forms["cpu"](), order)

    def _in_turn(self, space: Space, ranked: Array) -> Array:
        size, place = len(ranked), jnp.arange(len(ranked))

        def clear_around(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            leader, stands = carry
            is_near = self.distances(space, ranked[leader], ranked) < self.radius
            stands &= ~self._surplus(stands & is_near & (place > leader))
            return jnp.where(stands & (place > leader), place, size).min(), stands

        first = place[0], jnp.ones(size, bool)
        return loops.while_loop(lambda carry: carry[0] < size, clear_around, first)[1]

    def _at_once(self, space: Space, ranked: Array) -> Array:
        """All leaders clear at once, again and again, until each loser has the same one."""
        size, place = len(ranked), jnp.arange(len(ranked), dtype=jnp.int32)
        near = lambda genome: self.distances(space, genome, ranked) < self.radius
        is_near = in_blocks(near, ranked, size, ranked.size) & (place[None] > place[:, None])

        def revised(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            leaders = carry[0]  # which clears each genome, or `size`
            is_rival = is_near & (leaders == size)[:, None] & (leaders[None] >= place[:, None])
            return jnp.where(self._surplus(is_rival), place[:, None], size).min(axis=0), leaders

        several = lambda carry: loops.fori_loop(0, _ROUNDS_AT_ONCE, revised, carry)
        first = jnp.full(size, size, jnp.int32), place
        return loops.while_loop(lambda both: (both[0] != both[1]).any(), several, first)[0] == size

    def _surplus(self, is_rival: Array) -> Array:
        if self.capacity == 1:
            return is_rival
        return is_rival & (jnp.cumsum(is_rival, axis=-1) >= self.capacity)

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        is_winner = self.winners(space, genomes, fitness)
        return select(is_winner, fitness, fitness.unevaluated(len(fitness)))


def distinct_optima(
    algorithm: Algorithm,
    state: State,
    radius: float,
    *,
    distance: Callable[[Any, Any], Any] | None = None,
) -> tuple[Any, Array]:
    """The best point of each niche in the population, and their values, best first.

    These are no proven optima. Each is only the best member within `radius` of itself, so a member
    on a slope, or a second one in a long valley, counts too.

    The number of niches depends on the data, so this runs outside `jit`; inside, use
    `Clearing(radius).winners`.

    Example:
        >>> problem, ga = ep.problems.himmelblau(), ep.GA(200, niching=ep.niching.Clearing(2.0))
        >>> result = ep.minimize(problem, problem.space, ga, generations=100)
        >>> points, values = ep.niching.distinct_optima(ga, result.state, radius=2.0)
        >>> int((values < 0.1).sum())
        4
    """

    def winners(state: State) -> tuple[Array, Array]:
        genomes, fitness = driver.kept(algorithm, state)
        stands = Clearing(radius, distance=distance).winners(state.space, genomes, fitness)
        order = np.asarray(fitness.order())
        chosen = order[np.asarray(stands & ~jnp.isnan(fitness.value))[order]]
        return state.decode(genomes[chosen]), state.sign * fitness.value[chosen]

    return in_own_precision(winners, state)
