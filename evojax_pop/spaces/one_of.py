"""Branches that have settings of their own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.spaces.choice import Choice
from evojax_pop.spaces.product import Product, dotted


class OneOf(Product):
    """One of several named branches, each with its own settings: a conditional space.

    A branch is a space, a pytree of spaces and constants, or `{}`; it may hold another `OneOf`.
    The objective gets the pair `(name, settings)` of the branch that is taken, and so does
    `result.x`. The name is a Python string, as the option of a static `Choice` is, so a JAX
    function may use a plain `if` on it.

    Example:
        >>> space = ep.OneOf(adam={"b1": ep.Box(0.8, 1)}, sgd={})
        >>> def loss(optimizer):
        ...     name, settings = optimizer
        ...     return jnp.abs(settings["b1"] - 0.9) if name == "adam" else 1.0
        >>> name, settings = ep.minimize(loss, space, max_evals=30).x
        >>> name, round(float(settings["b1"]), 1)
        ('adam', 0.9)
    """

    # `parts` is the choice of a name and a dict of all branches, and a decoded point is alike.

    def __init__(self, /, **branches: Any) -> None:
        if not branches:
            raise ValueError(
                'OneOf needs named branches: OneOf(adam={"b1": ep.Box(0, 1)}, sgd={}).'
            )
        self._set(parts=(Choice(list(branches), static=True), branches))
        self.__post_init__()

    def __repr__(self) -> str:
        return f"OneOf({', '.join(f'{name}={self.parts[1][name]!r}' for name in self.names)})"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the branches, in the order in which they were given."""
        return tuple(self.parts[0].with_pinned().options)

    def _branch(self, name: str) -> Product:
        return Product(self.parts[1][name])

    def encode(self, x: Any) -> Array:
        if _is_a_list_of_pairs(x):
            return jnp.stack([self.encode(pair) for pair in x])
        if not _is_a_pair(x):
            return super().encode(x)
        genes = [self.parts[0].encode(x[0])]
        for name in sorted(self.names):
            if (branch := self._branch(name)).size:
                genes.append(branch.encode(x[1]) if name == x[0] else branch.geometry.center)
        if any(part.ndim > 1 for part in genes):
            raise ValueError(
                "For several points of a OneOf, give a list of (name, settings) pairs."
            )
        return jnp.concatenate(genes, dtype=self.dtype)

    def check_points(self, x: Any, name: str) -> None:
        if _is_a_list_of_pairs(x):
            for index, pair in enumerate(x):
                self.check_points(pair, f"{name}[{index}]")
        elif _is_a_pair(x) and x[0] in self.names:
            self._branch(x[0]).check_points(x[1], f"{name}[1]")
        elif isinstance(x, tuple) and len(x) == 2 and hasattr(x[0], "dtype") and not _is_a_pair(x):
            super().check_points(x, name)  # as `ask` gave it
        else:
            raise ValueError(
                f"{name} must be a pair (name, settings) with one of the names {list(self.names)}, "
                f"got {x!r}."
            )

    def present(self, x: Any) -> Any:
        shape = np.shape(x[0])
        if not shape:
            name = self.names[int(x[0])]
            return name, self._branch(name).present(x[1][name])

        def in_rows(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            return np.asarray(leaf).reshape(-1, *leaf.shape[len(shape) :]) if is_array else leaf

        pairs = self.present_each(jax.tree.map(in_rows, x), int(np.prod(shape)))
        return np.fromiter(pairs, object, len(pairs)).reshape(shape)

    def present_each(self, xs: Any, count: int) -> list[Any]:
        taken = [self.names[index] for index in xs[0].tolist()]
        columns = {name: self._branch(name).present_each(xs[1][name], count) for name in set(taken)}
        return [(name, columns[name][row]) for row, name in enumerate(taken)]

    def named_parts(self, x: Any) -> dict[str, tuple[Space, Any]]:
        return self._named_under("", x, True)

    def _named_under(self, prefix: str, x: Any, is_taken: bool) -> dict[str, tuple[Space, Any]]:
        taken, settings = x if is_taken else (None, None)
        found = {prefix or "x": (self.parts[0], taken)}
        for name in self.names:
            found |= self._branch(name)._named_under(dotted(prefix, name), settings, name == taken)
        return found

    @property
    def combinations(self) -> int:
        return sum(self._branch(name).combinations for name in self.names)

    def combination(self, x: Any) -> Any:
        number, first = 0, 0
        for index, name in enumerate(self.names):
            branch = self._branch(name)
            is_taken = (x[0] == index).astype(np.int32)
            number += is_taken * (first + branch.combination(x[1][name]))
            first += branch.combinations
        return number

    def specialized(self, x: Any, combination: int) -> Any:
        for name in self.names:
            if combination < (branch := self._branch(name)).combinations:
                break
            combination -= branch.combinations
        return name, branch.specialized(x[1][name], combination)


def _is_a_pair(x: Any) -> bool:
    return isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[0], str)


def _is_a_list_of_pairs(x: Any) -> bool:
    is_a_list = isinstance(x, tuple | list) or (isinstance(x, np.ndarray) and x.ndim == 1)
    return is_a_list and len(x) > 0 and all(map(_is_a_pair, x))
