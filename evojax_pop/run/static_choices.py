"""Runs with static choices that go through Python, where only what is met has to compile."""

import dataclasses
from typing import Any

import jax
import numpy as np

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints, functions_of
from evojax_pop.core.evaluation.combinations import group_size
from evojax_pop.core.evaluation.host.workers import Workers
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.evaluation.pitfalls import refuse_stateful
from evojax_pop.core.evaluation.traced_calls import of_one_combination
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.run.request import Request
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.tracing import is_transformed
from evojax_pop.support.trees import freeze


def _of_a_group(holder: tuple[Objective, Space], xs: Any, words: Any, combination: int) -> Any:
    keys = (jax.vmap(random.as_key)(row) for row in words)
    return of_one_combination(*holder, (xs, *keys), combination)


_program = Program(_of_a_group, "combination")


class _Compiler(Workers):
    calls_jax = True


@dataclasses.dataclass(frozen=True, eq=False)
class _ByCombination:
    function: Objective
    space: Space

    def __post_init__(self) -> None:
        vars(self)["__wrapped__"] = self.function.fun

    def __call__(self, xs: Any, *others: Any) -> Any:
        """A list of the points' values, and with aux a list of that."""
        first = int(self.function.noise is not None)
        holder = self.function.with_args(others[first:]), freeze(self.space)
        numbers, inputs = self.space.combination(xs), (freeze(xs), others[:first])
        size = group_size(len(numbers), self.space)
        size = min(size, self.function.chunk_size or size)
        pending = []
        for number in np.unique(numbers).tolist():
            members = np.flatnonzero(numbers == number)
            for rows in np.split(members, range(size, len(members), size)):
                padded = np.resize(rows, size)
                group = jax.tree.map(lambda leaf, padded=padded: leaf[padded], inputs)
                pending.append((rows, _program(holder, *group, combination=number)))
        found: list[Any] = [None] * len(numbers)
        for rows, outputs in pending:
            leaves, structure = jax.tree.flatten(outputs)
            if odd := [leaf.shape for leaf in leaves if leaf.shape[:1] != (size,)]:
                raise ValueError(
                    f"A batched function must return a row for each point, but {size} points gave "
                    f"the shape {odd[0]}."
                )
            leaves = [leaf if is_key(leaf) else np.asarray(leaf) for leaf in leaves]
            for place, row in enumerate(rows):
                found[row] = jax.tree.unflatten(structure, [leaf[place] for leaf in leaves])
        return tuple(map(list, zip(*found, strict=True))) if self.function.has_aux else found


def by_combination(function: Objective, space: Space) -> Objective:
    """A host function that stands for a JAX `function` in this `space`."""
    grouped = _ByCombination(function, space.for_python())
    return Objective(grouped, is_batched=True, noise=function.noise, host=_Compiler(1, False))


def compiling_when_met(request: Request) -> Request:
    """The request with host functions that stand for its JAX functions, if it can have them."""
    follows_gradients = (
        isinstance(request.algorithm, Algorithm) and request.algorithm.needs_gradient
    )
    needs_one_program = follows_gradients or request.mesh is not None or is_transformed()
    if request.space.combinations == 1 or needs_one_program:
        return request

    def grouped(function: Any, has_aux: bool = False) -> Objective:
        objective = as_objective(function)
        return (
            objective
            if objective.host
            else by_combination(objective.replace(has_aux=has_aux), request.space)
        )

    limits = request.constraints
    functions = functions_of(limits) if isinstance(limits, Constraints) else {}
    refuse_stateful(functions | {"values": request.objective})
    if limits and functions and limits.of == "x":
        kinds = {kind: grouped(getattr(limits, kind)) for kind in functions}
        limits = limits.replace(**kinds, args=vars(limits).get("_given_args", limits.args))
    return request.replace(fun=grouped(request.fun, bool(request.has_aux)), constraints=limits)
