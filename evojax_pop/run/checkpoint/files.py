"""States on disk, as safetensors files with a format version and a checksum."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from evojax_pop.core import checks
from evojax_pop.core.state import State
from evojax_pop.run.sharding import to_host

FORMAT, VERSION = "evojax_pop", 1
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint file is damaged, is not one of ours, or belongs to another run."""


class Contents(NamedTuple):
    """A file's arrays by name, and what it says about them."""

    path: Path
    arrays: dict[str, np.ndarray]
    notes: dict[str, Any]

    def refusal(self, reason: str) -> CheckpointError:
        """The error for a file that cannot be used."""
        return CheckpointError(f"{self.path} {reason}. It was left untouched; use another path.")

    def restore(self, prefix: str, like: Any, *, any_length: bool = False) -> Any:
        """The tree saved under `prefix`, which must have the structure and shapes of `like`."""
        wanted = named_leaves(prefix, like)
        saved = {name for name in self.arrays if name.partition("/")[0] == prefix}
        if odd := sorted(saved ^ set(wanted)):
            side = "has" if odd[0] in saved else "lacks"
            raise self.refusal(f"belongs to a different run: it {side} the array {odd[0]}")
        for name, leaf in wanted.items():
            found, skip = self.arrays[name], int(any_length)
            if (found.shape[skip:], found.dtype) != (leaf.shape[skip:], leaf.dtype):
                raise self.refusal(
                    f"belongs to a different run: its {name} is {found.dtype}{list(found.shape)}, "
                    f"not {leaf.dtype}{list(leaf.shape)}"
                )
        return jax.tree.unflatten(jax.tree.structure(like), [self.arrays[name] for name in wanted])

    def state(self, like: State) -> State:
        """The saved state, in NumPy arrays."""
        self.require("state", _identity(like))
        return self.restore("state", like)

    def require(self, topic: str, expected: dict[str, Any]) -> None:
        """Refuse the file if one of its notes on `topic` is not as expected."""
        for name, found in self.notes.get(topic, {}).items():
            if expected.get(name, found) != found:
                raise self.refusal(
                    f"belongs to a different run: its {name} is {found}, not {expected[name]}"
                )


def _identity(state: State) -> dict[str, Any]:
    return {
        "algorithm": state.algorithm_name,
        "space": type(state.space).__name__,
        "direction": "minimize" if state.sign > 0 else "maximize",
    }


def named_leaves(prefix: str, tree: Any) -> dict[str, Any]:
    """The leaves of `tree` by their paths."""
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator="/")
    return {f"{prefix}/{name(path)}": leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def read(path: PathLike) -> Contents:
    """A checkpoint's verified contents."""
    contents = Contents(Path(path), {}, {})
    if contents.path.is_dir():
        raise contents.refusal("is a directory, but a checkpoint is one file")
    try:
        with safetensors.safe_open(contents.path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise contents.refusal("is a safetensors file, but no evojax_pop checkpoint")
            if metadata.get("version") != str(VERSION):
                raise contents.refusal(
                    f"has format version {metadata.get('version')}, and this release reads "
                    f"version {VERSION}; upgrade evojax_pop"
                )
            names = file.keys()
            contents.arrays.update({name: file.get_tensor(name) for name in names})
        contents.notes.update(json.loads(metadata["notes"]))
    except (safetensors.SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise contents.refusal(f"is truncated or no evojax_pop checkpoint ({error})") from error
    if _checksum(contents.arrays) != metadata.get("checksum"):
        raise contents.refusal("is damaged: its checksum does not match")
    return contents


def write(path: PathLike, state: State, extras: dict[str, Any], notes: dict[str, Any]) -> None:
    """Replace the file atomically. With several hosts, all call this and the first one writes."""
    arrays: dict[str, np.ndarray] = {}
    for prefix, tree in {"state": state, **extras}.items():
        arrays |= named_leaves(prefix, to_host(tree))
    if jax.process_index() != 0:
        return
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    notes = {"state": _identity(state), **notes}
    metadata = {"format": FORMAT, "version": str(VERSION), "checksum": _checksum(arrays)}
    data = safetensors.numpy.save(arrays, metadata | {"notes": json.dumps(notes)})
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def save(path: PathLike, state: State) -> None:
    """Write `state` to one file, atomically.

    An existing file is replaced only if it is a sound checkpoint of the same kind of state.

    Raises:
        CheckpointError: The path holds something else.
    """
    checks.instance("save", "state", state, State, "result.state or the result of init")
    if Path(path).exists():
        read(path).state(state)
    write(path, state, {}, {})


def load(path: PathLike, like: State) -> State:
    """The state in a file written by `save` or by `minimize(..., checkpoint=path)`.

    Args:
        path: The file.
        like: A state of the same algorithm and space, such as a fresh `init`. It supplies the
            structure, since the file holds only arrays and runs no code.

    Raises:
        CheckpointError: The file is damaged, foreign, or does not match `like`.
    """
    checks.instance("load", "like", like, State, "algorithm.init(0, space)")
    return jax.tree.map(jnp.asarray, read(path).state(like))
