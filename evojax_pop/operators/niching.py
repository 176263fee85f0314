"""Ways to keep a GA's population diverse. Pass one, or a tuple, as `GA(niching=...)`.

Distances are between genomes: Euclidean in the user's units for reals, else Hamming. Pass
`distance=` a function of two points, as the objective sees them, to replace that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core import checks, draws
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.control import rarely, rows, select
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import State
from evojax_pop.core.struct import Number, static
from evojax_pop.operators.base import Operator, in_blocks
from evojax_pop.operators.replacement import Brood, Replacement, Survivors
from evojax_pop.operators.selection import Roulette
from evojax_pop.operators.weights import Gap, selection_weights

__all__ = [
    "Clearing",
    "Crowding",
    "DeterministicCrowding",
    "Duplicates",
    "MatingRestriction",
    "Niching",
    "RestrictedTournament",
    "Sharing",
    "distinct_optima",
]

Picker = Callable[[Array, int], Array]


class Niching(Operator):
    """Base of the niching methods. Each hook does nothing unless it is overridden."""

    distance: Callable[[Any, Any], Any] | None = dataclasses.field(default=None, kw_only=True)

    def distances(self, space: Space, a: Array, b: Array) -> Array:
        """The distances between arrays of genomes that broadcast."""
        a, b = jnp.broadcast_arrays(a, b)
        if (custom := self.distance) is None:
            return space.distance(a, b)
        between = lambda a, b: custom(space.decode(a), space.decode(b))
        return jnp.vectorize(between, signature="(n),(n)->()")(a, b)

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        """The fitness that selection and survival go by."""
        return fitness

    def prepare(
        self, space: Space, genomes: Array, fitness: Fitness, selection: Any
    ) -> tuple[Fitness, Any]:
        """The fitness and the operator to select parents with."""
        return self.judge(space, genomes, fitness), selection

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        """Revise `pairs`, of shape `(2, count)`; `pick(key, count)` selects more parents."""
        return pairs

    def refresh(
        self,
        key: Array,
        space: Space,
        children: Array,
        survivors: Array,
        generation: Array,
        mutate: Callable[[Array, Array], Array],
    ) -> Array:
        """Revise the children before they are evaluated."""
        return children


class Sharing(Niching):
    """Fitness sharing: each weight is divided by `sum_j max(0, 1 - (d_ij / radius)^alpha)`.

    The weights are those of `Roulette` or `SUS`; other selections rank by shared `max(f) - f`.
    Time is quadratic in the population, and memory linear.
    """

    radius: Number
    alpha: Number = 1.0

    def __post_init__(self) -> None:
        checks.positive(self, "radius", self.radius)
        checks.positive(self, "alpha", self.alpha)

    def niche_counts(self, space: Space, genomes: Array) -> Array:
        """The divisor of each genome's weight."""

        def count(genome: Array) -> Array:
            ratio = self.distances(space, genome, genomes) / self.radius
            return jnp.where(ratio < 1, 1 - ratio**self.alpha, 0).sum()

        return in_blocks(count, genomes, len(genomes), genomes.size)

    def _shared(self, space: Space, genomes: Array, fitness: Fitness, rule: Any) -> Fitness:
        weights = selection_weights(rule, fitness)
        return Fitness(-weights / self.niche_counts(space, genomes).astype(weights.dtype))

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        return self._shared(space, genomes, fitness, Gap())

    def prepare(
        self, space: Space, genomes: Array, fitness: Fitness, selection: Any
    ) -> tuple[Fitness, Any]:
        if not isinstance(selection, Roulette):
            return super().prepare(space, genomes, fitness, selection)
        shared = self._shared(space, genomes, fitness, selection.weights)
        return shared, selection.replace(weights=jnp.negative)


class Clearing(Niching):
    """Within each `radius` only the best `capacity` keep their fitness; the rest count as worst.

    With `replacement.Plus()` the winners also survive. Time is the population times the number
    of winners, and memory is linear.
    """

    radius: Number
    capacity: int = static(1)

    def __post_init__(self) -> None:
        checks.positive(self, "radius", self.radius)
        checks.count(self, "capacity", self.capacity)

    def winners(self, space: Space, genomes: Array, fitness: Any) -> Array:
        """Whether each genome keeps its fitness."""
        order, size = Fitness.of(fitness).order(), len(genomes)
        ranked, place = rows(genomes, order), jnp.arange(size)

        def clear_around(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            leader, stands = carry
            is_near = self.distances(space, ranked[leader], ranked) < self.radius
            is_rival = stands & is_near & (place > leader)
            if self.capacity > 1:
                is_rival &= jnp.cumsum(is_rival) >= self.capacity
            stands &= ~is_rival
            return jnp.where(stands & (place > leader), place, size).min(), stands

        first = place[0], jnp.ones(size, bool)
        _, stands = lax.while_loop(lambda carry: carry[0] < size, clear_around, first)
        return stands.at[order].set(stands)

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        is_winner = self.winners(space, genomes, fitness)
        return select(is_winner, fitness, fitness.unevaluated(len(fitness)))


class Crowding(Niching, Replacement):
    """Each of a few children replaces the nearest of `factor` random parents.

    Args:
        children: Their number a step; by default a tenth of the population.
        factor: How many parents each child is compared with.
    """

    children: int | None = static(None)
    factor: int = static(3)

    def __post_init__(self) -> None:
        checks.count(self, "children", self.children, optional=True)
        checks.count(self, "factor", self.factor)

    def brood_size(self, pop_size: int) -> int:
        checks.count(f"GA with {type(self).__name__}", "pop_size", pop_size, self.children or 1)
        return self.children or max(pop_size // 10, 1)

    def _nearest(self, key: Any, brood: Brood) -> Array:
        rivals = draws.integers(key, (self.factor, len(brood.children)), len(brood.population))
        return _nearest_of(self, rivals, brood)

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=False)


class RestrictedTournament(Crowding):
    """`Crowding` in which a child replaces the nearest parent only when it is better."""

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=True)


class DeterministicCrowding(Niching, Replacement):
    """Parents pair off at random, and a child replaces the nearer of its two when it is better.

    The GA's `selection` is not used.
    """

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        return jnp.resize(draws.permutation(key, (len(genomes),)), pairs.shape)

    def __call__(self, key: Any, brood: Brood) -> Survivors:
        return brood.challenge(_nearest_of(self, brood.parents, brood), only_if_better=True)


def _nearest_of(niching: Niching, rivals: Array, brood: Brood) -> Array:
    """For each child, the nearest parent among its column of `rivals`."""
    distances = niching.distances(brood.space, rows(brood.population, rivals), brood.children)
    return jnp.take_along_axis(rivals, distances.argmin(axis=0, keepdims=True), axis=0)[0]


class MatingRestriction(Niching):
    """Mates lie between `least` and `greatest` apart.

    Each parent is offered `tries` selected mates and takes the first within the limits. If there
    is none, it mates with itself.
    """

    least: Number = 0.0
    greatest: Number | None = None
    tries: int = static(16)

    def __post_init__(self) -> None:
        checks.number(self, "least", self.least, 0)
        checks.count(self, "tries", self.tries)
        if self.greatest is not None:
            checks.number(self, "greatest - least", self.greatest - self.least, 0)

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        offers = pick(key, self.tries * pairs.shape[1]).reshape(self.tries, -1)
        distances = self.distances(space, rows(genomes, offers), rows(genomes, pairs[0]))
        suits = distances >= self.least
        if self.greatest is not None:
            suits &= distances <= self.greatest
        first = jnp.take_along_axis(offers, suits.argmax(axis=0, keepdims=True), axis=0)[0]
        return pairs.at[1].set(jnp.where(suits.any(axis=0), first, pairs[0]))


class Duplicates(Niching):
    """Every `every` generations, changes the children that are one copy too many.

    Children are compared with each other, and with the parents where those survive. A child that
    is still a copy after a change is changed again, at most eight times.

    Args:
        every: The number of generations between checks.
        copies: How many equal genomes are allowed.
        action: "mutate" applies the GA's mutation; "redraw" draws afresh from the space.
    """

    every: int = static(1)
    copies: int = static(1)
    action: str = static("mutate")

    def __post_init__(self) -> None:
        checks.count(self, "every", self.every)
        checks.count(self, "copies", self.copies)
        checks.option(self, "action", self.action, ("mutate", "redraw"))

    def surplus(self, genomes: Array) -> Array:
        """Whether at least `copies` earlier genomes equal each one."""
        size = len(genomes)
        is_float = jnp.issubdtype(genomes.dtype, jnp.floating)
        words = lax.bitcast_convert_type(genomes, jnp.uint32) if is_float else genomes
        hashed = jax.random.key_data(draws.fold(0, words.reshape(size, -1)))
        # Sorting by a 64-bit fingerprint brings equal genomes together in n log n.
        prints = (hashed * along(draws.bits(1, hashed.shape[1:]) | 1, hashed)).sum(1, jnp.uint32)
        order = jnp.lexsort(prints.T)
        ranked = genomes[order]
        repeats = (ranked == jnp.roll(ranked, self.copies, axis=0)).all(axis=1)
        return repeats.at[order].set(repeats & (jnp.arange(size) >= self.copies))

    def refresh(
        self,
        key: Array,
        space: Space,
        children: Array,
        survivors: Array,
        generation: Array,
        mutate: Callable[[Array, Array], Array],
    ) -> Array:
        def change(attempt: Array, children: Array) -> Array:
            is_surplus = self.surplus(jnp.concatenate([survivors, children]))[len(survivors) :]
            own_key = draws.fold(key, attempt)
            if self.action == "redraw":
                return select(is_surplus, space.sample(own_key, len(children)), children)
            return select(is_surplus, mutate(own_key, children), children)

        is_due = generation % self.every == 0
        return rarely(is_due, lambda first: lax.fori_loop(0, 8, change, first), children)


def distinct_optima(
    algorithm: Algorithm,
    state: State,
    radius: float,
    *,
    distance: Callable[[Any, Any], Any] | None = None,
) -> tuple[Any, Array]:
    """The best point of each niche in the population, and their values, best first.

    The number of niches depends on the data, so this runs outside `jit`; inside, use
    `Clearing(radius).winners`.

    Example:
        >>> problem, ga = ep.problems.himmelblau(), ep.GA(200, niching=ep.niching.Clearing(2.0))
        >>> result = ep.minimize(problem, problem.space, ga, generations=100)
        >>> points, values = ep.niching.distinct_optima(ga, result.state, radius=2.0)
        >>> int((values < 0.1).sum())
        4
    """
    genomes, fitness = algorithm.kept(state)
    winners = Clearing(radius, distance=distance).winners(state.space, genomes, fitness)
    order = np.asarray(fitness.order())
    chosen = order[np.asarray(winners & ~jnp.isnan(fitness.value))[order]]
    return state.decode(genomes[chosen]), state.sign * fitness.value[chosen]
