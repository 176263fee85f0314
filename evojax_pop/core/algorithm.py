"""The base of every algorithm: the hooks that hold its mathematics, and how they are chained."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core import bounds, checks, draws, generation
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.control import rarely
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search, State
from evojax_pop.core.struct import Struct, map_leading
from evojax_pop.core.warmup import Initializer, Warmup


class Algorithm(Struct):
    """An immutable pytree of settings, with `init`, `step`, `ask` and `tell`.

    A new algorithm subclasses this and writes `batch_size`, `start` and `evolve`. The best
    point, the counters, the keys, the bounds and the constraints are handled here. Every step
    evaluates the same number of points, and all of them are real candidates.

    Args:
        initializer: How the first population is drawn; see `ep.initialization`.
        bounds: What happens to a coordinate that leaves the space: "clip", "reflect",
            "redraw", or "midpoint" between its origin and the bound.
    """

    initializer: Initializer | None = dataclasses.field(default=None, kw_only=True)
    bounds: str = dataclasses.field(default="clip", kw_only=True)

    space_kinds: ClassVar[tuple[str, ...]] = ("real",)
    bounds_options: ClassVar[tuple[str, ...]] = ("clip", "reflect", "redraw", "midpoint")

    def __post_init__(self) -> None:
        checks.option(self, "bounds", self.bounds, self.bounds_options)
        if self.initializer is not None:
            example = "ep.initialization.LatinHypercube()"
            checks.instance(self, "initializer", self.initializer, Initializer, example)

    # What users call.

    def init(
        self,
        key: Any,
        space: Any,
        x0: Any = None,
        *,
        constraints: Constraints | None = None,
        maximize: bool = False,
    ) -> State:
        """The state that holds the first candidates. Nothing is evaluated.

        Args:
            key: An int, a typed JAX key or a legacy `uint32[2]` key.
            space: A space, a pytree of spaces or a list of `(low, high)` pairs.
            x0: One starting point or a batch of them; they are the first candidates.
            constraints: Constraints for `step` and `tell` to apply.
            maximize: Treat higher values as better.
        """
        return generation.init(self, key, space, x0, constraints, maximize)

    def step(self, state: State, fun: Any, *args: Any) -> State:
        """Run one generation on `fun(x, *args)`; a valid `lax.scan` body."""
        return generation.step(self, state, fun, args)

    def ask(self, state: State) -> Any:
        """The candidates that await evaluation, stacked on a leading axis."""
        return state.decode(state.search.candidates)

    def tell(
        self,
        state: State,
        fitness: Any,
        *,
        inequality: Any = None,
        equality: Any = None,
        gradients: Any = None,
    ) -> State:
        """Absorb the values of `ask(state)` and propose the next candidates.

        Args:
            state: The state that was asked.
            fitness: One objective value per candidate.
            inequality: Each candidate's inequality values, unless `Constraints` has a function.
            equality: The same, for equalities.
            gradients: Shape `(candidates, space.size)`, for methods that follow gradients.
        """
        given = {"inequality": inequality, "equality": equality, "gradients": gradients}
        return generation.tell(self, state, fitness, given)

    def population(self, state: State) -> tuple[Any, Array]:
        """The points that the algorithm currently keeps, and their values."""
        genomes, fitness = self.kept(state)
        return state.decode(genomes), state.sign * fitness.value

    def mean(self, state: State) -> Any:
        """The center of the search: a distribution's mean, or the population's."""
        return state.decode(generation.center(self, state))

    # What an algorithm writes.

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
        return (memory.population, memory.fitness) if hasattr(memory, "population") else None

    def center(self, space: Space, search: Search) -> Array | None:
        """The genome at the center of the search; None for a discrete genome."""
        members = self.members(search)
        genomes = search.candidates if members is None else members[0]
        return bounds.clip(space, genomes.mean(axis=0)) if space.kind == "real" else None

    def verdict(self, space: Space, search: Search) -> Array | None:
        """A `Status` other than `RUNNING` once going on is useless; None if it never is."""
        return None

    def with_budget(self, max_evals: int) -> Self:
        """This algorithm, planning for `max_evals` evaluations if it has a schedule."""
        return self

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        """Apply `split` to the parts of `search` that a mesh should split on their first axis."""
        return search

    @property
    def batches_per_generation(self) -> int:
        """How many rounds of `ask` and `tell` make one `step`."""
        return 1

    @property
    def needs_gradient(self) -> bool:
        """Whether evaluations must come with gradients."""
        local = self._initializer.descent()[0]
        return local is not None and local.needs_gradient

    # What the core and the wrappers call.

    def begin(self, key: Array, space: Space, blank: Fitness, x0: Array | None = None) -> Search:
        """Start a search from the genomes `x0`, if any; `blank` shows the kind of `Fitness`."""
        sample_key, start_key = draws.split(key)
        batch, size = self.batch_size(space), self.population_size(space)
        given = 0 if x0 is None else len(x0)
        needed = max(self._initializer.pool_size(size), given)
        pool = self._initializer.sample(sample_key, space, -(-needed // batch) * batch)
        if x0 is not None:
            pool = pool.at[:given].set(x0)
        if self.initializer is not None:
            given = size
        search = self.launch(
            start_key, space, pool[:size], blank.unevaluated(size), min(given, size)
        )
        if len(pool) == batch and self._initializer.descent()[0] is None:
            return search
        warmup = Warmup.of(self._initializer, space, pool, blank, batch)
        return Search(search.memory, pool[:batch], warmup)

    def launch(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        """`start`, knowing that the first `chosen` points were chosen and the rest are filler."""
        return Search(self.start(key, space, points, fitness), points[: self.batch_size(space)])

    def advance(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        """Absorb the candidates' fitness and propose new candidates inside the space."""
        own_key, warmup_key = draws.split(key)
        move_on = lambda search, fitness: self.move_on(own_key, space, search, fitness, gradients)
        if search.warmup is None:
            return move_on(search, fitness)
        batch = len(fitness)
        is_warming = ~search.warmup.is_done(self._initializer, batch)
        warm_up = lambda pair: self._warm_up(warmup_key, space, pair[0], pair[1], gradients)
        search, fitness = rarely(is_warming, warm_up, (search, fitness))
        assert search.warmup is not None
        is_ready = search.warmup.is_done(self._initializer, batch)
        return lax.cond(is_ready, move_on, lambda search, _: search, search, fitness)

    def move_on(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        """`advance`, once the first population is in place."""
        evolve_key, bounds_key = draws.split(key)
        memory, points = self.evolve(evolve_key, space, search.memory, search.candidates, fitness)
        return self.keep_inside(bounds_key, space, search.replace(memory=memory), points)

    def kept(self, state: State) -> tuple[Array, Fitness]:
        """`members` of one state or of stacked ones, for an algorithm that has members."""
        members = map_leading(self.members, state.batches.ndim, state.search)
        if members is None:
            raise TypeError(f"{type(self).__name__} keeps no population; use ask or mean.")
        return members

    def keep_inside(self, key: Array, space: Space, search: Search, points: Array) -> Search:
        """Make `points`, repaired as `bounds` says, the candidates."""
        origins = self.origins(search.memory, search.candidates)
        return search.replace(candidates=bounds.repair(self.bounds, key, space, points, origins))

    def substitute(self, space: Space, search: Search, points: Array, changed: Array) -> Search:
        """Replace the rows `changed` of the candidates by those of `points`."""
        points = jnp.where(changed[:, None], points, search.candidates)
        memory = self.adopt(space, search.memory, points, changed)
        return search.replace(memory=memory, candidates=points)

    @property
    def _initializer(self) -> Initializer:
        return self.initializer or Initializer()

    def _warm_up(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> tuple[Search, Fitness]:
        """One batch of the pool. After the last, the best points stand as just evaluated."""
        assert search.warmup is not None
        advance_key, start_key = draws.split(key)
        batch, size = len(fitness), self.population_size(space)
        warmup, points = search.warmup.advance(
            advance_key, self._initializer, space, search.candidates, fitness, gradients
        )

        def hand_over(_: Any) -> tuple[Search, Fitness]:
            best = warmup.fitness.top(size)
            values = warmup.fitness[best]
            pending = values.put(slice(batch), values.unevaluated(batch))
            started = self.launch(start_key, space, warmup.pool[best], pending, size)
            return started.replace(warmup=warmup), values[:batch]

        waiting = Search(search.memory, points, warmup), fitness
        return rarely(warmup.is_done(self._initializer, batch), hand_over, waiting)
