"""Functions whose closures have become arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def is_traced_float(leaf: Any) -> bool:
    """Whether a derivative with respect to this leaf may be asked for."""
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def hoisted(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as `pure(closure, *args)`, and the arrays that it closes over.

    `jax.closure_convert` would leave traced integers and keys behind.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    structure, closed = jax.tree.structure(shapes), traced.jaxpr
    # From JAX 0.12 on, a jaxpr holds its constants, and `pure` would keep these tracers alive.
    jaxpr = closed.replace(constvars=[], invars=[*closed.constvars, *closed.invars])

    def pure(closure: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, [], *closure, *jax.tree.leaves(args))
        )

    return pure, list(traced.consts)
