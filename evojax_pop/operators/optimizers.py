"""The one place where Optax optimizers are called.

A user's optimizer sees the structure of a point, so that masks and labels can go by name. Those
parts of its state that have this structure are kept as flat vectors, like the genomes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.support import checks
from evojax_pop.support.precision import is_key
from evojax_pop.support.structs import Number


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
    if not isinstance(optimizer, optax.MultiSteps):  # which hands them on, but is no transformation
        optimizer = optax.with_extra_args_support(optimizer)
    move, updated = optimizer.update(gradient, state, point, **extras)
    return jax.tree.map(_like, (move, updated), (point, state))


class _Layout:
    """Between an optimizer's state for the tree of a point, and that state as it is kept."""

    def __init__(self, space: Space, tree: Any, state: Any) -> None:
        self.space, self.tree, self.state = space, tree, state

    @classmethod
    def of(cls, optimizer: Any, space: Space | None, point: Array) -> "_Layout | None":
        """None if a point is one array."""
        tree = None if space is None else jax.eval_shape(space.as_tree, point)
        if space is None or isinstance(tree, jax.ShapeDtypeStruct):
            return None
        return cls(
            space, tree, jax.eval_shape(lambda weights: _first_state(optimizer, weights), tree)
        )

    def _is_like_a_point(self, node: object) -> bool:
        structure: Any = jax.tree.structure(node)
        if structure != jax.tree.structure(self.tree):
            return False
        pairs = list(zip(jax.tree.leaves(node), jax.tree.leaves(self.tree), strict=True))
        first, leaf = pairs[0]
        leading = first.shape[: max(first.ndim - leaf.ndim, 0)]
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


Scheduled = Number | Callable[[Array], Any]


def check_stepping(algorithm: Any) -> None:
    """Check the fields `learning_rate` and `optimizer`."""
    if not callable(algorithm.learning_rate):
        checks.positive(algorithm, "learning_rate", algorithm.learning_rate)
    if algorithm.optimizer is not None:
        check(algorithm, algorithm.optimizer)


def _optimizer(algorithm: Any, space: Space) -> tuple[optax.GradientTransformation, Space | None]:
    """Our own treats all numbers alike, so only a user's needs the structure of a point."""
    return algorithm._optimizer, None if algorithm.optimizer is None else space


def first_optimizer_state(algorithm: Any, space: Space, mean: Array) -> Any:
    """The optimizer's state. It works in units of the space's scale."""
    return first_state(*_optimizer(algorithm, space), mean / space.geometry.divisor)


def descend(
    algorithm: Any,
    space: Space,
    memory: Any,
    gradient: Array,
    fitness: Fitness,
) -> tuple[Array, Any]:
    """The mean and the optimizer's state after one step, at the batch's mean value."""
    counts = jnp.isfinite(fitness.value)
    if memory.overshoots is not None:  # samples from beyond the bounds carry a penalty
        is_plain = counts & (memory.overshoots == 0)
        counts = jnp.where(is_plain.any(), is_plain, counts)
    point, value = memory.mean / space.geometry.divisor, fitness.value.mean(where=counts)
    move, state = update(
        *_optimizer(algorithm, space), gradient, memory.optimizer_state, point, value
    )
    return memory.mean + space.geometry.scale * jnp.where(jnp.isfinite(move), move, 0), state
