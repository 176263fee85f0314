"""Whether a default's descent is in a basin of the whole space, or only in a ripple."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.state import Search
from evojax_pop.default.constrained.sqp_and_portfolio import SQPAndPortfolioMemory
from evojax_pop.default.incumbent import Incumbent
from evojax_pop.default.reals.descent_then_portfolio import DescentThenPortfolioMemory
from evojax_pop.kernels.linalg import matmul

_NARROW = 15  # a ripple's curvature over that of the whole space


class Foothold(NamedTuple):
    """Where a descent stands. Lengths are in `unit`."""

    point: Array
    value: Array
    hessian: Array
    unit: Array
    is_over: Array

    def is_in_a_ripple(self, previous: Array, scouts: Incumbent) -> Array:
        """Whether the step from `previous` met far more curvature than distant `scouts` show."""
        counts = jnp.isfinite(scouts.fitness.value) & jnp.isfinite(self.value)
        rises = jnp.abs(
            jnp.where(counts, scouts.fitness.value, 0) - jnp.where(counts, self.value, 0)
        )
        squares = (((scouts.point - self.point[None]) / self.unit[None]) ** 2).sum(axis=1)
        overall = jnp.mean(2 * rises.astype(squares.dtype) / jnp.where(squares > 0, squares, 1))
        step = (self.point - previous) / self.unit
        along = matmul(step, matmul(self.hessian.astype(step.dtype), step))
        return (along > _NARROW * overall * matmul(step, step)) & (overall > 0)


def foothold(search: Search) -> Foothold | None:
    """That of the descent in a default's search; None if it has no single one."""
    memory = search.memory
    if isinstance(memory, SQPAndPortfolioMemory):
        descent, norm = memory.descent, memory.descent.norms[0]
        found = descent.anchor.point, descent.anchor.values[0] * norm, descent.hessian * norm
        return Foothold(*found, descent.probe.unit, ~memory.turns.is_local)
    if isinstance(memory, DescentThenPortfolioMemory):
        own = memory.descent.memory
        return Foothold(own.point, own.fitness.value, own.hessian, own.unit, own.is_over)
    return foothold(memory.inner) if hasattr(memory, "inner") else None
