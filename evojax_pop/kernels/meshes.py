"""Runs on a user's mesh, whose axes may be explicit, or manual as inside `shard_map`."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec, get_abstract_mesh, use_abstract_mesh

T = TypeVar("T")
_varying: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("varying")
_made_auto: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("made_auto")


def _types(tree: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    meshes = [get_abstract_mesh()]
    if meshes[0].empty:
        meshes = [each.sharding.mesh for each in _types(tree)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_axes(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with any explicit axes left to the compiler.

    On those, each gather would have to say where its result lies, even if only `vmap` splits it.
    """
    if (mesh := _explicit_mesh(args)) is None:
        return function(*args)
    token = _made_auto.set(mesh.explicit_axes)
    try:
        with use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(
                axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )
            return automatic(function)(*args)
    finally:
        _made_auto.reset(token)


def or_explicit(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` within `with_auto_axes`, for a function that may need the user's own axes.

    It does if it closes over arrays that lie on them, or names them.
    """
    try:
        return function(*args)
    except (TypeError, ValueError):
        if not explicit_before():
            raise
    return jax.sharding.explicit_axes(
        function, axes=explicit_before(), in_sharding=PartitionSpec()
    )(*args)


def explicit_before() -> tuple[str, ...]:
    """The axes that are automatic only because of `with_auto_axes`."""
    return tuple(axis for axis in _made_auto.get(()) if axis in get_abstract_mesh().auto_axes)


def is_manual() -> bool:
    """Whether this runs inside `shard_map`."""
    return bool(get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> frozenset[str]:
    """The manual axes along which any leaf differs between devices."""
    if not is_manual():
        return frozenset()
    return frozenset().union(*(each.manual_axis_type.varying for each in _types(tree)))


@contextlib.contextmanager
def varying(axes: frozenset[str]) -> Iterator[None]:
    """Within this, `varied` marks values as differing along `axes`."""
    token = _varying.set(axes)
    try:
        yield
    finally:
        _varying.reset(token)


def varied(tree: T) -> T:
    """`tree` with the type that the loops and branches of this run need for all that they carry."""
    if not (axes := _varying.get(None)):
        return tree

    def cast(leaf: object) -> Any:
        lacking = tuple(sorted(axes - axes_of(leaf)))
        return lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree)
