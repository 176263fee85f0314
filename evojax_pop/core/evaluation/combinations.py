"""Calling a JAX function on points whose static choices differ. Those that agree go together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.space import Space
from evojax_pop.kernels import loops

_MOST_IN_ONE_PROGRAM, _MOST = 64, 2**31 - 1


def group_size(count: int, space: Space) -> int:
    """How many of `count` points go in one call. It is one number, so that each compiles once."""
    if space.combinations > _MOST:
        raise ValueError(f"The space has over {_MOST:,} combinations of static choices.")
    return min(max(-(-count // space.combinations), 2), count)


def in_one_program(call: Callable[[int, Any], Any], space: Space, numbers: Array, rows: Any) -> Any:
    """`call(combination, rows)` for each group of `rows`, in a program that has every one."""
    count, kinds = len(numbers), space.combinations
    if kinds > _MOST_IN_ONE_PROGRAM:
        raise ValueError(
            f"The space has {kinds} combinations of static choices and branches. Under jit, vmap, "
            "step, sweep or a mesh, one program must hold them all, which works for at most "
            f"{_MOST_IN_ONE_PROGRAM}. Call minimize outside, where each compiles when it is met."
        )
    size = group_size(count, space)
    is_own = (numbers[:, None] == jnp.arange(kinds, dtype=numbers.dtype)[None]).astype(jnp.int32)
    groups = -(-is_own.sum(axis=0) // size)
    firsts = (jnp.cumsum(groups) - groups) * size
    places = (is_own * (firsts[None] + jnp.cumsum(is_own, axis=0) - 1)).sum(axis=1)
    turns = min(count, count // size + kinds)
    table = jnp.full(turns * size, -1).at[places].set(jnp.arange(count)).reshape(turns, size)
    table = jnp.where(table < 0, table[:, :1], table)  # a short group repeats its first point
    taken = lambda indices: jax.tree.map(lambda leaf: leaf[indices], rows)

    calls = [jax.jit(lambda inputs, kind=kind: call(kind, inputs)) for kind in range(kinds)]
    blank = _common([each.eval_shape(taken(table[0])) for each in calls])
    alike = lambda new, old: lax.convert_element_type(new, old.dtype)
    branches = [
        lambda inputs, each=each: jax.tree.map(alike, each(inputs), blank) for each in calls
    ]

    def one_group(_: None, indices: Array) -> tuple[None, Any]:
        kind = jnp.where(indices[0] < 0, kinds, numbers[indices[0]])
        return None, loops.switch(kind, [*branches, lambda _: blank], taken(indices))

    found = loops.scan(one_group, None, table)[1]
    return jax.tree.map(lambda leaf: leaf.reshape(turns * size, *leaf.shape[2:])[places], found)


def _common(outputs: list[Any]) -> Any:
    """Zeros that can hold each of the outputs."""
    shapes = [jax.tree.map(lambda leaf: list(leaf.shape[1:]), each) for each in outputs]
    if odd := [each for each in shapes if each != shapes[0]]:
        raise TypeError(
            "Under jit, vmap, step, sweep or a mesh, a function must return the same shapes for "
            f"all static choices and branches, but it returns {shapes[0]} and {odd[0]}. "
            "Call minimize outside, where they may differ."
        )
    zeros = lambda *leaves: jnp.zeros(leaves[0].shape, jnp.result_type(*leaves))
    return jax.tree.map(zeros, *outputs)
