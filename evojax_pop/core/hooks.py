"""What the author of an algorithm writes: three methods, and hooks that are optional."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Recipe, Search
from evojax_pop.core.warmup import Initializer
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct


class Origin(NamedTuple):
    """Where a new search begins: at the first of `genomes`.

    With their `fitness`, they have been evaluated elsewhere, or have placeholders. Without it they
    are starting points, which the search must evaluate.
    """

    genomes: Array
    fitness: Fitness | None = None


class Default(Protocol):
    """What makes an algorithm the default. It can then stand for any other recipe."""

    def recipe_for(self, space: Space, constraints: Constraints | None) -> Recipe:
        """The recipe, now that the problem is known."""

    def maker(self, held: "Hooks", recipe: Recipe, space: Space) -> "Hooks":
        """The algorithm of a recipe, which may be the one that the user has `held` all along."""


class Hooks(Struct):
    """The mathematics of an algorithm. The driver calls these methods; users do not."""

    initializer: Initializer | None = dataclasses.field(default=None, kw_only=True)
    bounds: str = dataclasses.field(default="clip", kw_only=True)
    default: Default | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )

    space_kinds: ClassVar[tuple[str, ...]] = ("real",)
    takes_one_objective: ClassVar[bool] = True
    takes_several_objectives: ClassVar[bool] = False  # it then reads `Fitness.objectives`
    keeps_trials: ClassVar[bool] = False  # for a method whose objectives are costly
    takes_turns: ClassVar[bool] = False  # among searches, so that two runs seldom do the same
    bounds_options: ClassVar[tuple[str, ...]] = ("clip", "reflect", "redraw", "midpoint")

    def __post_init__(self) -> None:
        checks.option(self, "bounds", self.bounds, self.bounds_options)
        if self.initializer is not None:
            example = "ep.initialization.LatinHypercube()"
            checks.instance(self, "initializer", self.initializer, Initializer, example)

    # What every algorithm writes.

    def batch_size(self, space: Space) -> int:
        """How many points one `ask` holds."""
        raise NotImplementedError

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> Any:
        """The memory for a first population whose first `batch_size` rows await evaluation.

        `fitness` holds placeholders for those rows, which anything is at least as good as.
        """
        raise NotImplementedError

    def evolve(
        self, key: Array, space: Space, memory: Any, points: Array, fitness: Fitness
    ) -> tuple[Any, Array]:
        """Absorb evaluated points; return the memory and the next points, which may be outside."""
        raise NotImplementedError

    # What an algorithm may override.

    def population_size(self, space: Space) -> int:
        """The rows that `start` gets. Any beyond one batch are evaluated beforehand."""
        return self.batch_size(space)

    def check(self, space: Space) -> None:
        """Refuse a space that does not suit, before anything is allocated."""
        if space.kind not in self.space_kinds:
            raise TypeError(
                f"{type(self).__name__} needs a {' or '.join(self.space_kinds)} genome, but "
                f"{type(space).__name__} has a {space.kind} genome. Use ep.GA for it."
            )

    def origins(self, memory: Any, points: Array) -> Array:
        """Where the next points came from, for "midpoint"; by default the previous `points`."""
        return points

    def adopt(self, space: Space, memory: Any, points: Array, changed: Array) -> Any:
        """Update the memory when the rows `changed` of the candidates became `points`."""
        return memory

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        """Move a local search elsewhere while `is_lost`: no point has had a usable value yet."""
        return search

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        """The kept genomes and their fitness: the memory's `population` and `fitness`."""
        memory = search.memory
        return (memory.population, memory.fitness) if search.has_a_population else None

    def with_member_fitness(
        self, search: Search, change: Callable[[Fitness], Fitness]
    ) -> Search | None:
        """The search with other values for its `members`; None if those cannot be changed."""
        if not search.has_a_population:
            return None
        old = search.memory.fitness
        changed = lambda node: change(node) if node is old else node
        return search.replace(
            memory=jax.tree.map(changed, search.memory, is_leaf=lambda node: node is old)
        )

    def center(self, space: Space, search: Search) -> Array | None:
        """The genome at the center of the search; None for a discrete genome."""
        members = self.members(search)
        genomes = search.candidates if members is None else members[0]
        return None if space.is_bits_or_order else bounds.clip(space, genomes.mean(axis=0))

    def value_at_center(self, search: Search) -> Array | None:
        """For an algorithm that evaluates its center: the running mean of those values."""
        return None

    def scatter(self, space: Space, search: Search) -> Array:
        """Genomes whose standard deviation is that of the search: the members or the candidates."""
        members = self.members(search)
        if members is None or len(members[0]) == 1:
            return search.candidates
        # Vacant places take a copy of the best member's.
        genomes, fitness = members
        is_vacant = ~(fitness.value < jnp.inf) & (fitness.value < jnp.inf).any()
        return select(is_vacant, genomes[fitness.argbest()][None], genomes)

    def verdict(self, space: Space, search: Search) -> Array | None:
        """A `Status` other than `RUNNING` once going on is useless; None if it never is."""
        return None

    def with_budget(self, max_evals: Number) -> Self:
        """This algorithm, planning for `max_evals` evaluations if it has a schedule."""
        return self

    def with_noise(self) -> Self:
        """This algorithm, for an objective that is noisy."""
        return self

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        """Apply `split` to the parts of `search` that a mesh should split on their first axis."""
        return search

    @property
    def batches_per_generation(self) -> int:
        """How many rounds of `ask` and `tell` make one `step`."""
        return 1

    @property
    def adapts_steps(self) -> bool:
        """Whether the steps grow by themselves on a long slope, without help from the scale."""
        return False

    @property
    def reads_constraints(self) -> bool:
        """Whether each `Fitness` should come with the value of each constraint."""
        return False

    @property
    def queues_starts(self) -> bool:
        """Whether `start_search` takes all starting points, and has them evaluated by itself."""
        return False

    @property
    def needs_gradient(self) -> bool:
        """Whether evaluations must come with gradients."""
        local = (self.initializer or Initializer()).descent()[0]
        return local is not None and local.needs_gradient

    def needs_jacobian(self, search: Search) -> Array | None:
        """Whether it would use `Slopes` at its first candidate; None if it never does."""
        return None

    # For an algorithm whose end is checked by a second search; see `run/stopping/convergence.py`.

    @property
    def can_search_again(self) -> bool:
        """Whether it has a `second_search`."""
        return False

    def second_search(
        self, key: Array, space: Space, search: Search, blank: Fitness, genome: Array
    ) -> Search:
        """A new search near `genome`, with wider steps than the old one and none of its shape."""
        raise NotImplementedError

    # For an algorithm in stages. Outside `jit`, each is compiled only when a run gets to it.

    @property
    def stage_count(self) -> int:
        """How many there are."""
        return 1

    def pending_stage(self, search: Search) -> Array | None:
        """The stage that the pending batch belongs to; None if there are no stages."""
        return None

    def in_stage(self, stage: int) -> Self:
        """This algorithm without the code of its other stages. All share one kind of memory."""
        return self

    # For an algorithm that learns from several batches at once, and in between only gathers them.

    def is_gathering(self, search: Search) -> Array | None:
        """Whether `gathered` can stand for the pending step; None if it never can."""
        return None

    def gathered(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        """`evolve_search` without the code that learns."""
        raise NotImplementedError

    # For an algorithm that picks its own first candidates, or holds other algorithms.

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        """`start`, with the candidates. The first `chosen` points were given; others are filler."""
        return Search(self.start(key, space, points, fitness), points[: self.batch_size(space)])

    def start_unstored(
        self, key: Array, space: Space, blank: Fitness, x0: Array | None
    ) -> Search | None:
        """A search whose `Candidates` are not stored, if it can have one. Wrappers do not ask."""
        return None

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search | None:
        """A search that makes use of points with known fitness. For None, they serve as `x0`."""
        return None

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        """`evolve` and `keep_inside`, with the candidates' gradients if they were asked for."""
        evolve_key, bounds_key = random.split(key)
        memory, points = self.evolve(evolve_key, space, search.memory, search.candidates, fitness)
        return self.keep_inside(bounds_key, space, search.replace(memory=memory), points)

    def keep_inside(self, key: Array, space: Space, search: Search, points: Array) -> Search:
        """Make `points`, repaired as `bounds` says, the candidates."""
        origins = self.origins(search.memory, search.candidates)
        inside = bounds.repair(self.bounds, key, space, points, origins)
        return search.replace(candidates=space.settled(inside))
