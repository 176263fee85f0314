"""Saving a run as it goes, and taking it up again."""

import time
import warnings
from typing import Any

from evojax_pop import compat
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.host import host_aux
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.start import Start
from evojax_pop.default.budgeted import BudgetedAlgorithm
from evojax_pop.default.resuming import algorithm_to_resume
from evojax_pop.run.checkpoint import files, identity
from evojax_pop.run.checkpoint.identity import describe
from evojax_pop.run.hosts import Hosts
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import History
from evojax_pop.support.trees import freeze

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_BOOKS = "settling", "evidence", "refreshing", "mean_constraints"
_ABSENT, _UNREADABLE = -1, -2
_LOOKS, _SECONDS_BETWEEN_LOOKS = 60, 1.0
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time


def stored_at(path: files.PathLike | None, hosts: Hosts) -> files.Contents | None:
    """The contents of the checkpoint, if there is one; the same on all `hosts`."""
    if not path:
        return None
    file = files.local_path(path)
    for _ in range(_LOOKS):
        stored, batches = None, _UNREADABLE
        try:
            stored = files.read(file) if file.exists() else None
            batches = _ABSENT if stored is None else stored.batches
        finally:
            found = set(hosts.gathered(batches))
        if len(found) == 1:
            return stored
        if _UNREADABLE in found:
            break
        time.sleep(_SECONDS_BETWEEN_LOOKS)  # a shared disk may be slow to show a new file
    raise files.CheckpointError(
        f"The processes that share this run do not find the same checkpoint at {file}. Give all of "
        "them one path on a disk that they share."
    )


def next_save(started: float) -> float:
    """When to save again, after a save that `started` at this monotonic time."""
    now = time.monotonic()
    return now + max(_LEAST_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - started))


def as_it_began(request: Request, stored: files.Contents | None) -> Request:
    """The request with the genes of the stored run, and with its default if it asks for one."""
    if stored is None or stored.maker is None:
        return request
    request = request.replace(space=compat.stored_space(stored.arrays, request.space))
    algorithm = algorithm_to_resume(request.algorithm, *stored.maker, stored.arrays)
    return request.replace(algorithm=algorithm)


def ledger_of(request: Request, stored: files.Contents | None) -> Ledger:
    """With the calls of host functions that the stored run had made beyond its last step."""
    ledger = Ledger(goes_by_points=bool(request.checkpoint))
    if stored is not None:
        array = lambda index: stored.arrays[f"calls/{index}"].copy()
        ledger.put_together(stored.notes.get("calls", []), array)
    return ledger


class Saver:
    """Keeps the checkpoint of one run. The limits and stopping rules may change between calls."""

    def __init__(
        self,
        request: Request,
        algorithm: Algorithm,
        plan: Plan,
        start: Start,
        stored: files.Contents | None,
        ledger: Ledger,
    ) -> None:
        assert request.checkpoint is not None
        self.path, self.request, self.plan, self.start = request.checkpoint, request, plan, start
        self.stored = stored
        self._aux_name = "aux" if start.goals is None else "aux_by_origin"  # of a host function
        self.ledger, self._saved_calls = ledger, len(ledger)
        parts = start.detached()._asdict() | {"space": request.space, "algorithm": algorithm}
        del parts["outputs"]
        self.settings = identity.describe_x0(parts.pop("x0"), request.space)
        self.settings |= {k: v for pair in parts.items() for k, v in describe(*pair).items()}
        if isinstance(algorithm, BudgetedAlgorithm):
            del self.settings["algorithm.max_evals"]
        self.settings["has_aux"] = str(bool(request.has_aux))
        self.ending = describe("stop", plan.stop) | describe("target", plan.target)
        self.first_data = self._data()
        self._saved, self._next_time = (-1, self.first_data), 0.0

    def _data(self) -> dict[str, str]:
        data: dict[str, str] = {}
        for name, function in self.plan.functions.items():
            is_for_jax = function.host is None
            args = function.args if is_for_jax else function.args.given()
            label = "args" if name == "values" else "constraints.args"
            data |= identity.data_digests(label, args[function.takes_data :], is_for_jax=is_for_jax)
        if self.plan.data is not None:
            data["data"] = identity.data_digests("data", [self.plan.data.arrays], is_for_jax=True)[
                "data[0]"
            ]
        return data

    def _require_same_run(self, stored: files.Contents) -> None:
        if "run" not in stored.notes:
            raise stored.refusal("was written by ep.save and holds no run; open it with ep.load")
        args, constraints = lambda: freeze(self.request.args), self.request.constraints
        listed = compat.data_as_settings(stored.notes, describe, args, constraints)
        stored.require("run", self.settings | listed)
        if self.request.has_aux and "has_aux" not in stored.notes["run"]:
            raise stored.refusal("belongs to a different run: it kept no aux")
        identity.require_coding(stored, self.request.space)
        identity.require_data(stored, self.first_data)

    def resume(self, run: Run, history: History) -> tuple[Run, History, dict[int, str]]:
        """The saved run, its history and its errors; a new run if there is no file yet."""
        if (stored := self.stored) is None:
            return run, history, {}
        state = stored.state(run.state.replace(outputs=None), skip="state/constraints/")
        self._require_same_run(stored)
        run = run.replace(state=state.replace(outputs=self._outputs(stored, run.state.outputs)))
        if stored.notes["ending"] == self.ending:
            memory, status = stored.restore("ending", (run.stop_memory, run.status))
            run = run.replace(stop_memory=memory, status=status)
        for name in _BOOKS:  # a run with other limits keeps other ones
            saved = {own for own in stored.arrays if own.startswith(f"{name}/")}
            if saved and saved == set(files.named_leaves(name, getattr(run, name))):
                run = run.replace(**{name: stored.restore(name, getattr(run, name))})
        if (steps := int(run.state.generation)) > self.plan.limit:
            warnings.warn(
                f"{stored.path} has already spent {run.state.nfev + self.plan.retest} evaluations "
                f"in {steps} steps, more than max_evals or generations now allows. The result is "
                "the saved one.",
                UserWarning,
                stacklevel=2,
            )
        self._saved = steps, self.first_data
        self.first_data = stored.notes.get("data", [self.first_data])[0]
        unwanted = "" if self.plan.keeps_trials else "history/trials/"
        history = stored.restore("history", history, any_length=True, skip=unwanted)
        return run, history, dict(stored.notes.get("errors", []))

    def _outputs(self, stored: files.Contents, blanks: Any) -> dict[str, Any] | None:
        """The best point's outputs, if the file has any. Those of a host function have no blank."""
        outputs = dict(blanks or {})
        if any(name.startswith("outputs/") for name in stored.arrays):
            names = (f"outputs/{name}" for name, own in self.plan.functions.items() if own.host)
            of_host = {name[8:]: stored.arrays[name] for name in names if name in stored.arrays}
            outputs = stored.restore("outputs", outputs | of_host)
        if "aux" in stored.notes:
            array = lambda index: stored.arrays[f"aux/{index}"].copy()
            outputs[self._aux_name] = host_aux.put_together(stored.notes["aux"], array)
        return outputs or None

    def is_due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return time.monotonic() >= self._next_time

    def save(self, run: Run, history: History, errors: dict[int, str]) -> None:
        """Write the run, unless the file has it already."""
        started = time.monotonic()
        data = self._data() if self.plan.calls_host else self._saved[1]
        self.ledger.forget(int(run.state.batches))
        current, calls = (int(run.state.generation), data), len(self.ledger)
        if (current, calls) == (self._saved, self._saved_calls):
            return
        state = run.state.replace(constraints=self.start.constraints, outputs=None)
        extras: dict[str, Any] = {"ending": (run.stop_memory, run.status), "history": history}
        extras |= {name: getattr(run, name) for name in _BOOKS}
        extras["outputs"] = outputs = dict(run.state.outputs or {})
        notes: dict[str, Any] = {
            "run": self.settings,
            "ending": self.ending,
            "data": [self.first_data, data],
            "noise": [self.plan.is_noisy, self.plan.retest],
        }
        notes["errors"] = [pair for pair in errors.items() if pair[0] < state.nfev]
        if calls:
            notes["calls"] = self.ledger.taken_apart(extras.setdefault("calls", []))
        if self.plan.functions["values"].host and self._aux_name in outputs:
            arrays: list[Any] = extras.setdefault("aux", [])
            try:
                notes["aux"] = host_aux.taken_apart(outputs.pop(self._aux_name), arrays)
            except TypeError as error:
                warnings.warn(
                    f"A checkpoint holds no code, so it cannot keep an aux with a {error} in it. "
                    "After resuming, the aux of the points found so far is None, and all trials of "
                    "an unfinished step are made again.",
                    UserWarning,
                    stacklevel=2,
                )
        files.write(self.path, state, extras, notes, self.request.hosts)
        self._saved, self._saved_calls, self._next_time = current, calls, next_save(started)
