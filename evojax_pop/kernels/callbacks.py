"""Host callbacks that run exactly once for each lane."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.kernels.branching import any_lane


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
