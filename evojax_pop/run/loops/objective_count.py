"""A host function's call for one batch, and finding out how many objectives it has."""

from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.host import host_calls
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.space import Space
from evojax_pop.support import precision


class Called(NamedTuple):
    """A host function's outputs for a batch; and by row, its caught exceptions and its aux."""

    outputs: np.ndarray
    errors: dict[int, str]
    aux: dict[int, Any]


def called(name: str, function: Objective, space: Space, inputs: Any) -> Called:
    """Call the function of this `name` on a batch."""
    errors: dict[int, str] = {}
    aux: dict[int, Any] = {}
    return Called(host_calls.call_host(name, function, space, inputs, errors, aux), errors, aux)


class WrongCount(Exception):
    """The run began with the wrong number of objectives, and must begin again."""


class ObjectiveCounter:
    """Calls host functions until the first trial that does not fail has shown its number of values.

    Until then the run assumes two. If it must begin again, it gets the same calls back for free.
    """

    def __init__(self) -> None:
        self.count: int | None = None
        self._known: dict[tuple[Any, ...], Called] = {}

    def called(
        self, name: str, function: Objective, space: Space, inputs: Any, batches: int
    ) -> Called:
        """See `called`; `batches` have come before this one."""
        if self.count and not self._known:
            return called(name, function, space, inputs)
        leaves = (leaf for leaf in jax.tree.leaves(inputs) if not precision.is_key(leaf))
        label = name, batches, *(np.asarray(leaf).tobytes() for leaf in leaves)
        if self.count:
            found = self._known.pop(label, None) or called(name, function, space, inputs)
        else:
            own = (
                function.replace(width=several_objectives.UNKNOWN) if name == "values" else function
            )
            found = self._known[label] = called(name, own, space, inputs)
        if name != "values":
            return found
        if not self.count and found.outputs.shape[1] > 1:
            self.count = found.outputs.shape[1]
            if self.count != function.width:
                raise WrongCount
            self._known.clear()
        return found._replace(outputs=found.outputs * np.ones(function.width or 1))
