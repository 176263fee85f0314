"""Ways to keep a GA's population diverse. Pass one, or a tuple, as `GA(niching=...)`.

Distances are between genomes: Euclidean in the user's units for reals, else Hamming. Pass
`distance=` a function of two points, as the objective sees them, to replace that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import State, in_own_precision
from evojax_pop.kernels import loops, random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.indexing import in_blocks, placed, rows
from evojax_pop.operators.base import Operator
from evojax_pop.operators.replacement import Brood, Replacement, Survivors
from evojax_pop.operators.selection import Gap, Roulette, selection_weights
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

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

    def winners(self, space: Space, genomes: Array, fitness: Fitness | ArrayLike) -> Array:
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

    def _nearest(self, key: ArrayLike, brood: Brood) -> Array:
        rivals = random.integers(key, (self.factor, len(brood.children)), len(brood.population))
        return _nearest_of(self, rivals, brood)

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=False)


class RestrictedTournament(Crowding):
    """`Crowding` in which a child replaces the nearest parent only when it is better."""

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        return brood.challenge(self._nearest(key, brood), only_if_better=True)


class DeterministicCrowding(Niching, Replacement):
    """Parents pair off at random, and a child replaces the nearer of its two when it is better.

    The GA's `selection` is not used.
    """

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        return jnp.resize(random.permutation(key, (len(genomes),)), pairs.shape)

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        return brood.challenge(_nearest_of(self, brood.parents, brood), only_if_better=True)


def _nearest_of(niching: Niching, rivals: Array, brood: Brood) -> Array:
    """For each child, the nearest parent among its column of `rivals`."""
    distances = niching.distances(brood.space, rows(brood.population, rivals), brood.children)
    return jnp.take_along_axis(rivals, distances.argmin(axis=0, keepdims=True), axis=0)[0]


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
        # Sorting by a 64-bit fingerprint brings equal genomes together in n log n.
        order = jnp.lexsort(random.fingerprints(genomes).T)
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
            own_key = random.fold(key, attempt)
            if self.action == "redraw":
                return select(is_surplus, space.sample(own_key, len(children)), children)
            return select(is_surplus, mutate(own_key, children), children)

        is_due = generation % self.every == 0
        return rarely(is_due, lambda first: loops.fori_loop(0, 8, change, first), children)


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
