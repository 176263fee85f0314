"""Genomes had genes for pinned variables up to 0.2.0, and for a model's settings up to 0.3.0."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_SEE_GENOMES = "crossover", "mutation", "distance"  # the fields whose functions do


def keeping_pinned(algorithm: T) -> T:
    """Mark this very object, so that its `init` gives the shapes of an earlier release."""
    vars(algorithm)["_keeps_pinned"] = True
    return algorithm


def expects_pinned(node: Any) -> bool:
    """Whether an algorithm may count on those genes: by the user's code, or a number for each."""
    if isinstance(node, list | tuple):
        return any(map(expects_pinned, node))
    if not dataclasses.is_dataclass(node):
        return isinstance(node, np.ndarray | jax.Array) and node.size > 1
    fields = {name: value for name, value in vars(node).items() if not name.startswith("_")}
    is_function = lambda value: callable(value) and not dataclasses.is_dataclass(value)
    return (
        not type(node).__module__.startswith("evojax_pop.")
        or "_keeps_pinned" in vars(node)
        or any(is_function(fields.get(name)) for name in _SEE_GENOMES)
        or any(map(expects_pinned, fields.values()))
    )


def stored_space(arrays: Mapping[str, Any], space: Any) -> Any:
    """`space`, with any genes that the file with these arrays has and a run leaves out today."""
    if (genome := arrays.get("state/best_genome")) is None or genome.shape[-1] == space.size:
        return space
    whole = space.with_pinned().with_settings()
    forms = [whole, space.with_settings()]
    if not any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(space)):
        forms.insert(1, whole.without_pinned())
    return next((own for own in forms if own.size == genome.shape[-1]), space)
