"""Finds where a jaxpr repeats one block for layer after layer, and runs those as a loop."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from evojax_pop.core.evaluation.low_rank import control_flow
from evojax_pop.core.evaluation.low_rank.control_flow import Interpreter, Layer, Plain
from evojax_pop.core.evaluation.low_rank.factored import NO_NAMES
from evojax_pop.core.stacks import MOST_IN_A_LAYER
from evojax_pop.kernels import loops

Block = Sequence[JaxprEqn]
_LEAST_BLOCKS, _MOST_LENGTHS = 5, 16


def _text_of(value: Any) -> Hashable:
    """What is equal for parameters that mean the same."""
    if hasattr(value, "eqns"):
        made = (own for equation in value.eqns for own in equation.outvars)
        variables = *getattr(value, "jaxpr", value).constvars, *value.invars, *made
        numbers = {own: at for at, own in enumerate(variables)}
        of = lambda atoms: tuple(numbers[a] if isinstance(a, Var) else _text_of(a) for a in atoms)
        equations = tuple((_signature(each), of(each.invars)) for each in value.eqns)
        return equations, of(value.outvars), *map(id, getattr(value, "consts", ()))
    if isinstance(value, Literal):
        return np.asarray(value.val).tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_text_of, value))
    return value if isinstance(value, Hashable) else id(value)


def _signature(equation: JaxprEqn) -> Hashable:
    """All of an equation but its variables. Custom derivatives are new each time, and unused."""
    is_custom = equation.primitive.name.startswith("custom_") and "call_jaxpr" in equation.params
    params = [equation.params["call_jaxpr"]] if is_custom else sorted(equation.params.items())
    literals = [atom if isinstance(atom, Literal) else None for atom in equation.invars]
    avals = (atom.aval for atom in (*equation.invars, *equation.outvars))
    return equation.primitive, _text_of(params), _text_of(literals), *avals


def _variables(block: Block) -> Iterator[Var]:
    return (atom for equation in block for atom in equation.invars if isinstance(atom, Var))


class Repeats:
    """Those among some equations, whose inputs are `known` as the run gets to them."""

    def __init__(self, equations: Block, outputs: Sequence[Any], known: dict[Any, Any]) -> None:
        self.equations, self.known, kinds = equations, known, dict[Hashable, int]()
        self.kinds = np.array([kinds.setdefault(_signature(e), len(kinds)) for e in equations])
        self.sources = {
            variable: (at, place)
            for at, equation in enumerate(equations)
            for place, variable in enumerate(equation.outvars)
        }
        self.last_uses = {
            own: at for at, each in enumerate(equations) for own in _variables([each])
        }
        self.last_uses |= {atom: len(equations) for atom in outputs if isinstance(atom, Var)}

    def blocks_from(self, start: int) -> list[Block]:
        """The longest run of like blocks, if the first reads a layer; else one equation."""
        first = self.equations[start : start + 1]
        if not any(isinstance(self.known[own], Layer) for own in _variables(first)):
            return [first]
        lengths = np.flatnonzero(self.kinds[start:] == self.kinds[start])[1 : _MOST_LENGTHS + 1]
        runs = (self._run(start, length) for length in lengths.tolist())
        long = (run for run in runs if len(run) >= _LEAST_BLOCKS)
        return max(long, key=lambda run: len(run) * len(run[0]), default=[first])

    def _run(self, start: int, length: int) -> list[Block]:
        kinds, end, usual = self.kinds[start : start + length], start + length, None
        while np.array_equal(self.kinds[end : end + length], kinds):
            wiring = self._wiring(end, length)
            if None in wiring or wiring != (usual := usual or wiring):
                break
            end += length
        return [self.equations[at : at + length] for at in range(start, end, length)]

    def _wiring(self, start: int, length: int) -> list[Any]:
        """Where a block's operands come from: itself, the block before, or what is known."""
        numbers: dict[Var, int] = {}

        def source(variable: Var) -> Any:
            at, place = self.sources.get(variable, (-math.inf, 0))
            if (value := self.known.get(variable)) is None:
                return (at - start, place) if at >= start - length else None
            number = numbers.setdefault(variable, len(numbers))
            if isinstance(value, Layer):
                return id(value.stack), number, "layer"
            is_small = isinstance(value, Plain) and np.size(value.array) <= MOST_IN_A_LAYER
            return number if is_small else variable

        return list(map(source, _variables(self.equations[start : start + length])))

    def looped(self, interpreter: Interpreter, blocks: list[Block], end: int) -> bool:
        """Run the blocks after the first, unless that one has passed on an array with factors."""
        known, made = self.known, [[v for each in block for v in each.outvars] for block in blocks]
        read = {own[0]: own for own in zip(*map(_variables, blocks[1:]), strict=True)}
        outlives = lambda variable: self.last_uses.get(variable, 0) >= end
        columns = list(zip(*made, strict=True))  # each variable, in every block
        collected = [own for own in columns if any(map(outlives, own[1:-1]))]
        carried = [own for own in columns if own[0] in read or outlives(own[-1])]
        if not all(isinstance(known[own[0]], Plain) for own in carried + collected):
            return False
        inner = {*made[0], *made[1]}
        given = {
            name: _as_one([known[v] for v in own])
            for name, own in read.items()
            if name not in inner
        }
        inputs, outputs = (
            [*given, *(own[0] for own in carried)],
            [own[1] for own in carried + collected],
        )
        effects = frozenset().union(*(equation.effects for equation in blocks[1]))
        body = Jaxpr((), inputs, outputs, blocks[1], effects, NO_NAMES)
        first = [known[own[0]] for own in carried]
        flags = control_flow.carried(body, list(given.values()), first, [])

        def step(carry: list[Any], turn: Any) -> tuple[list[Any], list[Any]]:
            at = lambda own: own._replace(index=jnp.asarray(own.index)[turn])
            values = [at(own) if isinstance(own, Layer) else own for own in given.values()]
            found = interpreter.run(body, [*values, *map(Plain, carry, flags)])
            arrays = [interpreter.formed(value, "scan").array for value in found]
            return arrays[: len(carry)], arrays[len(carry) :]

        last, rows = loops.scan(step, [own.array for own in first], np.arange(len(blocks) - 1))
        for own, stack in zip(collected, map(Plain, rows, itertools.repeat(True)), strict=True):
            known.update((variable, Layer(stack, at)) for at, variable in enumerate(own[1:]))
        known.update(zip((own[-1] for own in carried), map(Plain, last, flags), strict=True))
        return True


def _as_one(values: list[Any]) -> Any:
    """An operand of each block: the value that they share, or a layer with an index for each."""
    if isinstance(first := values[0], Layer):
        return first._replace(index=jnp.asarray([value.index for value in values]))
    if all(value is first for value in values):
        return first
    stack = jnp.stack([value.array for value in values])
    return Layer(Plain(stack, any(value.varies for value in values)), np.arange(len(values)))
