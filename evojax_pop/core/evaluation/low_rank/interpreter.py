"""Evaluates a jaxpr for one member, and forms a matrix only where no rule carries its factors."""

import contextlib
import dataclasses
import itertools
import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from evojax_pop.core.evaluation.low_rank import arithmetic, control_flow, convolutions, layouts
from evojax_pop.core.evaluation.low_rank.control_flow import Layer, Plain, Value, varies
from evojax_pop.core.evaluation.low_rank.factored import Factored, applied
from evojax_pop.core.evaluation.low_rank.repeats import Repeats
from evojax_pop.core.perturbations import MANY_NUMBERS, Perturbations, is_matrix
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Stacks

_RULES = layouts.RULES | arithmetic.RULES | convolutions.RULES
# The parameter that holds the jaxpr. No derivative is taken, so custom ones do not matter.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}
_PRODUCTS = "dot_general", "conv_general_dilated"
_LOOK_UPS = "gather", "dynamic_slice"
_MOST_TERMS = 16


class Forming(NamedTuple):
    """An array that each member needs whole. `operation` is None where no rule could spare that."""

    leaves: frozenset[int]
    size: int
    operation: str | None


class Interpreter:
    """Runs jaxprs on values that may have factors, and notes its `formings`."""

    def __init__(self) -> None:
        self.formings: list[Forming] = []

    def formed(self, value: Value, operation: str | None) -> Plain:
        """The value as an array, which this operation needs."""
        if isinstance(value, Plain):
            return value
        is_a_loss = is_matrix(value.shape) and not value.is_activation
        self.formings.append(
            Forming(value.leaves, value.base.size, operation if is_a_loss else None)
        )
        return Plain(value.formed(), True)

    def run(self, jaxpr: Any, inputs: Sequence[Value | Layer]) -> list[Value]:
        """The outputs of an open or a closed jaxpr."""
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        known: dict[Any, Value | Layer] = {
            name: Plain(array, False)
            for name, array in zip(jaxpr.constvars, constants, strict=True)
        }
        for name, value in zip(jaxpr.invars, inputs, strict=True):
            known[name] = value if isinstance(value, Layer) else self._settled(value)
        read = lambda atom: Plain(atom.val, False) if isinstance(atom, Literal) else known[atom]

        def evaluate(equations: Iterable[JaxprEqn]) -> None:
            for equation in equations:
                outputs = self._outputs(equation, list(map(read, equation.invars)))
                known.update(zip(equation.outvars, map(self._settled, outputs), strict=True))

        equations, done = _after_casts_of_layers(_needed(jaxpr), known), 0
        if any(isinstance(value, Layer) for value in inputs):
            repeats = Repeats(equations, jaxpr.outvars, known)
            while done < len(equations):
                blocks = repeats.blocks_from(done)
                done += sum(map(len, blocks))
                evaluate(blocks[0])
                if len(blocks) > 1 and not repeats.looped(self, blocks, done):
                    evaluate(itertools.chain(*blocks[1:]))
        evaluate(equations[done:])
        return [self._settled(read(atom)) for atom in jaxpr.outvars]

    def _settled(self, value: Value | Layer) -> Value:
        value = value.taken() if isinstance(value, Layer) else value
        is_done = isinstance(value, Plain) or (is_matrix(value.shape) and value.terms)
        return value if is_done else self.formed(value, None)

    def _outputs(self, equation: JaxprEqn, given: Sequence[Value | Layer]) -> list[Value]:
        name = equation.primitive.name
        if _CALLS.get(name) in equation.params and not all(isinstance(v, Plain) for v in given):
            return self.run(equation.params[_CALLS[name]], given)
        values = list(map(self._settled, given))
        if not any(isinstance(value, Factored) for value in values):
            arrays, flag = [value.array for value in values], any(map(varies, values))  # type: ignore[union-attr]
            return [Plain(output, flag) for output in applied(equation, arrays)]
        if name in control_flow.RULES and "branches_platforms" not in equation.params:
            return control_flow.RULES[name](self, equation, values)
        if name in _RULES and (outputs := self._by_rule(equation, values)) is not None:
            return outputs
        # The cheapest goes first, since a rule may then apply to the others.
        factored = (value for value in values if isinstance(value, Factored))
        first = min(factored, key=lambda value: (not value.is_activation, value.base.size))
        is_no_loss = name not in _PRODUCTS and _meets_an_activation(first, values)
        formed = self.formed(first, None if is_no_loss else name)
        return self._outputs(equation, [formed if value is first else value for value in values])

    def _by_rule(self, equation: JaxprEqn, values: list[Value]) -> list[Value] | None:
        name = equation.primitive.name
        meets_own_values = any(isinstance(value, Plain) and value.varies for value in values)
        if meets_own_values and name not in (*_PRODUCTS, *_LOOK_UPS, "mul"):
            return None
        if name != "reduce_sum" and not all(getattr(value, "is_shared", True) for value in values):
            return None
        operands = (value.array if isinstance(value, Plain) else value for value in values)
        if (found := _RULES[name](equation, *operands)) is None:
            return None
        outputs = [found] if isinstance(found, Factored) else list(found)
        if any(
            isinstance(output, Factored) and len(output.terms) > _MOST_TERMS for output in outputs
        ):
            return None
        if name in _PRODUCTS and outputs[0].is_activation:
            return [Plain(outputs[0].formed(arithmetic.precision_of(equation)), True)]
        if meets_own_values and name == "mul":  # perhaps a product that is written out
            is_no_loss = outputs[0].is_activation or _meets_an_activation(outputs[0], values)
            return [dataclasses.replace(outputs[0], is_activation=is_no_loss, is_shared=False)]
        if meets_own_values or not getattr(values[0], "is_shared", True):
            return [self.formed(outputs[0], None)]
        return [
            output if isinstance(output, Factored) else Plain(output, False) for output in outputs
        ]


def _meets_an_activation(weight: Factored, values: Sequence[Value]) -> bool:
    """Whether it meets an activation that is no smaller, as a table of positions does."""
    varying = (value.array for value in values if isinstance(value, Plain) and value.varies)
    return any(array.size >= weight.base.size for array in varying)


def _after_casts_of_layers(equations: list[JaxprEqn], known: dict[Any, Any]) -> list[JaxprEqn]:
    """The other equations. Whole stacks are cast here, so that their layers stay in them."""
    others, stacks = [], dict[Any, Any]()
    for equation in equations:
        is_a_cast = equation.primitive.name == "convert_element_type"
        is_a_cast = is_a_cast and not isinstance(equation.invars[0], Literal)
        if is_a_cast and isinstance(layer := known.get(equation.invars[0]), Layer):
            key = id(layer.stack), equation.outvars[0].aval
            if key not in stacks and isinstance(layer.stack, Factored):
                stacks[key] = _RULES[equation.primitive.name](equation, layer.stack)
            if cast := stacks.get(key):
                known[equation.outvars[0]] = layer._replace(stack=cast[0])
                continue
        others.append(equation)
    return others


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that lead to an output or an effect; the others must not cause a warning."""
    variables = lambda atoms: {atom for atom in atoms if not isinstance(atom, Literal)}
    live, kept = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(equation.outvars):
            live |= variables(equation.invars)
            kept.append(equation)
    return kept[::-1]


_MOST_ACTIVATIONS = 2**24  # numbers that one leaf adds to the members of a turn
_NAMED_LEAVES = 5
_warned: "weakref.WeakKeyDictionary[Any, set[str]]" = weakref.WeakKeyDictionary()


def for_one_member(
    call: Callable[..., Any], fun: Any, space: Space, population: Perturbations, *inputs: Array
) -> tuple[Callable[..., Any], int]:
    """`call(point, *keys)` as a function of one of the `inputs`; and the members in a turn.

    Those are the rows, their numbers in the table and their keys. `fun` is the user's own function.
    """
    interpreter, stacks = Interpreter(), Stacks(space, population.groups)

    def outputs(row: Array, numbers: Array, *keys: Array) -> Any:
        whole = lambda tree, keys: call(space.decode_tree(tree), *keys)
        firsts = [part[0] for part in population.mean[: len(population.groups)]]
        like = stacks.leaves(firsts + population.mean[len(firsts) :], lambda first, _: first)
        jaxpr, shapes = jax.make_jaxpr(whole, return_shape=True)(
            stacks.structure.unflatten(like), keys
        )
        pairs = enumerate(zip(population.mean, population.noise(row, numbers), strict=True))
        parts = [Factored(mean, (term,), frozenset([at])) for at, (mean, term) in pairs]
        if population.rank is None:
            parts = [interpreter.formed(part, "full rank") for part in parts]  # type: ignore[misc]
        leaves = stacks.leaves(parts, Layer)
        found = interpreter.run(jaxpr, [*leaves, *(Plain(key, True) for key in keys)])
        arrays = (interpreter.formed(value, "return").array for value in found)
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    # Traced once, to learn what it forms and to run. A `jit` would compile in each eager step.
    traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(*(each[0] for each in inputs))
    run = lambda *leaves: jax.tree.unflatten(
        jax.tree.structure(shapes), jaxpr_as_fun(traced)(*leaves)
    )
    if population.rank is not None:
        _warn_of_matrices(fun, stacks.names, interpreter.formings)
    return run, _rows_in_a_turn(population, interpreter.formings)


def _rows_in_a_turn(population: Perturbations, formings: Sequence[Forming]) -> int:
    """An activation counts only as far as its leaf is large; the rest is the objective's own."""
    parts = itertools.zip_longest(population.mean, population.groups, fillvalue=[0])
    sizes = [np.size(part) // len(group) for part, group in parts]
    size = lambda forming: min(forming.size, max(sizes[at] for at in forming.leaves))
    largest = max((size(forming) for forming in formings if forming.operation is None), default=1)
    matrices = {
        forming.leaves: forming.size for forming in formings if forming.operation is not None
    }
    rows = min(
        population.rows_that_fit(sum(matrices.values())), _MOST_ACTIVATIONS // max(largest, 1)
    )
    if rows >= len(population):
        return rows
    return 2 ** int(math.log2(max(rows, 1)))  # which divides most populations


def warn_if_all_are_formed(fun: Any, population: Any, chunk_size: int | None) -> None:
    """For a function that takes whole points, if they are large."""
    if chunk_size is None and math.prod(population.shape) > MANY_NUMBERS:
        _warn_once(
            fun,
            f"LowRankES forms all {len(population)} members, of {population.size:,} numbers each, "
            "for a batched or on_host function. Give it a JAX function of one point to spare that.",
        )


def _warn_of_matrices(fun: Any, names: Sequence[str], formings: Sequence[Forming]) -> None:
    causes = {
        names[at]: forming.operation
        for forming in formings[::-1]
        if forming.operation
        for at in forming.leaves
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
