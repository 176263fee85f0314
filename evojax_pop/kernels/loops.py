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


def _with_varied_result(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *operands: varied(function(*operands))


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """See `lax.while_loop`."""
    return lax.while_loop(goes_on, _with_varied_result(body), varied(first))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], first: T, **options: Any) -> T:
    """See `lax.fori_loop`."""
    if not isinstance(upper, int):  # the counter is carried too
        lower = varied(lower + 0 * upper)
    return lax.fori_loop(lower, upper, _with_varied_result(body), varied(first), **options)


def scan(
    body: Callable[[T, Any], Any], first: T, rows: Any = None, **options: Any
) -> tuple[T, Any]:
    """See `lax.scan`."""
    return lax.scan(_with_varied_result(body), varied(first), rows, **options)


def short_scan(body: Callable[[T, Any], Any], first: T, rows: Any) -> tuple[T, Any]:
    """`scan` for a few turns. An accelerator gets them unrolled, which spares it kernels."""
    looped = functools.partial(scan, jax.jit(body), first, rows)  # traced once for both forms
    return platform_dependent(cpu=looped, default=lambda: looped(unroll=True))


def cond(flag: Any, if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any) -> T:
    """See `lax.cond`."""
    return lax.cond(flag, _with_varied_result(if_true), _with_varied_result(if_false), *operands)


def switch(index: Any, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """See `lax.switch`."""
    return lax.switch(index, [_with_varied_result(branch) for branch in branches], *operands)


def platform_dependent(*operands: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """See `lax.platform_dependent`."""
    if is_manual():  # elsewhere, new functions would only miss JAX's cache of traces
        cpu, default = _with_varied_result(cpu), _with_varied_result(default)
    return lax.platform_dependent(*operands, cpu=cpu, default=default)  # noqa: TID251
