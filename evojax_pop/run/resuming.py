"""A run of `minimize` or `pareto` in a checkpoint, and back."""

import warnings
from typing import Any

import numpy as np

from evojax_pop.core.evaluation.host import host_aux
from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache
from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.run.data import Stacked, is_stacked
from evojax_pop.run.driver import Snapshot
from evojax_pop.run.loops.journal import Journal
from evojax_pop.run.loops.plan import Run
from evojax_pop.run.planning import Past, Prepared
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import History
from evojax_pop.storage import identity, states
from evojax_pop.storage.files import Contents
from evojax_pop.storage.identity import Identity, Text
from evojax_pop.support.trees import freeze, named_leaves

_BESIDE_THE_STATE = "convergence_check", "evidence", "refreshing", "mean_constraints"


def past_of(stored: Contents) -> Past:
    """What the plan must know of the stored run."""
    arrays, notes = stored.arrays, stored.notes
    is_noisy, retest = notes.get("noise", (False, 0))
    return Past(
        batches=int(np.max(arrays.get("state/batches", 0))),
        has_trials="history/trials/genomes" in arrays,
        is_noisy=is_noisy,
        retest=retest,
        earlier=tuple(map(tuple, np.reshape(arrays.get("state/earlier", ()), (-1, 2)).tolist())),
        recipe=states.recipe_of(stored),
        picked_for=notes.get("picked_for"),
    )


def cache_of(request: Request, stored: Contents | None) -> EvaluationCache:
    """With the calls of host functions that the stored run had made beyond its last step."""
    cache = EvaluationCache(goes_by_points=bool(request.checkpoint))
    if stored is not None:
        array = lambda index: stored.arrays[f"calls/{index}"].copy()
        cache.put_together(stored.notes.get("calls", []), array)
    return cache


def digest_of_data(data: Any, stacked: Stacked | None) -> dict[str, str]:
    """That of arrays or of a list. Other data cannot be read in advance."""
    if data is None or not (is_stacked(data) or isinstance(data, list)):
        return {}
    whole = data if stacked is None else stacked.arrays
    return {"data": identity.data_digests("", [whole], is_for_jax=stacked is not None)["[0]"]}


def digests_of_args(functions: Functions) -> dict[str, str]:
    """Those of the arguments of the functions."""
    found: dict[str, str] = {}
    for name, function in functions.items():
        is_for_jax = function.host is None
        args = function.args if is_for_jax else function.args.given()
        label = "args" if name == "values" else "constraints.args"
        found |= identity.data_digests(label, args[function.takes_data :], is_for_jax=is_for_jax)
    return found


class RunRecord:
    """What the checkpoint of one run holds. The limits and stopping rules may change in between."""

    def __init__(self, request: Request, prepared: Prepared, first_batch: Any) -> None:
        """The `first_batch` of a loader counts as a part of the objective."""
        self.request, self.prepared = request, prepared
        plan, start = prepared.plan, prepared.start
        self._aux_name = "aux" if start.goals is None else "aux_by_origin"  # of a host function
        settings = identity.starting_points(start.x0, request.space) | {
            "key": start.key,
            "space": request.space,
            "constraints": start.detached().constraints,
            "goals": start.goals,
            "algorithm": prepared.algorithm,
            "has_aux": bool(request.has_aux),
        }
        if start.recipe and start.recipe.method != type(prepared.algorithm).__name__:
            settings["algorithm"] = Text(start.recipe.method)
        functions = {name: function.fun for name, function in plan.functions.items()}
        functions["data"], batches = first_batch, digest_of_data(request.data, plan.data)
        data = lambda: digests_of_args(plan.functions) | batches
        self.identity = Identity(settings, request.space, functions, data)
        self.ending = identity.describe(stop=plan.stop, target=plan.target)

    def resumed(self, stored: Contents, run: Run, history: History) -> Journal:
        """The saved run, for a new `run` and its empty `history`."""
        plan, notes = self.prepared.plan, stored.notes
        state = states.restored(stored, run.state.replace(outputs=None), skip="state/constraints/")
        state = states.on_the_devices_of(run.state, state)
        but = ["algorithm" if notes.get("recipe") else "algorithm.max_evals"] * bool(state.recipe)
        if "data" not in notes:  # the numbers in the arguments are then among the settings
            given = {"args": freeze(self.request.args), "constraints": self.request.constraints}
            stored.require(notes["settings"], identity.describe(**given))
            but.append("constraints.")
        self.identity.require_same(stored, notes, *but)
        run = run.replace(state=state.replace(outputs=self._outputs(stored, run.state.outputs)))
        if notes["ending"] == self.ending:
            memory, status = stored.restore("ending", (run.stop_memory, run.status))
            run = run.replace(stop_memory=memory, status=status)
        for name in _BESIDE_THE_STATE:  # a run with other limits keeps other ones
            saved = {path for path in stored.arrays if path.startswith(f"{name}/")}
            if saved and saved == set(named_leaves(name, getattr(run, name))):
                run = run.replace(**{name: stored.restore(name, getattr(run, name))})
        if run.steps > plan.limit:
            warnings.warn(
                f"{stored.path} has already spent {run.state.nfev + plan.retest} evaluations in "
                f"{run.steps} steps, more than max_evals or generations now allows. The result is "
                "the saved one.",
                UserWarning,
                stacklevel=2,
            )
        unwanted, free = "" if plan.keeps_trials else "history/trials/", state.earlier is not None
        history = stored.restore("history", history, free_axes=1 + free, skip=unwanted)
        return Journal(run, history, dict(notes.get("errors", [])))

    def _outputs(self, stored: Contents, blanks: Any) -> dict[str, Any] | None:
        """The best point's outputs, if the file has any. Those of a host function have no blank."""
        outputs, functions = dict(blanks or {}), self.prepared.plan.functions
        if any(name.startswith("outputs/") for name in stored.arrays):
            names = (f"outputs/{name}" for name, function in functions.items() if function.host)
            of_host = {name[8:]: stored.arrays[name] for name in names if name in stored.arrays}
            outputs = stored.restore("outputs", outputs | of_host)
        if "aux" in stored.notes:
            array = lambda index: stored.arrays[f"aux/{index}"].copy()
            outputs[self._aux_name] = host_aux.put_together(stored.notes["aux"], array)
        return outputs or None

    def snapshot(self, journal: Journal, cache: EvaluationCache) -> Snapshot:
        """The run in the `journal`, with the calls that have ended since its last step."""
        run, (_, plan, start, picked_for, _) = journal.run, self.prepared
        outputs = dict(run.state.outputs or {})
        trees: dict[str, Any] = {name: getattr(run, name) for name in _BESIDE_THE_STATE} | {
            "state": run.state.replace(constraints=start.constraints, outputs=None),
            "ending": (run.stop_memory, run.status),
            "history": journal.history(),
            "outputs": outputs,
        }
        notes = states.notes_on(run.state) | self.identity.notes(data_may_change=plan.calls_host)
        notes |= {"ending": self.ending, "noise": [plan.is_noisy, plan.retest]}
        notes["errors"] = [pair for pair in journal.errors.items() if pair[0] < run.state.nfev]
        notes["picked_for"] = picked_for
        notes["calls"] = cache.taken_apart(trees.setdefault("calls", []))
        if plan.functions["values"].host and self._aux_name in outputs:
            try:
                aux = outputs.pop(self._aux_name)
                notes["aux"] = host_aux.taken_apart(aux, trees.setdefault("aux", []))
            except TypeError as error:
                warnings.warn(
                    f"A checkpoint holds no code, so it cannot keep an aux with a {error} in it. "
                    "After resuming, the aux of the points found so far is None, and all trials of "
                    "an unfinished step are made again.",
                    UserWarning,
                    stacklevel=2,
                )
        return trees, notes
