"""What may stand for a space: a pytree with spaces in it, or bounds in SciPy's forms."""

import numbers
from typing import Any

import jax
import numpy as np

from evojax_pop.core.space import Space, as_space
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.product import Product
from evojax_pop.support.trees import is_numeric


def _is_space(node: Any) -> bool:
    return isinstance(node, Space)


def _is_pair(node: Any) -> bool:
    return len(node) == 2 if isinstance(node, list | tuple) else np.shape(node) == (2,)


@as_space.register(object)
def _from_shorthand(description: Any) -> Space:
    leaves = jax.tree.leaves(description, is_leaf=_is_space)
    if any(map(_is_space, leaves)):
        return Product(description)
    if hasattr(description, "lb") and hasattr(description, "ub"):  # scipy.optimize.Bounds
        return Box(description.lb, description.ub)
    if getattr(description, "shape", ())[1:] == (2,):
        return Box(description[:, 0], description[:, 1])
    is_sequence = isinstance(description, list | tuple) and len(description) > 0
    are_numbers = all(is_numeric(leaf) or isinstance(leaf, numbers.Real) for leaf in leaves)
    if is_sequence and are_numbers and all(map(_is_pair, description)):
        return Box([low for low, _ in description], [high for _, high in description])
    raise TypeError(
        "space must be a space such as ep.Box(lower, upper, shape), a pytree of spaces or a list "
        f"of (low, high) pairs, got {description!r}. To search around a point, use ep.Unbounded."
    )
