"""Which settings `train` reads. A change of any other would never reach the model."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from evojax_pop.core.space import Space
from evojax_pop.spaces.product import Product

Path = tuple[Any, ...]  # of a pytree's keys


def genes_at(space: Space, paths: Iterable[Path]) -> np.ndarray:
    """For each gene, whether its part of the space lies on one of the paths."""
    parts = space.parts if type(space) is Product else space
    pairs, paths = (
        jax.tree.leaves_with_path(parts, lambda node: isinstance(node, Space)),
        set(paths),
    )
    flags = [any(own[: len(path)] == path[: len(own)] for path in paths) for own, _ in pairs]
    return np.repeat(flags, [part.size for _, part in pairs])


def traced_reads(function: Callable[[Any], Any], settings: Any) -> tuple[Any, list[Path]]:
    """`function(settings)`, and the paths of the traced settings on which it depends."""
    pairs, structure = jax.tree.flatten_with_path(settings)
    places = [at for at, (_, leaf) in enumerate(pairs) if isinstance(leaf, jax.core.Tracer)]

    @jax.jit  # so that it is traced once
    def of_traced(traced: list[Any]) -> Any:
        given = dict(zip(places, traced, strict=True))
        leaves = [given.get(at, leaf) for at, (_, leaf) in enumerate(pairs)]
        return function(jax.tree.unflatten(structure, leaves))

    traced = [pairs[at][1] for at in places]
    jaxpr = jax.make_jaxpr(of_traced)(traced).jaxpr
    is_used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(places) :]
    return of_traced(traced), [
        pairs[at][0] for at, used in zip(places, is_used, strict=False) if used
    ]


@jax.tree_util.register_pytree_node_class
class Watched(dict[Any, Any]):
    """The settings of a Python function, which note the paths that are read."""

    reads: set[Path]
    path: Path

    @classmethod
    def of(cls, settings: Any, reads: set[Path], path: Path = ()) -> Any:
        """Anything but a plain dict counts as read."""
        if type(settings) is not dict:
            reads.add(path)
            return settings
        watched = cls(settings)
        watched.reads, watched.path = reads, path
        return watched

    def __getitem__(self, key: Any) -> Any:
        path = *self.path, jax.tree_util.DictKey(key)
        if not isinstance(value := super().__getitem__(key), Watched):
            self[key] = value = self.of(value, self.reads, path)
        return value

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def tree_flatten(self) -> Any:
        return (dict(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Any:
        return children[0]


def _reading_all(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def noted(self: Watched, *arguments: Any) -> Any:
        self.reads.add(self.path)
        return method(self, *arguments)

    return noted


# With an `__iter__` of its own, `**settings` and `dict(settings)` go through `__getitem__`.
for _name in "__iter__", "items", "values", "pop", "popitem", "setdefault":
    setattr(Watched, _name, _reading_all(getattr(dict, _name)))
