"""The algorithm for costly evaluations."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import screening, tried
from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.algorithms.surrogate.front_model import FrontModel
from evojax_pop.algorithms.surrogate.model import Model, usual_shapes
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.screening import Pool
from evojax_pop.algorithms.surrogate.tried import Tried
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.status import Status
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static

MEMORY, RANDOM_TRIALS = 128, 6
_MAX_VARIABLES = 1000


class SurrogateMemory(Struct):
    population: Array  # the trials that the model sees; once it is full, the best of them
    fitness: Fitness
    trials: Array
    shapes: Shape
    tried: Tried
    queue: Array  # the starting points, in the order in which they are evaluated
    favorite: Array  # the row that the model believes best


class Surrogate(Algorithm):
    """Evolution whose offspring a Gaussian process screens, for objectives that are costly.

        y  = log(1 + (value - best value) / u), in the likeliest unit u
        f  ~ GP(Matern 5/2, with a length for each variable and a mismatch distance for choices)
        x  = the untried one of 512 offspring of the best trials with the most E[max(y* - f(x), 0)]

    It suits reals, integers, choices and any mix, up to some dozens of variables. With constraints,
    a second process gives each offspring's chance of being feasible. The points of a batch are
    chosen in at most eight rounds, each as if the earlier ones had given what is expected, so they
    spread out. With several objectives, each has a process, and the expected gain in hypervolume
    decides.

    A trial that fails counts as the worst if its neighbors tend to fail too, and is otherwise put
    down to chance and ignored.

    No point is evaluated twice unless the objective is noisy. A discrete space of up to 262,144
    points can be used up, which ends the run; only that last batch is filled with repeats. A trial
    costs a few milliseconds however long the run, since the model sees at most `memory` of them.

    Args:
        pop_size: The points in a batch; as many as you can evaluate at once.
        random_trials: The first trials, starting points included, which the model does not choose.
        memory: The most trials in the model. Beyond that, the worst are forgotten.
        noisy: Points may be tried again, and `mean` is the trial that the model believes best.
            `minimize` and `step` set it for a `stochastic` objective.

    Example:
        >>> space = {"rate": ep.Box(1e-4, 1.0, log=True), "depth": ep.Integer(1, 12)}
        >>> loss = lambda p: jnp.log10(100 * p["rate"]) ** 2 + jnp.abs(p["depth"] - 5)
        >>> bool(ep.minimize(loss, space, ep.Surrogate(), max_evals=50).fun < 0.01)
        True

    Reference: Jones, Schonlau and Welch (1998), Efficient Global Optimization of Expensive
    Black-Box Functions; Ginsbourger, Le Riche and Carraro (2010) for batches.
    """

    pop_size: int = static(1)
    random_trials: int = static(RANDOM_TRIALS, kw_only=True)
    memory: int = static(MEMORY, kw_only=True)
    noisy: bool = static(False, kw_only=True)

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND
    takes_several_objectives: ClassVar[bool] = True
    keeps_trials: ClassVar[bool] = True
    bounds_options: ClassVar[tuple[str, ...]] = ("clip",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size)
        checks.count(self, "random_trials", self.random_trials)
        checks.count(self, "memory", self.memory, 4)
        checks.flag(self, "noisy", self.noisy)

    def check(self, space: Space) -> None:
        if (width := Coding(space).width) > _MAX_VARIABLES:
            raise ValueError(
                f"Surrogate models at most {_MAX_VARIABLES} variables, but the space has {width}. "
                "Use ep.SepCMAES, ep.LMMAES or ep.GA."
            )

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def population_size(self, space: Space) -> int:
        is_design = self.initializer is not None and self.initializer.descent()[0] is None
        return max(self.random_trials, self.pop_size) if is_design else self.pop_size

    @property
    def queues_starts(self) -> bool:
        return True

    def with_noise(self) -> Self:
        return self.replace(noisy=True)

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        coding = Coding(space)
        memory = SurrogateMemory(
            population=jnp.repeat(points[:1], self.memory, axis=0),
            fitness=fitness.unevaluated(self.memory),
            trials=jnp.zeros((), jnp.int32),
            shapes=usual_shapes(coding.width, fitness),
            tried=Tried.empty(coding.variables),
            queue=points[: max(chosen, 1)],
            favorite=jnp.zeros((), jnp.int32),
        )
        if chosen >= self.pop_size or self.pop_size == 1:
            return Search(memory, points[: self.pop_size])
        return Search(memory, self._batch(key, coding, memory, None))

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        """The model knows the points, but the first batch is random, which spares a fit here."""
        assert origin.fitness is not None
        first = origin.genomes[:1]
        memory = self.start_search(key, space, first, blank, self.pop_size).memory
        memory = with_trials(space, memory, origin.genomes, origin.fitness)
        return Search(memory, self._batch(key, Coding(space), memory, None))

    def evolve(
        self, key: Array, space: Space, memory: SurrogateMemory, points: Array, fitness: Fitness
    ) -> tuple[SurrogateMemory, Array]:
        coding = Coding(space)
        memory = with_trials(space, memory, points, fitness)
        evidence = (
            coding.variables,
            coding.settings(memory.population),
            memory.fitness,
            jnp.arange(self.memory) < memory.trials,
            memory.shapes,
            min(self.pop_size, 8),
        )
        model: Model | FrontModel
        if fitness.objectives is None:
            may_detour = memory.trials // self.pop_size % 2 == 1
            model, shapes = Model.fit(
                *evidence, noisy=self.noisy, may_detour=may_detour, key=random.fold(key, 0)
            )
        else:
            model, shapes = FrontModel.fit(random.fold(key, 0), *evidence)
        learnt = memory.replace(shapes=shapes, favorite=model.favorite)
        opening = memory.replace(favorite=memory.fitness.argbest())
        memory = select(self._is_opening(memory.trials), opening, learnt)
        return memory, self._batch(key, coding, memory, model)

    def _is_opening(self, trials: Array) -> Array:
        """Whether the model has no say in the batch that follows so many trials."""
        return trials + self.pop_size <= self.random_trials

    def is_gathering(self, search: Search) -> Array | None:
        is_plain = search.warmup is None and 2 * self.pop_size <= self.random_trials
        return self._is_opening(search.memory.trials + self.pop_size) if is_plain else None

    def gathered(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        evolve_key, bounds_key = random.split(key)
        memory = with_trials(space, search.memory, search.candidates, fitness)
        memory = memory.replace(favorite=memory.fitness.argbest())
        points = self._batch(evolve_key, Coding(space), memory, None)
        return self.keep_inside(bounds_key, space, search.replace(memory=memory), points)

    def _batch(
        self, key: Array, coding: Coding, memory: SurrogateMemory, model: Model | FrontModel | None
    ) -> Array:
        """The next genomes: starting points, then random ones, then the most promising."""
        breeding_key, random_key = random.split(key)
        variables, size = coding.variables, self.pop_size
        turns = memory.trials + jnp.arange(size, dtype=jnp.int32)
        queued = memory.queue[jnp.minimum(turns, len(memory.queue) - 1)]

        def judge(settings: Array) -> tuple[Array, Array]:
            settings = coding.settled(settings)
            return settings, ~memory.tried.has(tried.places(variables, settings)) | self.noisy

        randoms = screening.random_settings(random_key, variables, 2 * size + 30)
        plain = jnp.concatenate(
            [coding.settings(queued), randoms, memory.tried.missing(variables, size)]
        )
        if model is None:
            pool = Pool(*judge(plain), None)
        else:
            pool = screening.bred(breeding_key, model, plain, screening.pool_size(size), judge)
        rows = jnp.arange(len(pool.settings), dtype=jnp.int32)

        def preference(turn: Array, promise: Array | None) -> Array:
            score = -rows.astype(jnp.float32)
            if promise is not None:
                is_informed = (turns[turn] >= self.random_trials) & (memory.trials > 1)
                score = jnp.where(is_informed, promise, score)
            is_own_start = (rows == turn) & (turns[turn] < len(memory.queue))
            return jnp.where(is_own_start, jnp.inf, jnp.where(rows < size, -jnp.inf, score))

        picks = screening.picked(
            model, pool, tried.places(variables, pool.settings), size, preference
        )
        # A starting point is evaluated exactly as it was given.
        is_start = (picks == rows[:size]) & (turns < len(memory.queue))
        return jnp.where(is_start[:, None], queued, coding.genomes(pool.settings[picks]))

    def center(self, space: Space, search: Search) -> Array:
        return search.memory.population[search.memory.favorite]

    def verdict(self, space: Space, search: Search) -> Array | None:
        if self.noisy:
            return None
        is_over = search.memory.tried.is_everything(Coding(space).variables)
        return jnp.where(is_over, Status.EXHAUSTED.value, Status.RUNNING.value).astype(jnp.int32)


def with_trials(
    space: Space, memory: SurrogateMemory, points: Array, fitness: Fitness
) -> SurrogateMemory:
    """A new trial always gets in, so the model knows where its last hopes failed."""
    coding, room = Coding(space), len(memory.population)
    order = Fitness.order if fitness.objectives is None else trade_offs.order
    newest, others = jnp.split(order(fitness), [min(len(points), room // 2)])
    genomes = jnp.concatenate([points[others], memory.population])
    values = fitness[others].join(memory.fitness)
    kept = order(values)[: room - len(newest)]
    return memory.replace(
        population=jnp.concatenate([points[newest], genomes[kept]]),
        fitness=fitness[newest].join(values[kept]),
        trials=memory.trials + len(points),
        tried=memory.tried.with_all(tried.places(coding.variables, coding.settings(points))),
    )
