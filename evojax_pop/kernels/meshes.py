"""Runs on a user's mesh, whose axes may be explicit, or manual as inside `shard_map`."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Var, jaxpr_as_fun
from jax.sharding import (
    AbstractMesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)

T = TypeVar("T")
_varying: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("varying")
_made_auto: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("made_auto")


class Weights:
    """Marks a model's arrays. A program that returns any keeps the layouts of its arguments."""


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
            automatic = functools.partial(jax.sharding.auto_axes, axes=mesh.explicit_axes)
            if is_split(args):
                return _keeping_layouts(automatic, function, args)
            return automatic(function, out_sharding=PartitionSpec())(*args)
    finally:
        _made_auto.reset(token)


def _keeping_layouts(automatic: Any, function: Callable[..., T], args: Any) -> T:
    """Beside `Weights`, each output is split as the argument is that it comes from."""
    found: list[Any] = []
    trace = lambda *args: found.extend(jax.make_jaxpr(function, return_shape=True)(*args))
    automatic(trace, out_sharding=PartitionSpec())(*args)
    (traced, shapes), leaves = found, jax.tree.leaves(args)
    is_marked = lambda node: isinstance(node, Weights)
    keeps = any(map(is_marked, jax.tree.leaves(shapes, is_marked)))
    given = [jax.typeof(a).sharding.spec if keeps and is_split(a) else None for a in leaves]
    specs = [spec or PartitionSpec() for spec in _passed_on(traced.jaxpr, given)]
    outputs = automatic(jaxpr_as_fun(traced), out_sharding=specs)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _passed_on(jaxpr: Any, specs: list[Any]) -> list[Any]:
    """For each output, the first of the inputs' `specs` that reaches it with no change of shape."""
    known = dict(zip(jaxpr.invars[::-1], specs[::-1], strict=False))  # after any constants
    read = lambda atoms: [known.get(atom) if isinstance(atom, Var) else None for atom in atoms]
    for equation in jaxpr.eqns:
        given, parameters = read(equation.invars), equation.params
        body = parameters.get("body_jaxpr") or parameters.get("branches", [None])[0]
        if (body := body or parameters.get("jaxpr")) is not None and any(given):
            passed = _passed_on(getattr(body, "jaxpr", body), given)
            rows = zip(equation.outvars, passed, body.out_avals, strict=False)
            known |= {atom: spec for atom, spec, aval in rows if aval.shape == atom.aval.shape}
        elif any(given):
            pairs = zip(equation.invars[::-1], given[::-1], strict=True)
            by_shape = {atom.aval.shape: spec for atom, spec in pairs if spec}
            known |= {atom: by_shape.get(atom.aval.shape) for atom in equation.outvars}
    return read(jaxpr.outvars)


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


def laid_out_like(example: Array, array: Array) -> Array:
    """`array`, which the compiler then splits over devices as it does the finite `example`."""
    return lax.select(example != example, example.astype(array.dtype), array)


def replicated(arrays: list[Array], beside: Any) -> list[Array]:
    """Whole on each device of any automatic mesh on which those `beside` them lie."""
    found = (each.sharding.mesh for each in _types(beside))
    mesh = next((mesh for mesh in found if mesh.are_all_axes_auto), None)
    if mesh is None or not isinstance(arrays[0], jax.core.Tracer):
        return arrays
    return lax.with_sharding_constraint(arrays, NamedSharding(mesh, PartitionSpec()))


def gathered(tree: T) -> T:
    """`tree` with all of each split array on every device, which a vector of them needs."""
    whole = lambda leaf: jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))
    is_due = lambda leaf: not isinstance(leaf, jax.core.Tracer) and is_split(leaf)
    return jax.tree.map(lambda a: whole(a) if is_due(a) else a, tree) if is_split(tree) else tree


def placed_like(example: Any, array: Any) -> Any:
    """`laid_out_like` outside `jit`, for leaves of any kind."""
    is_alike = isinstance(example, jax.Array) and example.shape == getattr(array, "shape", None)
    return jax.device_put(array, example.sharding) if is_alike and example.committed else array


def is_split(tree: Any) -> bool:
    """Whether any array is known to lie in pieces on several devices."""
    known = lambda leaf: jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    arrays = (known(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(each.sharding.shard_shape(each.shape) != each.shape for each in arrays)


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
