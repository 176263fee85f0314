"""JAX's loops and branches, for carries that may start as constants inside `shard_map`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from evojax_pop.kernels.meshes import is_manual, varied

T = TypeVar("T")
# Whether a CPU runs a small loop as one kernel, provided that the loop calls no library.
ARE_FUSED = jax.__version_info__ >= (0, 12)


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """See `lax.while_loop`."""
    return lax.while_loop(goes_on, lambda carry: varied(body(carry)), varied(first))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], first: T, **options: Any) -> T:
    """See `lax.fori_loop`."""
    own = lambda index, carry: varied(body(index, carry))
    if not isinstance(upper, int):  # the counter is carried too
        lower = varied(lower + 0 * upper)
    return lax.fori_loop(lower, upper, own, varied(first), **options)


def scan(
    body: Callable[[T, Any], Any], first: T, rows: Any = None, **options: Any
) -> tuple[T, Any]:
    """See `lax.scan`."""
    return lax.scan(lambda carry, row: varied(body(carry, row)), varied(first), rows, **options)


def short_scan(body: Callable[[T, Any], Any], first: T, rows: Any) -> tuple[T, Any]:
    """`scan` for a few turns. An accelerator gets them unrolled, which spares it kernels."""
    looped = functools.partial(scan, jax.jit(body), first, rows)  # traced once for both forms
    return platform_dependent(cpu=looped, default=lambda: looped(unroll=True))


def cond(flag: Any, if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any) -> T:
    """See `lax.cond`."""
    first, second = (lambda *own, f=f: varied(f(*own)) for f in (if_true, if_false))
    return lax.cond(flag, first, second, *operands)


def switch(index: Any, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """See `lax.switch`."""
    return lax.switch(index, [lambda *own, f=f: varied(f(*own)) for f in branches], *operands)


def platform_dependent(*operands: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """See `lax.platform_dependent`."""
    if is_manual():  # elsewhere, new functions would only miss JAX's cache of traces
        cpu, default = (lambda *own, f=f: varied(f(*own)) for f in (cpu, default))
    return lax.platform_dependent(*operands, cpu=cpu, default=default)  # noqa: TID251
