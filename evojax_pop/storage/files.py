"""Trees on disk, as safetensors files with notes, a format version and a checksum."""

import json
import os
import re
import stat
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from evojax_pop.storage.migrations import version_1
from evojax_pop.support.precision import is_key
from evojax_pop.support.trees import named_leaves

FORMAT, VERSION = "evojax_pop", 2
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
_LONGEST_HEADER = 10**8  # which safetensors allows
_LONGEST_NOTES = 2**25  # in the header, where they are escaped again
_SHARED = stat.S_IWGRP | stat.S_IWOTH

PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint is damaged, is not one of ours, belongs to another run or is in use."""


class Contents(NamedTuple):
    """A file's arrays by name, and what it says about them, in today's format.

    Attributes:
        is_private: Whether the file is this user's, and no other may write to it.
    """

    path: Path
    arrays: dict[str, np.ndarray]
    notes: dict[str, Any]
    is_private: bool = False
    checksum: int = 0

    def refusal(self, reason: str, advice: str = "use another path") -> CheckpointError:
        """The error for a file that cannot be used."""
        return CheckpointError(f"{self.path} {reason}. It was left untouched; {advice}.")

    def require(self, found: dict[str, Any], expected: dict[str, Any]) -> None:
        """Refuse the file unless each of the `found` notes is as expected, where both have it."""
        for name in (name for name in found if expected.get(name, found[name]) != found[name]):
            raise self.refusal(
                f"belongs to a different run: its {name} is {found[name]}, not {expected[name]}"
            )

    def restore(self, prefix: str, like: Any, *, free_axes: int = 0, skip: str = "") -> Any:
        """The tree saved under `prefix`, which must have the structure and shapes of `like`.

        So many leading axes may have any length. The arrays whose names start with `skip` are
        those of `like`.
        """
        wanted = named_leaves(prefix, like)
        counts = lambda name: not (skip and name.startswith(skip))
        saved = {name for name in self.arrays if name.partition("/")[0] == prefix}
        if odd := sorted(filter(counts, saved ^ set(wanted))):
            side = "has" if odd[0] in saved else "lacks"
            raise self.refusal(f"belongs to a different run: it {side} the array {odd[0]}")
        leaves = [
            self._array(name, leaf, free_axes) if counts(name) else leaf
            for name, leaf in wanted.items()
        ]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _array(self, name: str, like: Any, free_axes: int) -> Any:
        found = self.arrays[name]
        plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
        # Without x64, a host run is in float64 and a fresh `init` of it in float32.
        dtypes = map(jax.dtypes.canonicalize_dtype, (found.dtype, plain.dtype))
        if found.shape[free_axes:] != plain.shape[free_axes:] or len(set(dtypes)) > 1:
            raise self.refusal(
                f"belongs to a different run: its {name} is {found.dtype}{list(found.shape)}, "
                f"not {plain.dtype}{list(plain.shape)}"
            )
        if not is_key(like):
            return found
        kinds: list[Any] = []  # `like` may be only a shape
        jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
        return jax.random.wrap_key_data(jnp.asarray(found), impl=kinds[0])


def local_path(path: PathLike) -> Path:
    """The file that a user's path means."""
    text = os.fspath(path)
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", text):  # `Path` drops the second slash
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
        with contents.path.open("rb") as file:
            length, status = file.read(8), os.fstat(file.fileno())
            header = file.read(min(int.from_bytes(length, "little"), _LONGEST_HEADER))
            metadata = dict(json.loads(header)).get("__metadata__") or {}
            _require_our_format(contents, metadata)
            # As bytes, since the NumPy reader of safetensors lacks float8.
            tensors = safetensors.deserialize(length + header + file.read())
        for name, stored in tensors:
            flat = np.frombuffer(stored["data"], jnp.dtype(_DTYPES[stored["dtype"]]))
            contents.arrays[name] = flat.reshape(stored["shape"])
        contents.notes.update(json.loads(metadata["notes"]))
    except CheckpointError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError) as error:
        raise contents.refusal(f"is truncated or no evojax_pop checkpoint ({error})") from error
    arrays, notes = contents.arrays, contents.notes
    if _checksum(arrays) != metadata.get("checksum"):
        raise contents.refusal("is damaged: its checksum does not match")
    if "notes" in arrays:
        notes.update(json.loads(arrays.pop("notes").tobytes()))
    for name, dtype in notes.pop("dtypes", {}).items():
        arrays[name] = arrays[name].view(jnp.dtype(dtype))[..., 0]
    if metadata["version"] == "1":
        arrays, notes = version_1.migrated(arrays, notes)
    is_private = os.name != "posix" or not (
        status.st_uid - os.geteuid() or status.st_mode & _SHARED
    )
    return Contents(contents.path, arrays, notes, is_private, int(metadata["checksum"], 16))


def _require_our_format(contents: Contents, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise contents.refusal("is a safetensors file, but no evojax_pop checkpoint")
    if metadata.get("version") not in [str(known + 1) for known in range(VERSION)]:
        raise contents.refusal(
            f"has format version {metadata.get('version')}, and this release reads up to "
            f"version {VERSION}; upgrade evojax_pop"
        )


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf, order="C")


def of_a_tree(tree: dict[str, Any], *, is_a_default: bool) -> Contents:
    """The contents for a state that another library has stored, in any release."""
    arrays = named_leaves("state", jax.tree.map(_as_array, tree))
    return Contents(Path("The restored tree"), version_1.migrated_tree(arrays, is_a_default), {})


def partial_path(target: Path) -> Path:
    """The file that is written first, and then takes the place of `target`."""
    return target.with_name(f".{target.name}.partial")


def write(target: Path, arrays: dict[str, Any], notes: dict[str, Any]) -> None:
    """Replace the file atomically, with one that only its owner may change."""
    data, partial = _serialized(arrays, notes), partial_path(target)
    try:
        partial.touch(0o666 & ~_SHARED, exist_ok=False)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _is_portable(dtype: np.dtype) -> bool:
    """Whether every allowed version of safetensors writes this type."""
    return dtype.name in _DTYPES.values() and not dtype.name.startswith(("float8", "complex"))


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def _serialized(arrays: dict[str, Any], notes: dict[str, Any]) -> bytes:
    arrays = {name: _as_array(array) for name, array in arrays.items()}
    foreign = {name: a.dtype.name for name, a in arrays.items() if not _is_portable(a.dtype)}
    # A type that safetensors lacks is stored as its bytes, along a new last axis.
    arrays |= {name: arrays[name][..., None].view(np.uint8) for name in foreign}
    if len(text := json.dumps({"dtypes": foreign, **notes})) > _LONGEST_NOTES:
        arrays["notes"], text = np.frombuffer(text.encode(), np.uint8), "{}"
    metadata = {"format": FORMAT, "version": str(VERSION), "checksum": _checksum(arrays)}
    return safetensors.numpy.save(arrays, metadata | {"notes": text})
