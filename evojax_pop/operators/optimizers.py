"""The one place where Optax optimizers are called.

A user's optimizer sees the structure of a point, so that masks and labels can go by name. Those
parts of its state that have this structure are kept as flat vectors, like the genomes.
"""

import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core.space import Space
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key


def check(owner: Any, optimizer: Any) -> None:
    """Require an Optax optimizer. Some, such as `MultiSteps`, are only like one."""
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        example = "optax.adam(0.01)"
        checks.instance(owner, "optimizer", optimizer, optax.GradientTransformation, example)


def _like(new: Any, old: Any) -> Array:
    return new if is_key(new) else jnp.asarray(new).astype(jnp.result_type(old))


def _first_state(optimizer: Any, point: Any) -> Any:
    """The optimizer's state, in arrays whose types will not change."""
    return jax.tree.map(lambda leaf: _like(leaf, leaf), optimizer.init(point))


def _update(optimizer: Any, gradient: Any, state: Any, point: Any, value: Array) -> tuple[Any, Any]:
    """A line search would evaluate points that nobody counts or keeps inside the space.

    So it is told that its first step is good.
    """
    dtype = jax.tree.leaves(point)[0].dtype
    huge = math.sqrt(jnp.finfo(dtype).max)
    value = jnp.clip(jnp.where(jnp.isnan(value), huge, value), -huge, huge).astype(dtype)
    always_lower = lambda x: 0 * jax.tree.leaves(x)[0].sum() - 1e6 * huge
    extras = {"value": value, "grad": gradient, "value_fn": always_lower}
    parameters = inspect.signature(optimizer.update).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        extras = {name: extra for name, extra in extras.items() if name in parameters}
    move, updated = optimizer.update(gradient, state, point, **extras)
    return jax.tree.map(_like, (move, updated), (point, state))


class _Layout:
    """Between an optimizer's state for the tree of a point, and that state as it is kept."""

    def __init__(self, space: Space, tree: Any, state: Any) -> None:
        self.space, self.tree, self.state = space, tree, state

    @classmethod
    def of(cls, optimizer: Any, space: Space | None, point: Array) -> "_Layout | None":
        """None if a point is one array, or if the optimizer can take nothing else."""
        tree = None if space is None else jax.eval_shape(space.as_tree, point)
        if space is None or hasattr(tree, "shape"):
            return None

        def tried(own: Any) -> Any:
            return _update(optimizer, own, _first_state(optimizer, own), own, jnp.zeros(()))[1]

        try:
            return cls(space, tree, jax.eval_shape(tried, tree))
        except Exception as error:  # code that was written for one vector may fail in any way
            try:
                jax.eval_shape(tried, point)
            except Exception:
                raise error from None
        return None

    def _is_like_a_point(self, node: Any) -> bool:
        structure: Any = jax.tree.structure(node)
        if structure != jax.tree.structure(self.tree):
            return False
        pairs = list(zip(jax.tree.leaves(node), jax.tree.leaves(self.tree), strict=True))
        first, own = pairs[0]
        leading = first.shape[: max(first.ndim - own.ndim, 0)]
        return all((a.shape, a.dtype) == (leading + b.shape, first.dtype) for a, b in pairs)

    def _changed(self, change: Any, state: Any) -> Any:
        one = lambda node, part: change(part) if self._is_like_a_point(node) else part
        return jax.tree.map(one, self.state, state, is_leaf=self._is_like_a_point)

    def kept(self, state: Any) -> Any:
        return self._changed(self.space.from_tree, state)

    def opened(self, state: Any) -> Any:
        return self._changed(self.space.as_tree, state)

    def fits(self, state: Any) -> bool:
        """Whether a state that is kept has this layout; one that was stored may be flat."""
        shapes = lambda tree: (jax.tree.structure(tree), [a.shape for a in jax.tree.leaves(tree)])
        return shapes(state) == shapes(jax.eval_shape(self.kept, self.state))


def first_state(optimizer: Any, space: Space | None, point: Array) -> Any:
    """The state of an optimizer, which sees the points of `space`, or flat ones for None."""
    if (layout := _Layout.of(optimizer, space, point)) is None:
        return _first_state(optimizer, point)
    return layout.kept(_first_state(optimizer, layout.space.as_tree(point)))


def update(
    optimizer: Any, space: Space | None, gradient: Array, state: Any, point: Array, value: Array
) -> tuple[Array, Any]:
    """The move from `point`, whose objective has `value`, and the next state."""
    if (layout := _Layout.of(optimizer, space, point)) is None or not layout.fits(state):
        return _update(optimizer, gradient, state, point, value)
    gradient, point = map(layout.space.as_tree, (gradient, point))
    move, state = _update(optimizer, gradient, layout.opened(state), point, value)
    return layout.space.from_tree(move), layout.kept(state)


def has_line_search(state: Any) -> bool:
    """Whether the optimizer with this state expects its steps to be tested."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    is_one = lambda node: isinstance(node, kinds)
    return any(map(is_one, jax.tree.leaves(state, is_leaf=is_one)))
