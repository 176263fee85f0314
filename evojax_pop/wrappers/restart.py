"""Restarts inside compiled code: plain, IPOP and BIPOP."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.growing_cmaes import GrowingCMAES
from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.wrappers.base import Wrapper, chosen_points
from evojax_pop.wrappers.watch import Watch


class RestartMemory(Struct):
    inner: Search
    watch: Watch
    record: Fitness
    restarts: Array
    large_multiple: Array  # of the latest run with a growing population
    is_small: Array
    small_lead: Array  # the steps spent on small runs, minus those on large ones
    last_large_steps: Array


class Restart(Wrapper):
    """Starts `inner` afresh whenever it has converged, stalled or settled on a worse optimum.

        plain: the same algorithm each time
        ipop:  the population doubles each time
        bipop: takes turns, by evaluations spent, between "ipop" and small runs with a
               population of N (N_large / 2 N)^(u^2) and a step size of sigma 10^(-2 v)

    u and v are uniform. A step always evaluates N = `inner`'s population size, so a larger
    generation spans several steps, and no evaluation is padding. Restarts begin at random
    points; `x0` starts only the first run.

    Args:
        inner: Any algorithm; `CMAES` for "ipop" and "bipop".
        mode: "plain", "ipop" or "bipop". By default "ipop" for `CMAES`, and else "plain".
        max_growth: The largest population, as a multiple of N.

    Example:
        >>> problem = ep.problems.rastrigin(4).rotated(0)
        >>> result = ep.minimize(problem, problem.space, ep.Restart(ep.CMAES()), max_evals=50_000)
        >>> bool(result.fun < 1e-3)
        True

    Reference: Auger and Hansen (2005), A Restart CMA Evolution Strategy with Increasing
    Population Size; Hansen (2009), Benchmarking a BI-Population CMA-ES.
    """

    mode: str | None = static(None)
    max_growth: int = static(128)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.option(self, "mode", self.mode, ("plain", "ipop", "bipop", None))
        checks.count(self, "max_growth", self.max_growth)
        if self._grows and not isinstance(self.inner, CMAES):
            raise TypeError(
                f"Restart: mode={self.mode!r} grows the population of CMAES, but inner is "
                f'{type(self.inner).__name__}. Use mode="plain".'
            )

    @property
    def _grows(self) -> bool:
        return isinstance(self.inner, CMAES) if self.mode is None else self.mode != "plain"

    @property
    def _worker(self) -> Algorithm:
        if self._grows and isinstance(self.inner, CMAES):
            return GrowingCMAES.like(self.inner, max_multiple=self.max_growth)
        return self.inner

    def verdict(self, space: Space, search: Search) -> None:
        """There is always another start."""

    def center(self, space: Space, search: Search) -> None:
        """The latest run may have only begun, so the best point stands for the center."""

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        inner = driver.first_search(
            self._worker, key, space, fitness, chosen_points(points, chosen)
        )
        zero, watch = jnp.zeros((), jnp.int32), Watch.start(fitness)
        memory = RestartMemory(inner, watch, watch.best, zero, zero + 1, zero > 0, zero, zero)
        return Search(memory, inner.candidates)

    def _timing(self, space: Space, inner: Search) -> tuple[Array, Array]:
        """The watch's window and patience in steps, from Hansen's figures in generations."""
        batch, rounds = self.batch_size(space), self.batches_per_generation
        span = (
            inner.memory.multiple if self._grows else -(-self.inner.population_size(space) // batch)
        )
        extra = 30 * space.size // (span * batch)
        return jnp.asarray((10 + extra) * span * rounds), jnp.asarray((120 + extra) * span * rounds)

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        inner_key, restart_key = random.split(key)
        memory, worker = search.memory, self._worker
        inner = driver.next_search(worker, inner_key, space, memory.inner, fitness, gradients)
        watch, is_spent = memory.watch.see(fitness, memory.record, *self._timing(space, inner))
        if (verdict := worker.verdict(space, inner)) is not None:
            is_spent |= (verdict != 0) & (watch.steps % self.batches_per_generation == 0)
        if self.mode == "bipop":
            is_spent |= memory.is_small & (2 * watch.steps >= memory.last_large_steps)
        memory = memory.replace(inner=inner, watch=watch)
        restart = lambda old: self._restart(restart_key, space, old, fitness)
        memory = rarely(is_spent, restart, memory)
        return Search(memory, memory.inner.candidates, search.warmup)

    def _restart(
        self, key: Array, space: Space, memory: RestartMemory, blank: Fitness
    ) -> RestartMemory:
        plan_key, begin_key, start_key = random.split(key, 3)
        worker: Any = self._worker
        if self._grows:
            memory, multiple, shrink = self._plan(plan_key, space, memory)
            worker = worker.replace(multiple=multiple, sigma=worker.sigma * shrink)
        # Without a fresh point, every run in an unbounded space would start at its center.
        x0 = None if space.is_bounded else space.sample(start_key, 1)
        inner = driver.first_search(worker, begin_key, space, blank, x0)
        best, watch = memory.watch.best, Watch.start(memory.record)
        record = select(best.better_than(memory.record), best, memory.record)
        return memory.replace(inner=inner, watch=watch, record=record, restarts=memory.restarts + 1)

    def _plan(
        self, key: Array, space: Space, memory: RestartMemory
    ) -> tuple[RestartMemory, Array, Array]:
        """The memory after a run, and the next run's population multiple and factor on sigma."""
        steps, was_small = memory.watch.steps, memory.is_small
        lead = memory.small_lead + jnp.where(was_small, steps, -steps) * (memory.restarts > 0)
        is_small = (lead < 0) & (self.mode == "bipop")
        doubled = jnp.minimum(2 * memory.large_multiple, self.max_growth)
        large = jnp.where(is_small, memory.large_multiple, doubled)
        u, v = random.uniform(key, (2,), space.dtype)
        small = jnp.round((large.astype(space.dtype) / 2) ** (u * u)).astype(jnp.int32)
        memory = memory.replace(
            large_multiple=large,
            is_small=is_small,
            small_lead=lead,
            last_large_steps=jnp.where(was_small, memory.last_large_steps, steps),
        )
        shrink = jnp.where(is_small, 10 ** (-2 * v), 1)
        return memory, jnp.where(is_small, jnp.maximum(small, 1), large), shrink
