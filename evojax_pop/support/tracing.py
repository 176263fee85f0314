"""Whether code runs under one of JAX's transformations."""

import concurrent.futures
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

# From a new thread, since the library may be imported inside a transformation.
with concurrent.futures.ThreadPoolExecutor(1) as _thread:
    _UNTRANSFORMED = _thread.submit(get_opaque_trace_state).result()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transformed() -> bool:
    """Whether this may run under any transformation of JAX, so that closures can hold tracers."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def under_tracing(*trees: Any) -> bool:
    """Whether this runs inside `jit` or `scan`, or on values traced by `vmap`."""
    return is_transformed() and (is_traced(trees) or is_traced(jnp.zeros(())))
