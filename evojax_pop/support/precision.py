"""float64 for plain Python objectives, in a process whose JAX works in float32.

Such a run borrows float64 for its own programs alone. Its states leave as NumPy arrays, since
JAX would narrow its own at their first use.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_is_borrowed = contextvars.ContextVar("is_borrowed", default=False)


def has_float64() -> bool:
    """Whether JAX computes in float64 at this moment."""
    return jax.enable_x64.value


def can_borrow() -> bool:
    """Whether float64 is off, though the hardware has it."""
    return not has_float64() and jax.default_backend() in ("cpu", "gpu")


@contextlib.contextmanager
def _switched(is_on: bool) -> Iterator[None]:
    token = _is_borrowed.set(is_on)
    try:
        with jax.enable_x64(is_on):
            yield
    finally:
        _is_borrowed.reset(token)


def borrowed() -> contextlib.AbstractContextManager[None]:
    """float64 on, for this thread."""
    return _switched(True)


def is_borrowed() -> bool:
    """Whether this runs within `borrowed`."""
    return _is_borrowed.get()


def users_own() -> contextlib.AbstractContextManager[None]:
    """The setting that the user's code expects, while float64 may be borrowed."""
    return _switched(False) if _is_borrowed.get() else contextlib.nullcontext()


def is_key(leaf: object) -> bool:
    """Whether the leaf is an array of typed random keys, which NumPy cannot hold."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def for_user(tree: T) -> T:
    """`tree` in arrays that keep their digits once a borrowed float64 is off again."""
    if not _is_borrowed.get():
        return tree
    return jax.tree.map(_in_numpy, tree, is_leaf=lambda node: hasattr(node, "_given_args"))


def _in_numpy(node: object) -> Any:
    if hasattr(node, "_given_args"):  # constraints keep hold of the user's own arguments
        converted = jax.tree.map(_in_numpy, node)
        vars(converted)["_given_args"] = node._given_args
        return converted
    is_foreign = isinstance(node, jax.Array) and not is_key(node)
    is_view = isinstance(node, np.ndarray) and not node.flags.writeable  # of JAX's memory
    return np.array(node) if is_foreign or is_view else node
