"""A local search inside every generation."""

from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely
from evojax_pop.operators import optimizers
from evojax_pop.operators.local_search import local_search
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import Wrapper, chosen_points


class MemeticMemory(Struct):
    inner: Search
    descent: Any
    step: Array


class Memetic(Wrapper):
    """Improves each of `inner`'s candidates by local search before `inner` learns its value.

        lamarckian: (x, f(x)) <- (x*, f(x*)), the best point of the descent from x
        baldwinian: (x, f(x)) <- (x, f(x*))

    Every point of every descent is inside the space, counts in `nfev` and can be the best point.
    A value with its gradient counts as one evaluation. One `step` is `steps + 1` rounds of `ask`
    and `tell`. Gradients that are not finite count as zero.

    Args:
        inner: Any algorithm; with an optimizer, one on a real genome.
        optimizer: An Optax optimizer, in the space's own units; `optax.lbfgs()` needs no tuning.
            By default the local search is a hill climber that needs no gradients.
        steps: The evaluations of each descent, beyond its first.
        mode: "lamarckian" or "baldwinian".

    Example:
        >>> import optax
        >>> problem = ep.problems.rosenbrock(5)
        >>> hybrid = ep.Memetic(ep.DE(pop_size=8), optimizer=optax.lbfgs(), steps=20)
        >>> bool(ep.minimize(problem, problem.space, hybrid, max_evals=5000).fun < 1e-6)
        True

    Reference: Whitley, Gordon and Mathias (1994), Lamarckian Evolution, the Baldwin Effect and
    Function Optimization.
    """

    optimizer: optax.GradientTransformation | None = static(None)
    steps: int = static(5)
    mode: str = static("lamarckian")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "steps", self.steps)
        checks.option(self, "mode", self.mode, ("lamarckian", "baldwinian"))
        if self.optimizer is not None:
            optimizers.check(self, self.optimizer)

    @property
    def batches_per_generation(self) -> int:
        return (self.steps + 1) * self.inner.batches_per_generation

    @property
    def needs_gradient(self) -> bool:
        return self.optimizer is not None or super().needs_gradient

    @property
    def reads_constraints(self) -> bool:
        return False  # the descents compare whole violations

    def with_budget(self, max_evals: Any) -> Self:
        return super().with_budget(max(max_evals // (self.steps + 1), 1))

    def _descending_from(self, space: Space, inner: Search, fitness: Fitness) -> Search:
        blank = fitness.unevaluated(len(inner.candidates))
        descent = local_search(self.optimizer).start(space, inner.candidates, blank)
        return Search(MemeticMemory(inner, descent, jnp.zeros((), jnp.int32)), inner.candidates)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        inner = driver.first_search(self.inner, key, space, fitness, chosen_points(points, chosen))
        return self._descending_from(space, inner, fitness)

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        return memory  # the descent takes whichever points were evaluated

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        inner = self.inner.relocate(key, space, search.memory.inner, is_lost)
        return search.replace(memory=search.memory.replace(inner=inner))

    @property
    def can_search_again(self) -> bool:
        return self.inner.can_search_again

    def second_search(
        self, key: Array, space: Space, search: Search, blank: Fitness, genome: Array
    ) -> Search:
        inner = self.inner.second_search(key, space, search.memory.inner, blank, genome)
        return self._descending_from(space, inner, blank).replace(warmup=search.warmup)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        local_key, inner_key = random.split(key)
        memory = search.memory
        descent, points = local_search(self.optimizer).advance(
            local_key, space, memory.descent, search.candidates, fitness, gradients
        )

        def report(_: Search) -> Search:
            inner = memory.inner
            if self.mode == "lamarckian":
                has_moved = (descent.points != inner.candidates).any(axis=1)
                inner = driver.substitute(self.inner, space, inner, descent.points, has_moved)
            inner = driver.next_search(
                self.inner, inner_key, space, inner, descent.fitness, gradients
            )
            return self._descending_from(space, inner, fitness)

        going_on = Search(MemeticMemory(memory.inner, descent, memory.step + 1), points)
        return rarely(memory.step == self.steps, report, going_on).replace(warmup=search.warmup)
