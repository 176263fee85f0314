"""Carrying factors into loops and branches."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var

from evojax_pop.core.evaluation.low_rank.factored import Factored
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import any_lane


class Plain(NamedTuple):
    """An array without factors, and whether it may differ between the members."""

    array: Any
    varies: bool


Value = Factored | Plain


class Layer(NamedTuple):
    """A value that is still one row of a stack, so that a loop can take the rows in turn."""

    stack: Value
    index: Any

    def taken(self) -> Value:
        """The row itself."""
        row = lambda array, axis: lax.dynamic_index_in_dim(
            array,
            self.index if array.shape[axis] > 1 else 0,
            axis,
            False,
            allow_negative_indices=False,
        )
        if isinstance(self.stack, Plain):
            return Plain(row(self.stack.array, 0), self.stack.varies)
        return self.stack.mapped(row(self.stack.base, 0), lambda factor: row(factor, 1))


class Interpreter(Protocol):
    """What a loop or a branch needs to run its body."""

    def run(self, jaxpr: Any, inputs: Sequence[Value | Layer]) -> list[Value]:
        """The outputs of a jaxpr."""

    def formed(self, value: Value, operation: str) -> Plain:
        """The value as an array, which this operation needs."""


def varies(value: Value | Layer) -> bool:
    """Whether the members may differ in it."""
    value = value.stack if isinstance(value, Layer) else value
    return isinstance(value, Factored) or value.varies


def carried(
    body: Any, before: Sequence[Value], carry: Sequence[Value], after: Sequence[Value]
) -> list[bool]:
    """Which parts of a loop's carry come to vary. A counter that picks a layer must not."""
    jaxpr, flags = getattr(body, "jaxpr", body), list(map(varies, carry))
    while True:
        inputs = zip(jaxpr.invars, [*map(varies, before), *flags, *map(varies, after)], strict=True)
        reached = {variable for variable, flag in inputs if flag}
        is_reached = lambda atom, known=reached: isinstance(atom, Var) and atom in known
        for equation in jaxpr.eqns:
            if any(map(is_reached, equation.invars)):
                reached.update(equation.outvars)
        found = [flag or is_reached(atom) for flag, atom in zip(flags, jaxpr.outvars, strict=False)]
        if found == flags:
            return flags
        flags = found


def _layers(value: Value) -> tuple[Any, Callable[[Any], Value]]:
    """The arrays that a scan goes through, and the value for one entry of them."""
    if isinstance(value, Plain):
        return value.array, lambda entry: Plain(entry, value.varies)
    moving = lambda factor: factor.swapaxes(0, 1) if factor.shape[1] > 1 else None

    def one(entry: Any) -> Factored:
        pick = lambda whole, part: whole[:, 0] if part is None else part
        terms = (tuple(map(pick, *pair)) for pair in zip(value.terms, entry[1], strict=True))
        return dataclasses.replace(value, base=entry[0], terms=tuple(terms))

    return (value.base, [list(map(moving, term)) for term in value.terms]), one


def _scan(interpreter: Interpreter, equation: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    params, body = equation.params, equation.params["jaxpr"]
    # The parameters that count these differ between the versions of JAX, but the shapes do not.
    unstacked = lambda outer, inner: sum(
        len(atom.aval.shape) == len(aval.shape) for atom, aval in zip(outer, inner, strict=True)
    )
    last = unstacked(equation.invars, body.in_avals)
    kept = unstacked(equation.outvars, body.out_avals)
    fixed, first, stacked = values[: last - kept], values[last - kept : last], values[last:]
    flags, layers = carried(body, fixed, first, stacked), list(map(_layers, stacked))
    arrays = lambda values: [interpreter.formed(value, "scan").array for value in values]

    def step(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        layer = (one(entry) for (_, one), entry in zip(layers, entries, strict=True))
        outputs = arrays(interpreter.run(body, [*fixed, *map(Plain, carry, flags), *layer]))
        return outputs[:kept], outputs[kept:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = loops.scan(step, arrays(first), [pair[0] for pair in layers], **options)
    return [*map(Plain, carry, flags), *(Plain(row, True) for row in rows)]


def _while(interpreter: Interpreter, equation: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    params = equation.params
    start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    flags = carried(params["body_jaxpr"], values[start:end], values[end:], [])
    arrays = lambda values: [interpreter.formed(value, "while").array for value in values]
    run = lambda name, fixed, carry: arrays(
        interpreter.run(params[name], [*fixed, *map(Plain, carry, flags)])
    )
    carry = loops.while_loop(
        lambda carry: run("cond_jaxpr", values[:start], carry)[0],
        lambda carry: run("body_jaxpr", values[start:end], carry),
        arrays(values[end:]),
    )
    return [Plain(each, True) for each in carry]


def _cond(interpreter: Interpreter, equation: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    """Where members disagree, `vmap` would give each a copy of all that the branches read."""
    index, operands = interpreter.formed(values[0], "cond"), values[1:]

    def run(branch: Any) -> Callable[[], list[Any]]:
        outputs = lambda: interpreter.run(branch, operands)
        return lambda: [interpreter.formed(value, "cond").array for value in outputs()]

    branches = list(map(run, equation.params["branches"]))
    if not index.varies:
        return [Plain(each, True) for each in lax.switch(index.array, branches)]
    blank = [jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.outvars]  # type: ignore[attr-defined]
    cases = [
        loops.cond(any_lane(index.array == at), branch, lambda: blank)
        for at, branch in enumerate(branches)
    ]
    chosen = jax.tree.map(lambda *leaves: lax.select_n(index.array, *leaves), *cases)
    return [Plain(each, True) for each in chosen]


RULES = {"cond": _cond, "scan": _scan, "while": _while}
