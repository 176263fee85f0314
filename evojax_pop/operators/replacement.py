"""Who survives: `replacement(key, brood)` gives the next population and its fitness.

Survivors keep their values, so they are never evaluated again.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import rows
from evojax_pop.operators.base import Operator, best_claims
from evojax_pop.operators.selection import Gap
from evojax_pop.support import checks
from evojax_pop.support.structs import static

__all__ = ["Brood", "Elitist", "Generational", "Plus", "Replacement", "SteadyState"]

Survivors = tuple[Array, Fitness]


class Brood(NamedTuple):
    """A population and its evaluated children.

    Attributes:
        population: The parents' genomes.
        fitness: Their `Fitness`.
        children: The children's genomes.
        child_fitness: Their `Fitness`.
        parents: Shape `(2, children)`: the index of each child's own parent, and of its mate.
        space: The space.
        judge: Maps genomes and fitness to the fitness to rank by; niching sets it.
    """

    population: Array
    fitness: Fitness
    children: Array
    child_fitness: Fitness
    parents: Any = None
    space: Any = None
    judge: Callable[[Array, Fitness], Fitness] = lambda genomes, fitness: fitness

    def best_parents(self, count: int) -> Survivors:
        """The best `count` of the population."""
        best = self.judge(self.population, self.fitness).top(count)
        return rows(self.population, best), self.fitness.take(best)

    def challenge(self, slots: Array, only_if_better: bool) -> Survivors:
        """Each child replaces the parent in its slot; of several, the best child does."""
        size = len(self.population)
        wins = best_claims(slots, self.child_fitness, size)
        if only_if_better:
            wins &= self.child_fitness.better_than(self.fitness.take(slots))
        slots = jnp.where(wins, slots, size)
        population = self.population.at[slots].set(self.children, mode="drop")
        return population, self.fitness.put(slots, self.child_fitness)


class Replacement(Operator):
    """Base of the replacement schemes."""

    parents_survive: ClassVar[bool] = True

    def brood_size(self, pop_size: int) -> int:
        """How many children a step makes."""
        return pop_size

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        """The next population, of the same size, and its fitness."""
        raise NotImplementedError


class Generational(Replacement):
    """The children replace the whole population."""

    parents_survive: ClassVar[bool] = False

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        return brood.children, brood.child_fitness


class Elitist(Replacement):
    """Generational, except that the best `elites` parents live on.

    Args:
        elites: Their number, E.
        mode: "compete" makes N children and keeps the best N of them and the elites. "reserve"
            makes only N - E children. With "roulette" the elites replace children drawn without
            replacement, the worse the likelier.
    """

    elites: int = static(1)
    mode: str = static("compete")
    parents_survive: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.count(self, "elites", self.elites, 0)
        checks.option(self, "mode", self.mode, ("compete", "reserve", "roulette"))

    def brood_size(self, pop_size: int) -> int:
        checks.count(f"GA with {self.elites} elites", "pop_size", pop_size, self.elites + 1)
        return pop_size - self.elites if self.mode == "reserve" else pop_size

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        children, fitness = brood.children, brood.child_fitness
        if self.elites == 0:
            return children, fitness
        elites, elite_fitness = brood.best_parents(self.elites)
        if self.mode == "reserve":
            return jnp.concatenate([children, elites]), fitness.join(elite_fitness)
        if self.mode == "compete":
            # The k-th elite gets in exactly if it beats the k-th worst child.
            slots = fitness.bottom(self.elites)
            slots = jnp.where(elite_fitness.better_than(fitness.take(slots)), slots, len(children))
        else:
            # The first arrivals of an exponential race are a weighted draw without replacement.
            badness = Gap()(-fitness.scalar())
            badness = jnp.where(badness.max() > 0, badness / badness.max(), 1) + 1e-20
            delay = -jnp.log(jnp.abs(random.symmetric(key, badness.shape, badness.dtype)))
            slots = Fitness(delay / badness).top(self.elites)
        return children.at[slots].set(elites, mode="drop"), fitness.put(slots, elite_fitness)


class Plus(Replacement):
    """The best N of the parents and the children; a child wins a tie."""

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        genomes = jnp.concatenate([brood.children, brood.population])
        fitness = brood.child_fitness.join(brood.fitness)
        best = brood.judge(genomes, fitness).top(len(brood.population))
        return rows(genomes, best), fitness.take(best)


class SteadyState(Replacement):
    """Each step makes a few `children` that replace their own parents.

    Args:
        children: Their number.
        only_if_better: A parent stays unless its child is better.
    """

    children: int = static(2)
    only_if_better: bool = static(True)

    def __post_init__(self) -> None:
        checks.count(self, "children", self.children)
        checks.flag(self, "only_if_better", self.only_if_better)

    def brood_size(self, pop_size: int) -> int:
        checks.count(
            f"GA with {self.children} children a step", "pop_size", pop_size, self.children
        )
        return self.children

    def __call__(self, key: ArrayLike, brood: Brood) -> Survivors:
        return brood.challenge(brood.parents[0], self.only_if_better)
