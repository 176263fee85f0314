"""Finding out how many objectives a host function has."""

from typing import Any

import numpy as np

from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.host.host_calls import Called, call_host
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.run.loops.interrupts import Restarting


class WrongCount(Restarting):
    """The run began with the wrong number of objectives, and must begin again."""


class ObjectiveCounter:
    """Calls host functions until the first trial that does not fail has shown its number of values.

    Until then the run assumes two, and the `ledger` keeps all calls for a second beginning.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.count: int | None = None
        self._ledger = ledger
        ledger.goes_by_points = ledger.keeps_all = True

    def __call__(self, name: str, function: Objective, *others: Any) -> Called:
        """See `call_host`."""
        if self.count or name != "values":
            return call_host(name, function, *others)
        found = call_host(name, function.replace(width=several_objectives.UNKNOWN), *others)
        if found.outputs.shape[1] > 1:
            self.count = found.outputs.shape[1]
            self._ledger.keeps_all = False
            if self.count != function.width:
                raise WrongCount
        return found._replace(outputs=found.outputs * np.ones(function.width or 1))
