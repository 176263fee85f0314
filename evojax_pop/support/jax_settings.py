"""JAX's debugging settings, which are meant for the user's code and not for the library's."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

F = TypeVar("F", bound=Callable[..., Any])
_USUAL = "standard", "allow"
_users_promotion = contextvars.ContextVar("users_promotion", default=_USUAL)


def _promotion() -> tuple[Any, Any]:
    dtypes = jax.numpy_dtype_promotion.value
    return getattr(dtypes, "value", dtypes), jax.numpy_rank_promotion.value


@contextlib.contextmanager
def _switched(now: tuple[str, str], users: tuple[str, str]) -> Iterator[None]:
    token = _users_promotion.set(users)
    try:
        with jax.numpy_dtype_promotion(now[0]), jax.numpy_rank_promotion(now[1]):
            yield
    finally:
        _users_promotion.reset(token)


def with_usual_promotion(function: F) -> F:
    """For the library's entry points: its counters are free to mix with floats."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        if (users := _promotion()) == _USUAL:
            return function(*args, **options)
        with _switched(_USUAL, users):
            return function(*args, **options)

    return cast(F, wrapped)


def users_promotion() -> contextlib.AbstractContextManager[None]:
    """The rules of promotion that the user has set, around the user's function."""
    users = _users_promotion.get()
    return contextlib.nullcontext() if users == _USUAL else _switched(users, _USUAL)


def missing() -> float:
    """What stands for a value that does not exist: NaN, unless `jax_debug_nans` would object."""
    return math.inf if jax.debug_nans.value else math.nan


def is_missing(values: jax.Array) -> jax.Array:
    """Whether each is NaN, or what stands for NaN."""
    return jnp.isnan(values) | (values == missing())


def fingerprint() -> tuple[Any, ...]:
    """What a program depends on here, unknown to JAX's caches."""
    return _users_promotion.get(), jax.debug_nans.value
