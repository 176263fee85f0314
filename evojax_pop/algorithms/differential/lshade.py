"""SHADE with a shrinking population."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.differential.shade import LEAST_SIZE, SHADE, SHADEMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.operators.base import best_claims
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

_TERMINAL = -1.0  # a history entry that gives CR = 0 from then on


class LSHADE(SHADE):
    """SHADE whose population shrinks linearly to 4 over the budget.

        N = round(pop_size + (4 - pop_size) nfev / max_evals)

    CR is averaged by the Lehmer mean too, and an entry whose successes all had CR = 0 stays 0.
    Shapes cannot shrink, so one step evaluates `batch` trials and a generation spans several
    steps; a trial replaces its parent at the end of its step. No evaluation is padding. In
    `population`, the rows that were dropped have the value NaN.

    Args:
        pop_size: The first size; by default 18 n.
        history_size: The number of entries in the history.
        archive_rate: The archive's size, as a multiple of the population's.
        p: The share of the population that pbest is drawn from.
        max_evals: The budget to plan for. By default that of `minimize`, or else 10,000 n.
        batch: The trials in a step; by default about 8 to 18, and a divisor of `pop_size`.

    Example:
        >>> problem = ep.problems.rastrigin(5)
        >>> bool(ep.minimize(problem, problem.space, ep.LSHADE(), max_evals=50_000).fun < 1e-3)
        True

    Reference: Tanabe and Fukunaga (2014), Improving the Search Performance of SHADE Using Linear
    Population Size Reduction.
    """

    history_size: int | None = static(6)
    archive_rate: float = static(2.6)
    p: Number = 0.11
    max_evals: Number | None = None
    batch: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability(self, "p", self.p)
        checks.count(self, "batch", self.batch, optional=True)
        if self.max_evals is not None:
            checks.positive(self, "max_evals", self.max_evals)

    def with_budget(self, max_evals: int) -> Self:
        return self if self.max_evals is not None else self.replace(max_evals=float(max_evals))

    def population_size(self, space: Space) -> int:
        return max(self.pop_size or 18 * space.size, self.batch or 0)

    def batch_size(self, space: Space) -> int:
        size = self.population_size(space)
        return self.batch or next((count for count in range(8, size) if size % count == 0), size)

    def _may_replace(self, slots: Array, fitness: Fitness, total: int) -> Any:
        return best_claims(slots, fitness, total)  # a batch may outnumber the population

    def _mean_cr(self, old: Array, gain: Array, cr: Array, cr_squared: Array) -> Array:
        return jnp.where((old == _TERMINAL) | (cr == 0), _TERMINAL, cr_squared / cr)

    def _next_size(self, space: Space, memory: SHADEMemory) -> Array:
        budget = 1e4 * space.size if self.max_evals is None else self.max_evals
        spent = jnp.minimum(memory.steps.astype(space.dtype) * len(memory.settings) / budget, 1)
        first = len(memory.population)
        return jnp.minimum(
            jnp.round(first + (LEAST_SIZE - first) * spent).astype(jnp.int32), memory.size
        )

    def _leader_share(self, key: Array, count: int, size: Array) -> Any:
        return self.p
