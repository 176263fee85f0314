"""States on disk, as safetensors files with a format version and a checksum."""

import json
import os
import re
import uuid
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from evojax_pop import compat
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.state import State
from evojax_pop.run.hosts import Hosts
from evojax_pop.run.sharding import to_host
from evojax_pop.support.precision import is_key

FORMAT, VERSION = "evojax_pop", 1
_DTYPES = {
    "BOOL": "bool",
    "BF16": "bfloat16",
    "C64": "complex64",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "F8_E8M0": "float8_e8m0fnu",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}
_LONGEST_NOTES = 2**25  # safetensors refuses a header of 100 MB, in which they are escaped again
_CANDIDATES = "state/search/candidates"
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

    @property
    def is_float64(self) -> bool:
        """Whether the run kept its values in float64."""
        return "state/best/value" in self.arrays and self.arrays["state/best/value"].itemsize == 8

    @property
    def batches(self) -> int:
        """How many the run had evaluated."""
        return int(np.max(self.arrays.get("state/batches", 0)))

    @property
    def objectives(self) -> int:
        """How many the run had."""
        return len(self.arrays.get("state/archive/ideal", [None]))

    @property
    def has_values(self) -> bool:
        """Whether a trial has shown how many those are."""
        return bool(np.isfinite(self.arrays.get("state/archive/ideal", 0)).any())

    @property
    def maker(self) -> tuple[str, int] | None:
        """The name of the algorithm that made the state, and the size of its batch."""
        name = self.notes.get("state", {}).get("algorithm")
        for path, axis in (_CANDIDATES, -2), (f"{_CANDIDATES}/signs", -1):
            if name and path in self.arrays:
                return compat.todays_name(name), self.arrays[path].shape[axis]
        return None

    def restore(self, prefix: str, like: Any, *, any_length: bool = False, skip: str = "") -> Any:
        """The tree saved under `prefix`, which must have the structure and shapes of `like`.

        The arrays whose names start with `skip` are those of `like`.
        """
        wanted = named_leaves(prefix, like)
        counts = lambda name: not (skip and name.startswith(skip))
        saved = {name for name in self.arrays if name.partition("/")[0] == prefix}
        if odd := sorted(filter(counts, saved ^ set(wanted))):
            side = "has" if odd[0] in saved else "lacks"
            raise self.refusal(f"belongs to a different run: it {side} the array {odd[0]}")
        leaves = [
            self._array(name, leaf, any_length) if counts(name) else leaf
            for name, leaf in wanted.items()
        ]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _array(self, name: str, like: Any, any_length: bool) -> Any:
        found, skipped = self.arrays[name], int(any_length)
        plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
        # Without x64, a host run is in float64 and a fresh `init` of it in float32.
        dtypes = map(jax.dtypes.canonicalize_dtype, (found.dtype, plain.dtype))
        if found.shape[skipped:] != plain.shape[skipped:] or len(set(dtypes)) > 1:
            raise self.refusal(
                f"belongs to a different run: its {name} is {found.dtype}{list(found.shape)}, "
                f"not {plain.dtype}{list(plain.shape)}"
            )
        return (
            jax.random.wrap_key_data(jnp.asarray(found), impl=_key_impl(like))
            if is_key(like)
            else found
        )

    def state(self, like: State, *, skip: str = "") -> State:
        """The saved state, in NumPy arrays."""
        for note, owner in ("tuning", "tune"), ("study", "compare"):
            if note in self.notes:
                raise self.refusal(f"belongs to a run of ep.{owner}, and only that can resume it")
        like = compat.as_stored(like, self.arrays)
        if isinstance(own := like.search.candidates, Perturbations):  # its room for points varies
            room = {
                name: self.arrays.get(f"{_CANDIDATES}/{name}") for name in ("starts", "injected")
            }
            like = like.replace(search=like.search.replace(candidates=own.replace(**room)))
        self.require("state", _identity(like))
        if like.archive is not None and like.archive.kept.aux is None:
            is_aux = re.compile(r"state/archive/\w+/aux\b").match  # which only `pareto` keeps
            arrays = {name: array for name, array in self.arrays.items() if not is_aux(name)}
            return self._replace(arrays=arrays).restore("state", like, skip=skip)
        return self.restore("state", like, skip=skip)

    def require(self, topic: str, expected: dict[str, Any]) -> None:
        """Refuse the file if one of its notes on `topic` is not as expected."""
        for name, found in self.notes.get(topic, {}).items():
            if name in expected and expected[name] not in (found, compat.todays_name(found)):
                raise self.refusal(
                    f"belongs to a different run: its {name} is {found}, not {expected[name]}"
                )


def _key_impl(like: Any) -> Any:
    found: list[Any] = []  # `like` may be only a shape
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), like)
    return found[0]


def _identity(state: State) -> dict[str, Any]:
    word = lambda sign: "minimize" if sign > 0 else "maximize"
    signs = (state.sign,) if state.archive is None else state.archive.goals.signs
    return {
        "algorithm": state.algorithm_name,
        "space": type(state.space).__name__,
        "number of batches in a step": state.batches_per_generation,
        "direction": ", ".join(map(word, signs)),
    }


def named_leaves(prefix: str, tree: Any) -> dict[str, Any]:
    """The leaves of `tree` by their paths."""
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator="/")
    return {f"{prefix}/{name(path)}": leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _is_portable(dtype: np.dtype) -> bool:
    """Whether every allowed version of safetensors writes this type."""
    return dtype.name in _DTYPES.values() and not dtype.name.startswith(("float8", "complex"))


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def local_path(path: PathLike) -> Path:
    """The file that a user's path means."""
    if re.match(
        r"[A-Za-z][\w+.-]+:[/\\]", text := os.fspath(path)
    ):  # `Path` drops the second slash
        raise ValueError(
            f"A checkpoint is a file on a mounted disk, but {text!r} is an address. Give a local "
            "path and copy the file, or mount the bucket; or save the state with Orbax."
        )
    return Path(path) if Path(path).exists() else Path(path).expanduser()


def read(path: PathLike) -> Contents:
    """A checkpoint's verified contents."""
    contents = Contents(local_path(path), {}, {})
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
        # Read as bytes, since the NumPy reader of safetensors lacks float8.
        for name, stored in safetensors.deserialize(contents.path.read_bytes()):
            flat = np.frombuffer(stored["data"], jnp.dtype(_DTYPES[stored["dtype"]]))
            contents.arrays[name] = flat.reshape(stored["shape"])
        contents.notes.update(json.loads(metadata["notes"]))
    except (safetensors.SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise contents.refusal(f"is truncated or no evojax_pop checkpoint ({error})") from error
    if _checksum(contents.arrays) != metadata.get("checksum"):
        raise contents.refusal("is damaged: its checksum does not match")
    if "notes" in contents.arrays:
        contents.notes.update(json.loads(contents.arrays.pop("notes").tobytes()))
    for name, dtype in contents.notes.get("dtypes", {}).items():
        contents.arrays[name] = contents.arrays[name].view(jnp.dtype(dtype))[..., 0]
    return contents


def of_a_tree(tree: dict[str, Any]) -> Contents:
    """The contents for a state that another library has stored by its field names."""
    plain = lambda leaf: np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return Contents(Path("The restored tree"), named_leaves("state", jax.tree.map(plain, tree)), {})


def write(
    path: PathLike, state: State, extras: dict[str, Any], notes: dict[str, Any], hosts: Hosts
) -> None:
    """A file with the state, and with other trees by their names."""
    own = {"state": _identity(state), "coding": state.space.coding}
    write_trees(path, {"state": state, **extras}, own | notes, hosts)


def write_trees(path: PathLike, trees: dict[str, Any], notes: dict[str, Any], hosts: Hosts) -> None:
    """Replace the file atomically. Of several `hosts`, the first writes and the others wait."""
    arrays: dict[str, np.ndarray] = {}
    for prefix, tree in trees.items():
        arrays |= named_leaves(prefix, to_host(tree))
    target, is_written = local_path(path).resolve(), False
    try:
        if hosts.is_first:
            _replace(target, _serialized(arrays, notes))
        is_written = True
    finally:
        is_written = all(hosts.gathered(is_written))
    if not is_written:
        raise OSError(f"The first process could not write {target}; see its error.")


def _serialized(arrays: dict[str, np.ndarray], notes: dict[str, Any]) -> bytes:
    plain = lambda array: jax.random.key_data(array) if is_key(array) else array
    arrays = {name: np.asarray(plain(array), order="C") for name, array in arrays.items()}
    foreign = {name: a.dtype.name for name, a in arrays.items() if not _is_portable(a.dtype)}
    # A type that safetensors lacks is stored as its bytes, along a new last axis.
    arrays |= {name: arrays[name][..., None].view(np.uint8) for name in foreign}
    if len(text := json.dumps({"dtypes": foreign, **notes})) > _LONGEST_NOTES:
        arrays["notes"], text = np.frombuffer(text.encode(), np.uint8), "{}"
    metadata = {"format": FORMAT, "version": str(VERSION), "checksum": _checksum(arrays)}
    return safetensors.numpy.save(arrays, metadata | {"notes": text})


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
