"""Mistakes that tracing would hide: arguments that change, and variables that are never read."""

import inspect
import io
import random
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.core.evaluation.objective import Objective, noise_keys
from evojax_pop.core.space import Space
from evojax_pop.kernels.random import as_key
from evojax_pop.support import jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import Constant, freeze, is_constant, map_leading, thaw

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _is_iterator(value: object) -> bool:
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


_CALLS = "jit", "remat2", "checkpoint", "closed_call"  # whose inputs are those of their jaxpr


def _needed_inputs(jaxpr: Any, is_wanted: list[bool]) -> list[bool]:
    """Which inputs may reach an effect, or an output that is wanted."""

    def variables(atoms: Any, flags: list[bool]) -> set[Var]:
        return {a for a, flag in zip(atoms, flags, strict=True) if flag and isinstance(a, Var)}

    live = variables(jaxpr.outvars, is_wanted)
    for equation in reversed(jaxpr.eqns):
        outputs = [each in live for each in equation.outvars]
        inputs = [any(outputs) or bool(equation.effects)] * len(equation.invars)
        if equation.primitive.name in _CALLS and "jaxpr" in equation.params:
            body = equation.params["jaxpr"]
            inputs = _needed_inputs(getattr(body, "jaxpr", body), outputs)
        live |= variables(equation.invars, inputs)
    return [each in live for each in jaxpr.invars]


def _names_read(function: Objective, space: Space, count: int) -> set[str]:
    genomes, keys = space.sample(0, count), noise_keys(function, as_key(0), count)
    x = freeze(map_leading(space.decode, 1, genomes))
    if not function.is_batched:
        x, keys = jax.tree.map(lambda leaf: leaf[0], (x, keys))

    def call(x: Any) -> Any:
        with jax_settings.users_promotion():
            return freeze(function.fun(thaw(x), *keys, *thaw(function.args)))

    jaxpr = jax.make_jaxpr(call)(x).jaxpr
    flags = jax.tree.unflatten(
        jax.tree.structure(x), _needed_inputs(jaxpr, [True] * len(jaxpr.outvars))
    )
    is_read = lambda part: any(leaf is True for leaf in jax.tree.leaves(part))
    return {name for name, (_, part) in space.named_parts(flags).items() if is_read(part)}


def _complaint(functions: Functions, space: Space, count: int) -> Constant:
    try:
        readers = (each for each in functions.values() if not each.reads_aux)
        read = set().union(*(_names_read(each, space, count) for each in readers))
    except Exception:  # the evaluation itself will fail alike, and say what is wrong
        return Constant("")
    parts = space.named_parts(space.decode(space.sample(0, 1)[0]))
    unread = {name: part for name, (part, _) in parts.items() if part.size and name not in read}
    if not unread:
        return Constant("")
    text = (
        f"No function reads {', '.join(map(repr, unread))} of the space, so the search cannot "
        "choose a value. Use each variable, or make it a constant."
    )
    if any(hasattr(part, "options") for part in unread.values()):
        text += (
            " A JAX function gets an option that is no number as its index, which never equals the "
            "option. Pass static=True to the Choice, or the index to jnp.where or jax.lax.switch."
        )
    return Constant(text)


# As a program, it traces the functions only once for all calls.
_complaint_program = Program(_complaint, "count")


def warn_of_unread(functions: Functions, space: Space, count: int, *, once: bool = False) -> None:
    """Warn of named variables that have no effect. A check that is made `once` is not compiled."""
    are_traced = all(function.host is None for function in functions.values())
    if space.has_names and are_traced and not space.is_static:
        check = _complaint if once else _complaint_program
        if text := check(functions, freeze(space), count=count).value:
            warnings.warn(text, UserWarning, stacklevel=2)
