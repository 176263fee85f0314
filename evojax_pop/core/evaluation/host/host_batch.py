"""The calls of all host functions for one batch, where one may depend on another's outputs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.constraint_values import passing
from evojax_pop.core.evaluation.host import parsing
from evojax_pop.core.evaluation.host.host_calls import Called, call_host
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.space import Space
from evojax_pop.core.state import State


def for_state(name: str, outputs: np.ndarray, dtype: Any, batches: Any) -> np.ndarray:
    """Outputs from Python in the precision of a state's values, after so many `batches`."""
    if outputs.dtype == dtype:
        return outputs
    if name == "values":
        return parsing.narrowed(outputs, dtype, int(batches) == 0)
    with np.errstate(over="ignore"):
        return outputs.astype(dtype)


class HostCaller:
    """Calls straight from Python, for states like one.

    Attributes:
        errors: Why rows of the latest batch failed.
        aux: That of its other rows.
    """

    def __init__(
        self,
        state: State,
        space: Space,
        ledger: Ledger | None = None,
        call: Callable[..., Called] = call_host,
    ) -> None:
        self._constraints: Constraints | None = state.constraints
        self._space, self._dtype = space, state.best.value.dtype
        self._ledger, self._call = ledger, call
        self.errors: dict[int, str] = {}
        self.aux: dict[int, Any] = {}
        self._unfinished: list[int] | None = None

    @contextlib.contextmanager
    def calling_nothing(self) -> Iterator[list[int]]:
        """Give only what the ledger has. Yields a list for the evaluations that lack a value."""
        self._unfinished = []
        try:
            yield self._unfinished
        finally:
            self._unfinished = None

    def outputs(
        self, functions: dict[str, Objective], inputs: dict[str, Any], batches: int, label: str = ""
    ) -> dict[str, Any]:
        """Those of the host `functions`, in turn. Any other `inputs` are outputs of JAX already."""
        self.errors, self.aux = {}, {}
        found = {name: own for name, own in inputs.items() if name not in functions}
        for name, function in functions.items():
            found[name] = self.of_one(name, function, inputs[name], found, batches, label)
        return found

    def of_one(
        self,
        name: str,
        function: Objective,
        inputs: Any,
        earlier: dict[str, Any],
        batches: Any,
        label: str = "",
    ) -> np.ndarray:
        """The outputs of one function, which comes after the `earlier` outputs of this batch."""
        ledger, is_wanted = self._ledger, None
        page = None if ledger is None else ledger.page(batches, f"{label}{name}", inputs)
        if function.reads_aux:
            is_wanted = has_values(earlier["values"], np)
            inputs = [self.aux.get(row) for row in range(len(is_wanted))]
        elif name == "values":
            is_wanted = passing(self._constraints, earlier, self._dtype, np)
        if self._unfinished is not None and not function.reads_aux:
            count, done = len(jax.tree.leaves(inputs)[0]), [r for p in page or () for r in p.rows]
            due = np.arange(count) if is_wanted is None else np.flatnonzero(is_wanted)
            if name == "values":
                self._unfinished += (batches * count + np.setdiff1d(due, done)).tolist()
            is_wanted = np.zeros(count, bool)
        outputs, errors, aux = self._call(name, function, self._space, inputs, is_wanted, page)
        self.errors, self.aux = errors | self.errors, self.aux | aux
        return for_state(name, outputs, self._dtype, batches)


def has_values(values: Any, xp: Any) -> Any:
    """Which trials did not fail. The aux of the others may hold anything."""
    return ~xp.isnan(values).reshape(len(values), -1).any(axis=1)
