"""Calls an objective for members that are a mean plus noise, in as few turns as memory allows."""

import contextlib
import math
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from evojax_pop.core.evaluation.low_rank.control_flow import Plain
from evojax_pop.core.evaluation.low_rank.factored import Factored
from evojax_pop.core.evaluation.low_rank.interpreter import Forming, Interpreter
from evojax_pop.core.perturbations import MANY_NUMBERS, Perturbations, leaf_names, tree_of
from evojax_pop.core.space import Space

_MOST_ACTIVATIONS = 2**24  # numbers that one leaf adds to the members of a turn
_NAMED_LEAVES = 5
_warned: "weakref.WeakKeyDictionary[Any, set[str]]" = weakref.WeakKeyDictionary()


def for_one_member(
    call: Callable[..., Any], fun: Any, space: Space, population: Perturbations, *inputs: Array
) -> tuple[Callable[..., Any], int]:
    """`call(point, *keys)` as a function of one of the `inputs`; and the members in a turn.

    Those are the rows, their numbers in the table and their keys. `fun` is the user's own function.
    """
    interpreter = Interpreter()

    def outputs(row: Array, numbers: Array, *keys: Array) -> Any:
        whole = lambda leaves, keys: call(space.decode_tree(tree_of(space, leaves)), *keys)
        jaxpr, shapes = jax.make_jaxpr(whole, return_shape=True)(population.mean, keys)
        pairs = enumerate(zip(population.mean, population.noise(row, numbers), strict=True))
        leaves = [Factored(mean, (term,), frozenset([at])) for at, (mean, term) in pairs]
        if population.rank is None:
            leaves = [interpreter.formed(leaf, "full rank") for leaf in leaves]  # type: ignore[misc]
        found = interpreter.run(jaxpr, [*leaves, *(Plain(key, True) for key in keys)])
        arrays = (interpreter.formed(value, "return").array for value in found)
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    # Traced once, to learn what it forms and to run. A `jit` would compile in each eager step.
    traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(*(each[0] for each in inputs))
    run = lambda *own: jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*own))
    if population.rank is not None:
        _warn_of_matrices(fun, leaf_names(space), interpreter.formings)
    return run, _rows_in_a_turn(population, interpreter.formings)


def _rows_in_a_turn(population: Perturbations, formings: Sequence[Forming]) -> int:
    """An activation counts only as far as its leaf is large; the rest is the objective's own."""
    size = lambda own: min(own.size, max(population.mean[at].size for at in own.leaves))
    largest = max((size(own) for own in formings if own.operation is None), default=1)
    matrices = {own.leaves: own.size for own in formings if own.operation is not None}
    rows = min(
        population.rows_that_fit(sum(matrices.values())), _MOST_ACTIVATIONS // max(largest, 1)
    )
    if rows >= len(population):
        return rows
    return 2 ** int(math.log2(max(rows, 1)))  # which divides most populations


def warn_if_all_are_formed(fun: Any, population: Perturbations, chunk_size: int | None) -> None:
    """For a function that takes whole points, if they are large."""
    if chunk_size is None and math.prod(population.shape) > MANY_NUMBERS:
        _warn_once(
            fun,
            f"LowRankES forms all {len(population)} members, of {population.size:,} numbers each, "
            "for a batched or on_host function. Give it a JAX function of one point to spare that.",
        )


def _warn_of_matrices(fun: Any, names: Sequence[str], formings: Sequence[Forming]) -> None:
    causes = {
        names[at]: own.operation for own in formings[::-1] if own.operation for at in own.leaves
    }
    if not causes:
        return
    listed = [f"{name} ({operation})" for name, operation in sorted(causes.items())]
    more = f" and {len(listed) - _NAMED_LEAVES} more" if len(listed) > _NAMED_LEAVES else ""
    _warn_once(
        fun,
        "LowRankES cannot carry low-rank noise through what the objective does with "
        f"{', '.join(listed[:_NAMED_LEAVES])}{more}. It forms each such matrix for a few members "
        "at a time, which is right but slower. To avoid that, apply the operation to the layer's "
        "output instead, or freeze the leaf with a scale of 0.",
    )


def _warn_once(fun: Any, text: str) -> None:
    with contextlib.suppress(TypeError):  # not every function can be a weak key
        if text in (said := _warned.setdefault(fun, set())):
            return
        said.add(text)
    warnings.warn(text, UserWarning, stacklevel=2)
