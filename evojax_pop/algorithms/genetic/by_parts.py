"""Operators for a mixed space, in which orders and bits get those that they would get alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.parts import BitLevels, Orders, genes_of_parts
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws
from evojax_pop.spaces.bits import Bits
from evojax_pop.spaces.discrete import Discrete


def _discrete_parts(space: Space) -> list[tuple[Discrete, np.ndarray]]:
    """Each order with its genes, and all bits as one string."""
    found = list(genes_of_parts(space)) if space.kind == "real" and not space.is_continuous else []
    orders = [(part.space, np.array(genes)) for part, genes in found if isinstance(part, Orders)]
    bits = [gene for part, genes in found if isinstance(part, BitLevels) for gene in genes]
    return orders + ([(Bits(len(bits)), np.array(bits))] if bits else [])


def by_parts(space: Space, operator_for: Callable[[Space], Any]) -> Any:
    """One crossover or mutation for `space`, made of the `operator_for` each kind of part."""
    if not (parts := _discrete_parts(space)):
        return operator_for(space)

    def operator(key: Array, *arguments: Any) -> Any:
        parents, as_tuple = arguments[:-1], lambda own: own if isinstance(own, tuple) else (own,)
        children = as_tuple(operator_for(space)(key, *parents, space))
        for index, (part, genes) in enumerate(parts):
            own = (part.from_unit(genomes[:, genes]) for genomes in parents)
            found = as_tuple(operator_for(part)(draws.fold(key, index), *own, part))
            children = tuple(
                jnp.asarray(child).at[:, genes].set(part.to_unit(new).astype(child.dtype))
                for child, new in zip(children, found, strict=True)
            )
        return children if len(parents) > 1 else children[0]

    return operator
