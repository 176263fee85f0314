"""Drives an algorithm's hooks: from the first population, through its warm-up, batch by batch."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Hooks, Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search, State
from evojax_pop.core.warmup import Initializer, Warmup
from evojax_pop.kernels import loops, random
from evojax_pop.kernels.branching import rarely
from evojax_pop.support.trees import map_leading


def as_read(algorithm: Hooks, fitness: Fitness) -> Fitness:
    """`fitness`, with each constraint's own value only if `algorithm` reads those."""
    return fitness if algorithm.reads_constraints else fitness.plain()


def first_search(
    algorithm: Hooks, key: Array, space: Space, blank: Fitness, x0: Array | None = None
) -> Search:
    """A search from the genomes `x0`, if any; `blank` shows the kind of `Fitness`."""
    sample_key, start_key = random.split(key)
    initializer, blank = algorithm.initializer or Initializer(), as_read(algorithm, blank)
    batch, size = algorithm.batch_size(space), algorithm.population_size(space)
    given = 0 if x0 is None else len(x0)
    needed = max(initializer.pool_size(size), given)
    pool = initializer.sample(sample_key, space, -(-needed // batch) * batch)
    if x0 is not None:
        pool = pool.at[:given].set(x0)
    if algorithm.queues_starts and initializer.descent()[0] is None:
        chosen = given if algorithm.initializer is None else needed
        return algorithm.start_search(start_key, space, pool, blank.unevaluated(len(pool)), chosen)
    chosen = min(given, size) if algorithm.initializer is None else size
    search = algorithm.start_search(start_key, space, pool[:size], blank.unevaluated(size), chosen)
    if len(pool) == batch and initializer.descent()[0] is None:
        return search
    warmup = Warmup.of(initializer, space, pool, blank, batch)
    return search.replace(candidates=pool[:batch], warmup=warmup)


def search_from(
    algorithm: Hooks, key: Array, space: Space, blank: Fitness, origin: Origin | None
) -> Search:
    """`first_search`, or a warm start if the fitness of the `origin` is known."""
    if origin is None or origin.fitness is None:
        return first_search(algorithm, key, space, blank, origin and origin.genomes)
    x0 = origin.genomes[: algorithm.batch_size(space)]
    search = algorithm.warm_start(key, space, as_read(algorithm, blank), origin)
    return search or first_search(algorithm, key, space, blank, x0)


def outermost_search(
    algorithm: Hooks,
    key: Array,
    space: Space,
    blank: Fitness,
    origin: Origin | None = None,
    is_central: bool = False,
) -> Search:
    """`search_from` where no wrapper reads the candidates, so that they need not be stored.

    An origin that `is_central` is only the space's center, of which they then need no vector.
    """
    x0 = origin and origin.genomes[: None if origin.fitness is None else 1]
    given = key, space, as_read(algorithm, blank), None if is_central else x0
    return algorithm.start_unstored(*given) or search_from(algorithm, key, space, blank, origin)


def next_search(
    algorithm: Hooks,
    key: Array,
    space: Space,
    search: Search,
    fitness: Fitness,
    gradients: Array | None,
) -> Search:
    """The search once its candidates have `fitness`, with new candidates inside the space."""
    own_key, warmup_key = random.split(key)
    fitness = as_read(algorithm, fitness)
    evolve = lambda search, fitness: algorithm.evolve_search(
        own_key, space, search, fitness, gradients
    )
    if search.warmup is None:
        return evolve(search, fitness)
    initializer, batch = algorithm.initializer or Initializer(), len(fitness)
    is_warming = ~search.warmup.is_done(initializer, batch)
    warm_up = lambda pair: _warm_up(algorithm, warmup_key, space, pair[0], pair[1], gradients)
    search, fitness = rarely(is_warming, warm_up, (search, fitness))
    assert search.warmup is not None
    is_ready = search.warmup.is_done(initializer, batch)
    return loops.cond(is_ready, evolve, lambda search, _: search, search, fitness)


def gathered_search(
    algorithm: Hooks, key: Array, space: Space, search: Search, fitness: Fitness, _: Any = None
) -> Search:
    """`next_search` for a step in which the algorithm `is_gathering`."""
    return algorithm.gathered(random.split(key)[0], space, search, as_read(algorithm, fitness))


def substitute(
    algorithm: Hooks, space: Space, search: Search, points: Array, changed: Array
) -> Search:
    """The search with the rows `changed` of its candidates replaced by those of `points`."""
    points = jnp.where(changed[:, None], points, search.candidates)
    memory = algorithm.adopt(space, search.memory, points, changed)
    return search.replace(memory=memory, candidates=points)


def kept(algorithm: Hooks, state: State) -> tuple[Array, Fitness]:
    """The `members` of one state or of stacked ones, for an algorithm that has members."""
    members = map_leading(algorithm.members, state.batches.ndim, state.search)
    if members is None:
        raise TypeError(f"{type(algorithm).__name__} keeps no population; use ask or mean.")
    return members


def _warm_up(
    algorithm: Hooks,
    key: Array,
    space: Space,
    search: Search,
    fitness: Fitness,
    gradients: Array | None,
) -> tuple[Search, Fitness]:
    """One batch of the pool. After the last, the best points stand as just evaluated."""
    assert search.warmup is not None
    advance_key, start_key = random.split(key)
    initializer = algorithm.initializer or Initializer()
    batch, size = len(fitness), algorithm.population_size(space)
    warmup, points = search.warmup.advance(
        advance_key, initializer, space, search.candidates, fitness, gradients
    )

    def hand_over(_: Any) -> tuple[Search, Fitness]:
        best = warmup.fitness.top(size)
        values = warmup.fitness[best]
        pending = values.put(slice(batch), values.unevaluated(batch))
        started = algorithm.start_search(start_key, space, warmup.pool[best], pending, size)
        return started.replace(warmup=warmup), values[:batch]

    waiting = search.replace(candidates=points, warmup=warmup), fitness
    return rarely(warmup.is_done(initializer, batch), hand_over, waiting)
