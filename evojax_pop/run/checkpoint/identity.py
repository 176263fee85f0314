"""What makes a run the same run, as texts that a checkpoint keeps and compares."""

import dataclasses
import hashlib
import warnings
from typing import Any

import jax
import numpy as np

from evojax_pop import compat
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.run.checkpoint.files import Contents, named_leaves
from evojax_pop.run.sharding import to_host
from evojax_pop.spaces.box import Box, nearest_bounds
from evojax_pop.spaces.integer import Integer
from evojax_pop.support import digests
from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import Constant, freeze, is_numeric, thaw


def describe(name: str, value: Any) -> dict[str, str]:
    """Settings as text by dotted name. Functions cannot be compared, so they are left out."""
    if isinstance(value, Struct):
        parts = [describe(f"{name}.{field}", item) for field, item in _settings(value).items()]
        return {name: type(value).__name__} | {k: v for part in parts for k, v in part.items()}
    is_node = lambda node: node is not value and isinstance(node, Struct)
    if value is not None and not jax.tree_util.all_leaves([value]):
        leaves = jax.tree.leaves(value, is_leaf=is_node)
        parts = [describe(f"{name}[{index}]", leaf) for index, leaf in enumerate(leaves)]
        return {k: v for part in parts for k, v in part.items()}
    if isinstance(value, tuple):
        return describe(name, list(value))
    if is_numeric(value) or isinstance(value, int):
        array = to_host(jax.random.key_data(value) if is_key(value) else value)
        if array.size <= 4:
            return {name: str(array.tolist())}
        return {name: f"an array with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"}
    return {name: repr(value)} if isinstance(value, str | None) else {}


def _settings(node: Any) -> dict[str, Any]:
    if isinstance(node, Constant):  # its digest holds in this process alone
        return {"value": node.value}
    settings = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, Box):  # the format has the bounds with the decimals that were written
        settings["lower"], settings["upper"] = nearest_bounds(node)
    return settings


def describe_x0(genomes: Any, space: Space) -> dict[str, str]:
    """The starting points as text, without a logarithm's last digits, which vary with JAX."""
    is_part = lambda node: isinstance(node, Box | Integer)
    has_logs = any(getattr(part, "log", False) for part in jax.tree.leaves(space, is_leaf=is_part))
    if genomes is None or not has_logs:
        return describe("x0", genomes)
    return describe("x0, rounded", to_host(genomes).astype(np.float32).round(3) + 0)


def data_digests(name: str, args: Any, *, is_for_jax: bool) -> dict[str, str]:
    """A digest of the data in each argument, whatever kind of object it is."""
    if is_for_jax:  # arrays may lie on other hosts
        args = thaw(to_host(freeze(args)))
    found = {f"{name}[{index}]": digests.digest(each) for index, each in enumerate(args)}
    return found | {f"number of {name}": str(len(args))}


def require_data(contents: Contents, found: dict[str, str]) -> None:
    """Refuse a file whose run had other `data_digests`."""
    # A host function may write to its arguments, so any of their known contents will do.
    known = contents.notes.get("data", [found])
    for name, digest in found.items():
        if all(data.get(name) != digest for data in known):
            raise contents.refusal(f"belongs to a different run: its {name} held other data")


def require_coding(contents: Contents, space: Space) -> None:
    """Refuse a file whose genomes would stand for other points in `space`."""
    if (found := contents.notes.get("coding", space.coding)) != space.coding:
        raise contents.refusal(
            f"belongs to a different space, in which its genomes mean other points: it was "
            f"saved with {found}, not {space.coding}"
        )
    contents.require("run", compat.coding_as_settings(contents.notes, describe, space))


def warn_of_other_numbers(contents: Contents, saved: State, like: State) -> None:
    """Warn if `like` has bounds or constraints that the saved ones will silently replace."""
    for field in ("space", "constraints"):
        own, other = (_numbers(field, state) for state in (saved, like))
        for name in other:
            if name in own and not _agree(own[name], other[name]):
                warnings.warn(
                    f"{contents.path} was saved with other bounds or settings than `like` has: "
                    f"{name} is {own[name]}, not {other[name]}. The state keeps the saved ones.",
                    UserWarning,
                    stacklevel=3,
                )
                return


def _numbers(field: str, state: State) -> dict[str, Any]:
    def bounds(node: Any) -> Any:  # a window moves with the run, but the bounds do not
        if isinstance(node, Box) and not isinstance(node.lower, jax.ShapeDtypeStruct):
            return dict(zip(("lower", "upper"), node._bounds, strict=True))
        return node

    tree = jax.tree.map(bounds, getattr(state, field), is_leaf=lambda n: isinstance(n, Box))
    is_known = lambda leaf: is_numeric(leaf) and not is_key(leaf)
    return {name: leaf for name, leaf in named_leaves(field, tree).items() if is_known(leaf)}


def _agree(a: Any, b: Any) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    if a.dtype.kind != "f" or a.shape != b.shape:
        return a.shape != b.shape or a.tobytes() == b.astype(a.dtype).tobytes()
    # One side may have been rounded inward, or to float32.
    rounding = 3 * float(np.finfo(min(a.dtype, b.dtype)).eps)
    a, b = (np.clip(each.astype(float), -1e37, 1e37) for each in (a, b))
    return bool(np.allclose(a, b, rtol=rounding, atol=2e-38, equal_nan=True))
