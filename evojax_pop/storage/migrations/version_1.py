"""From format version 1, which releases 0.1.0 to 0.3.0 wrote, to version 2."""

import functools
import re
from typing import Any

import jax
import numpy as np

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Parts, Stacks
from evojax_pop.core.state import State
from evojax_pop.storage.migrations import old_defaults
from evojax_pop.storage.migrations.old_defaults import RENAMED
from evojax_pop.support.precision import is_key
from evojax_pop.support.trees import map_leading, named_leaves

Arrays = dict[str, np.ndarray]

# Arrays stood under the names of older fields that were empty.
_PATHS = (
    (r"^state/best/unrelaxed$", "state/best/units"),
    (r"^(state/search.*)/(warmup|ledger)$", r"\1/lagrangian_state"),
    (r"^settling/bottom$", "convergence_check/minimum"),
    (r"^settling/", "convergence_check/"),
)
_NOTES = {"run": "minimize", "tuning": "tune", "study": "compare", "state": "save"}
_INNER = "state/search/memory/inner/candidates"
_FOR_SMALL_BUDGETS = "Surrogate", "SurrogateAndPortfolio", "AdaptiveSMSEMOA"
_OF_EACH_LEAF = (
    "best_genome/arrays",
    "search/candidates/mean",
    "search/candidates/deviations",
    "search/memory/units",
)
_SMALL_BUDGET = 1333  # which a budget of more than 2,000, their limit, has outgrown


def migrated(arrays: Arrays, notes: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the notes of a file."""
    topic = next((topic for topic in _NOTES if topic in notes), "state")
    notes = notes | {"writer": _NOTES[topic]}
    if topic == "study":
        return {"runs/stderr": np.nan * arrays["runs/value"]} | arrays, _of_a_study(notes)
    if topic == "tuning":
        return _of_tuning(arrays, notes)
    settings = {"has_aux": "False"} | notes.pop("run", {})
    of_state = dict(notes.get("state", {}))
    names = settings | {"algorithm": of_state.get("algorithm")}
    wrapped = [key.count(".") for key, text in names.items() if text == "Parallel"]
    arrays = _with_todays_paths(arrays, ["state/search" + "/memory/inner" * n for n in wrapped])
    if any(re.match("state/search/memory/(policy|own/ways)", name) for name in arrays):
        of_state["algorithm"] = RENAMED.get(of_state["algorithm"], of_state["algorithm"])
    settings = {key: RENAMED.get(text, text) for key, text in settings.items()}
    settings["algorithm"] = of_state.get("algorithm")
    notes |= {"state": of_state, "settings": settings}
    return arrays, notes | _of_a_default(arrays, settings)


def migrated_tree(arrays: Arrays, is_a_default: bool) -> Arrays:
    """The arrays of a state without notes. Those of version 2 stay as they are."""
    fields = {name.split("/")[3] for name in arrays if name.startswith("state/search/memory/")}
    rows = {np.shape(arrays.get(name, ())) for name in (_INNER, "state/search/candidates")}
    only_held_another = is_a_default and fields == {"inner"} and len(rows) == 1
    return _with_todays_paths(arrays, ["state/search"] * only_held_another)


def _with_todays_paths(arrays: Arrays, parallels: list[str]) -> Arrays:
    """`parallels` are the paths of searches that only held another, which takes their place."""
    for name in arrays:
        found = re.fullmatch(r"(.*/memory/(usual|partner))/memory/inner/candidates", name)
        if found and f"{found[1]}/memory/turns/is_local" not in arrays:
            parallels = [*parallels, found[1]]
    holders = [
        (f"^{re.escape(path)}/memory/inner/", f"{path}/") for path in sorted(parallels)[::-1]
    ]
    for old, new in *holders, *_PATHS:
        arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    return old_defaults.converted_arrays(arrays)


def _of_a_default(arrays: Arrays, settings: dict[str, str]) -> dict[str, Any]:
    """The notes that were not kept, as far as the arrays tell them."""
    method, candidates = settings["algorithm"], arrays.get("state/search/candidates")
    if candidates is None:
        return {}
    notes: dict[str, Any] = {}
    if method == "Reevaluating":
        method, candidates = settings["algorithm.inner"], arrays[_INNER]
    is_own = method in old_defaults.COMPOSITES or settings["algorithm"] == "Reevaluating"
    if is_own and method in (*old_defaults.COMPOSITES, "GA", "OnePlusOneES"):
        is_constrained = "state/best/violation" in arrays
        batch = candidates.shape[-2]
        notes["recipe"] = {"method": method, "batch": batch, "is_constrained": is_constrained}
    if method == "OnePlusOneES":
        notes["picked_for"] = int(arrays["state/batches"].max())
    elif method in _FOR_SMALL_BUDGETS or candidates.shape[-2] == 1:
        notes["picked_for"] = _SMALL_BUDGET
    return notes


def _of_tuning(arrays: Arrays, notes: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Its stages were laid out beforehand. Now its trials are paused, and its lanes are free."""
    settings, (stage, done) = dict(notes["tuning"]), notes["place"]
    calls, is_pbt = arrays["trials/calls"], settings["method"] == "PBT"
    lanes, spent = len(calls) * is_pbt, len(calls) * stage if is_pbt else calls.sum()
    table = {"spent": np.array(spent, np.int32), "goals": np.zeros(lanes, np.int32)}
    table |= dict.fromkeys(("slots", "sources"), np.arange(lanes, dtype=np.int32))
    if not is_pbt:
        table |= {"memory/is_whole": calls < 0, "memory/radius": np.zeros((), np.float32)}
    sizes = {"rounds": int(settings.pop("rounds")), "budget": notes["budgets"][1]}
    # If a stage's first round was cut short, the table does not say which trials that had.
    notes = notes | sizes | {"settings": settings, "knows_its_round": bool(done or not stage)}
    return arrays | {f"trials/{name}": array for name, array in table.items()}, notes


def _of_a_study(notes: dict[str, Any]) -> dict[str, Any]:
    def cell(problem: str, algorithm: str, settings: dict[str, str], seeds: list[int]) -> Any:
        return {"names": [problem, algorithm], "settings": settings, "seeds": seeds}

    return {"writer": "compare", "cells": [cell(*row) for row in notes["study"]]}


def leaf_by_leaf(space: Space, rows: Any) -> Parts:
    """A genome that was kept as one vector. It and the space may have leading axes of runs."""
    split = Stacks(_of_one_run(space, rows.ndim - 1), ()).split
    with jax.enable_x64(rows.dtype == np.float64):
        return Parts(jax.tree.map(np.asarray, map_leading(split, rows.ndim - 1, rows)), ())


def _of_one_run(space: Space, lanes: int) -> Space:
    blank = lambda leaf: np.broadcast_to(np.ones((), leaf.dtype), leaf.shape[lanes:])
    is_plain = lambda leaf: hasattr(leaf, "dtype") and not is_key(leaf)
    return jax.tree.map(lambda leaf: blank(leaf) if is_plain(leaf) else leaf, space)


def with_leaves_stacked(arrays: Arrays, like: State, space: Space) -> Arrays:
    """`LowRankES` kept each leaf of its mean on its own, and its best point as one vector."""
    if like.search.batch.are_stored or "state/search/candidates/signs" not in arrays:
        return arrays
    stacks = Stacks(_of_one_run(space, like.batches.ndim), like.best_genome.groups)
    found, best = dict(arrays), "state/best_genome"
    if best in found and found[best].shape == (*like.batches.shape, stacks.space.size):
        found |= named_leaves(best, leaf_by_leaf(space, found.pop(best)))
    for field in _OF_EACH_LEAF if stacks.groups else ():
        names = [f"state/{field}/{at}" for at in range(len(stacks.shapes))]
        if all(name in found for name in names):
            stack = functools.partial(np.stack, axis=like.batches.ndim)
            found |= zip(names, stacks.parts(list(map(found.pop, names)), stack), strict=False)
    return found


def with_constraints_unlearnt(arrays: Arrays, like: dict[str, Any]) -> Arrays:
    """A constrained state of 0.1.0 knows only sums of violations. The rest begins as in `init`."""
    if "state/best/units" in arrays or "state/best/violation" not in arrays:
        return arrays
    found = {}
    for name, leaf in ((name, leaf) for name, leaf in like.items() if name not in arrays):
        if name == "state/best/units":
            found[name] = np.zeros(leaf.shape, leaf.dtype)
        elif name.endswith("/lagrangian_state"):
            fresh = lagrangian.wiped(np.zeros(leaf.shape[-2:], leaf.dtype))  # type: ignore[arg-type]
            found[name] = np.broadcast_to(np.asarray(fresh, leaf.dtype), leaf.shape)
        elif re.match(r"state/search/.*/(inequality|equality|tolerance)$", name):
            found[name] = np.full(leaf.shape, np.inf, leaf.dtype)
    return arrays | found
