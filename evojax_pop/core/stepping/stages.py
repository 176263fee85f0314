"""Algorithms in stages, each of which is compiled only when a run outside `jit` gets to it.

Such an algorithm has the methods `pending_stage(search)` and `in_stage(number)`. All of its stages
share one structure of memory.
"""

from typing import Any, TypeVar

import numpy as np
from jax import Array

from evojax_pop.core.state import Search
from evojax_pop.support.programs import Program

A = TypeVar("A")


def pending(algorithm: Any, search: Search) -> Array | None:
    """The stage that the pending batch belongs to; None if there are no stages."""
    return algorithm.pending_stage(search) if hasattr(algorithm, "pending_stage") else None


def number(stage: Array | None) -> int | None:
    """A stage whose value is known, as a key for its program."""
    return None if stage is None else int(np.asarray(stage))


def only(algorithm: A, stage: int | None) -> A:
    """The algorithm without the code that only its other stages need."""
    return algorithm if stage is None else algorithm.in_stage(stage)  # type: ignore[attr-defined]


def program_for(stage: int | None, program: Program) -> Program:
    """The first stage is soon over, so the time to compile it counts more than its speed."""
    return program.short_lived if stage == 0 else program
