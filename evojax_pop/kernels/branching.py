"""Branching that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_pop.kernels import loops

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane of the enclosing `vmap`s; the result is not batched."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(axis_size: int, is_batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def own_lane(flag: Array) -> Array:
    """`flag`, where `any_lane(flag)` is known to hold: without a `vmap`, the constant True."""
    return jnp.ones_like(flag)


@own_lane.def_vmap
def _own_lane_batched(axis_size: int, is_batched: Any, flag: Array) -> tuple[Array, bool]:
    return flag, is_batched[0]


@jax.custom_batching.custom_vmap
def batched_alike(tree: T) -> T:
    """`tree`, in which a `vmap` batches all leaves if it batches any.

    JAX finds the batched parts of a loop's carry by trial, and goes through the body for each.
    """
    return tree


@batched_alike.def_vmap
def _batched_alike(axis_size: int, is_batched: Any, tree: Any) -> tuple[Any, Any]:
    widened = lambda flag, leaf: leaf if flag else lax.broadcast(leaf, [axis_size])
    tree = batched_alike(jax.tree.map(widened, is_batched[0], tree))
    return tree, jax.tree.map(lambda _: True, tree)


def select(flag: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees; `flag` lines up with the leading axes of every leaf."""
    mask = jnp.asarray(flag)

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - mask.ndim
        return jnp.where(mask.reshape(mask.shape + (1,) * trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def rarely(flag: Array, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` where `flag` holds. Under `vmap` it runs only when some lane needs it."""
    changed = lambda old: select(own_lane(flag), change(old), old)
    return loops.cond(any_lane(flag), changed, lambda old: old, tree)


def without_waiting(flag: Array, change: Callable[[T], T], tree: T) -> T:
    """`rarely` for a `change` that costs an accelerator less than the wait for a branch."""
    change = jax.jit(change)  # so that it is traced once for both forms
    return loops.platform_dependent(
        cpu=lambda: rarely(flag, change, tree), default=lambda: select(flag, change(tree), tree)
    )


def in_place(flag: Array, change: Callable[[T], T], tree: T) -> T:
    """`rarely` for a large `tree`, which a branch would copy and a loop overwrites.

    Reverse-mode derivatives cannot pass it, and an accelerator waits twice when it runs.
    """
    changed = lambda carry: (False, select(own_lane(flag), change(carry[1]), carry[1]))
    return loops.while_loop(lambda carry: carry[0], changed, (any_lane(flag), tree))[1]


def counted_callback(function: Callable[..., Any], shape: Any, *operands: Any) -> Any:
    """A `pure_callback` that JAX neither drops when its result is unused nor merges with a twin.

    `io_callback` would promise that too, but refuses to run in a batched `cond` or `while_loop`,
    where users may call `step`. A debug callback has an effect and is allowed there.
    """
    result = jax.pure_callback(function, shape, *operands, vmap_method="sequential")
    jax.debug.callback(_ignore, any_lane(jnp.isnan(jax.tree.leaves(result)[0]).any()))
    return result


def _ignore(flag: Any) -> None:
    pass


def in_every_lane(flag: Any, tree: Any) -> Array:
    """`flag`, batched by every `vmap` that batches a leaf of `tree`.

    JAX would call back once for all lanes as long as their points are the same.
    """
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            nothing = (jax.random.key_data(leaf) if is_key else leaf).ravel()[:0]
            flag |= nothing.astype(bool).any()
    return jnp.asarray(flag)
