"""The hooks through which a GA calls its niching methods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.operators.base import Operator

Picker = Callable[[Array, int], Array]


class Niching(Operator):
    """Base of the niching methods. Each hook does nothing unless it is overridden."""

    distance: Callable[[Any, Any], Any] | None = dataclasses.field(default=None, kw_only=True)

    def distances(self, space: Space, a: Array, b: Array) -> Array:
        """The distances between arrays of genomes that broadcast."""
        a, b = jnp.broadcast_arrays(a, b)
        if (custom := self.distance) is None:
            return space.distance(a, b)
        between = lambda a, b: custom(space.decode(a), space.decode(b))
        return jnp.vectorize(between, signature="(n),(n)->()")(a, b)

    def judge(self, space: Space, genomes: Array, fitness: Fitness) -> Fitness:
        """The fitness that selection and survival go by."""
        return fitness

    def prepare(
        self, space: Space, genomes: Array, fitness: Fitness, selection: Any
    ) -> tuple[Fitness, Any]:
        """The fitness and the operator to select parents with."""
        return self.judge(space, genomes, fitness), selection

    def pair(self, key: Array, space: Space, genomes: Array, pairs: Array, pick: Picker) -> Array:
        """Revise `pairs`, of shape `(2, count)`; `pick(key, count)` selects more parents."""
        return pairs

    def refresh(
        self,
        key: Array,
        space: Space,
        children: Array,
        survivors: Array,
        generation: Array,
        mutate: Callable[[Array, Array], Array],
    ) -> Array:
        """Revise the children before they are evaluated."""
        return children
