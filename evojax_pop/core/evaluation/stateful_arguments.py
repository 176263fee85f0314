"""Iterators and random generators, which a traced function would read once for a whole run."""

import inspect
import io
import random
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.support.trees import Constant, is_constant

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _is_iterator(value: Any) -> bool:
    return isinstance(value, Iterator) and not isinstance(value, io.IOBase)  # a log may be a file


def _within_reach(fun: Any, arguments: list[Any]) -> list[Any]:
    """If the function calls `next` itself: what it closes over, and its arguments' attributes."""
    fun = inspect.unwrap(fun)
    if not inspect.isfunction(fun) or not {"next", "__next__"} & set(fun.__code__.co_names):
        return []
    try:
        outside = inspect.getclosurevars(fun)
    except ValueError:  # a variable that is not assigned yet
        return []
    attributes = (each for holder in arguments for each in getattr(holder, "__dict__", {}).values())
    return [*outside.nonlocals.values(), *outside.globals.values(), *attributes]


def refuse_stateful(functions: Functions) -> None:
    """Refuse what changes when it is read, for JAX functions that are about to be compiled."""
    for name, function in functions.items():
        if function.host is not None:
            continue
        leaves = jax.tree.leaves(function.args, is_leaf=is_constant)
        arguments = [leaf.value for leaf in leaves if isinstance(leaf, Constant)]
        who = "The objective" if name == "values" else f"Constraints: {name}"
        for each in filter(_is_iterator, [*arguments, *_within_reach(function.fun, arguments)]):
            raise TypeError(
                f"{who} has an iterator ({type(each).__name__}) to read from. JAX traces a "
                "function once, so the whole run would see only the first item. For a new batch in "
                "each step, pass the batches as data=, or loop over step(state, f, batch) yourself."
            )
        for each in (each for each in arguments if isinstance(each, _GENERATORS)):
            raise TypeError(
                f"{who} has a random generator ({type(each).__name__}) in its args. JAX traces a "
                "function once, so the whole run would see the same draws. Mark the function with "
                "ep.stochastic and draw from its key, or with ep.on_host."
            )
