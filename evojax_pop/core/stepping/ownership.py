"""Which algorithm makes a state, and which goes on with it.

That is the one which the user holds, unless it is a default. A default may name a stand-in by its
method `with_constraints(space)`, and finds the maker of a state again by `maker_of(name, batch)`.
"""

from typing import Any

from evojax_pop.core.hooks import Hooks
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.support import checks


def for_constraints(algorithm: Any, space: Space) -> Any:
    """The algorithm that runs a problem with constraints."""
    return (
        algorithm.with_constraints(space) if hasattr(algorithm, "with_constraints") else algorithm
    )


def owner(algorithm: Hooks, state: State) -> Hooks:
    """`algorithm`, or the one that made `state` if `algorithm` is a default that knows it."""
    name = type(algorithm).__name__
    checks.instance(name, "state", state, State, "the result of init")
    found = state.algorithm_name, state.search.candidates.shape[-2]
    is_its_own = found[0] == name and found[1] == algorithm.batch_size(state.space)
    if is_its_own or not hasattr(algorithm, "maker_of"):
        return algorithm
    return algorithm.maker_of(*found) or algorithm


def check_state(algorithm: Hooks, state: State) -> None:
    """Refuse a state that is not one run of `algorithm`."""
    name = type(algorithm).__name__
    if state.batches.ndim:
        raise ValueError(f"{name}: state holds several runs. Call it through jax.vmap.")
    found = state.algorithm_name, len(state.search.candidates)
    if found != (name, algorithm.batch_size(state.space)):
        raise ValueError(
            f"{name}: state comes from {found[0]} with {found[1]} candidates a step. "
            "Use the algorithm that made it, or call init again."
        )
