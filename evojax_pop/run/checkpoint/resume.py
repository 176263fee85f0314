"""Saving a run as it goes, and taking it up again."""

import dataclasses
import hashlib
import time
from pathlib import Path
from typing import Any

import jax

from evojax_pop.core.struct import Struct, is_numeric
from evojax_pop.run.checkpoint import files
from evojax_pop.run.loop import Plan, Run
from evojax_pop.run.result import History
from evojax_pop.run.sharding import to_host

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time


def describe(name: str, value: Any) -> dict[str, str]:
    """Settings as text by dotted name. Functions cannot be compared, so they are left out."""
    if isinstance(value, Struct):
        fields = (field.name for field in dataclasses.fields(value))  # type: ignore[arg-type]
        parts = [describe(f"{name}.{field}", getattr(value, field)) for field in fields]
        return {name: type(value).__name__} | {k: v for part in parts for k, v in part.items()}
    is_node = lambda node: node is not value and isinstance(node, Struct)
    if value is not None and not jax.tree_util.all_leaves([value]):
        leaves = jax.tree.leaves(value, is_leaf=is_node)
        parts = [describe(f"{name}[{index}]", leaf) for index, leaf in enumerate(leaves)]
        return {k: v for part in parts for k, v in part.items()}
    if isinstance(value, tuple):
        return describe(name, list(value))
    if is_numeric(value):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = to_host(value)
        if array.size <= 4:
            return {name: str(array.tolist())}
        return {name: f"an array with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"}
    return {name: repr(value)} if isinstance(value, str | None) else {}


class Saver:
    """Keeps the checkpoint of one run. The limits and stopping rules may change between calls."""

    def __init__(self, path: files.PathLike, plan: Plan, identity: dict[str, Any]) -> None:
        self.path = Path(path)
        settings = [describe(name, value) for name, value in identity.items()]
        self.notes = {
            "run": {name: text for part in settings for name, text in part.items()},
            "ending": describe("stop", plan.stop) | describe("target", plan.target),
        }
        self._saved_generation, self._next_time = -1, 0.0

    def resume(self, run: Run, history: History) -> tuple[Run, History]:
        """The saved run and its history; those given if there is no file yet."""
        if not self.path.exists():
            return run, history
        contents = files.read(self.path)
        run = run.replace(state=contents.state(run.state))
        if "run" not in contents.notes:
            raise contents.refusal("was written by ep.save and holds no run; open it with ep.load")
        contents.require("run", self.notes["run"])
        if contents.notes["ending"] == self.notes["ending"]:
            memory, status = contents.restore("ending", (run.stop_memory, run.status))
            run = Run(run.state, memory, status)
        self._saved_generation = int(run.state.generation)
        return run, contents.restore("history", history, any_length=True)

    def is_due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return time.monotonic() >= self._next_time

    def save(self, run: Run, history: History) -> None:
        """Write the run, unless the file has it already."""
        if (generation := int(run.state.generation)) == self._saved_generation:
            return
        started = time.monotonic()
        extras = {"ending": (run.stop_memory, run.status), "history": history}
        files.write(self.path, run.state, extras, self.notes)
        self._saved_generation, now = generation, time.monotonic()
        self._next_time = now + max(_LEAST_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - started))
