"""A JAX function with static choices, called from Python so that each compiles when it is met."""

import dataclasses
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.combinations import group_size
from evojax_pop.core.evaluation.host.workers import Workers
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.traced_calls import of_one_combination
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws
from evojax_pop.support.precision import is_key
from evojax_pop.support.programs import Program
from evojax_pop.support.trees import freeze


def _of_a_group(holder: tuple[Objective, Space], xs: Any, words: Any, combination: int) -> Any:
    keys = (jax.vmap(draws.as_key)(own) for own in words)
    return of_one_combination(*holder, (xs, *keys), combination)


_program = Program(_of_a_group, "combination")


class _Compiler(Workers):
    calls_jax = True


@dataclasses.dataclass(frozen=True, eq=False)
class _ByCombination:
    function: Objective
    space: Space

    def __call__(self, xs: Any, *others: Any) -> Any:
        """A list of the points' values, and with aux a list of that."""
        first = int(self.function.noise is not None)
        holder = self.function.with_args(others[first:]), freeze(self.space)
        numbers, inputs = self.space.combination(xs), (freeze(xs), others[:first])
        size = group_size(len(numbers), self.space)
        size = min(size, self.function.chunk_size or size)
        pending = []
        for number in np.unique(numbers).tolist():
            own = np.flatnonzero(numbers == number)
            for rows in np.split(own, range(size, len(own), size)):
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
