"""The user's `init` and `train`, and what one call of each looks like to JAX."""

import gc
import types
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.traced_calls import explaining_failures
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.support import jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import Constant, freeze, is_constant, thaw
from evojax_pop.tuning.models import reading

Leaves = list[Array]  # those of a model, or of several that are stacked


class Training(Struct):
    """`train` holds the `args` of both functions.

    Attributes:
        chunk: The most rounds in one go.
        may_change: Whether trials take over other models and settings on the way.
    """

    train: Objective
    space: Space
    key: Array
    init: Any = static()
    chunk: int = static()
    may_change: bool = static(False)
    combination: int = static(0)  # of the static choices

    def on_the_device(self) -> "Training":
        """With its data moved once, and not for each call. A mesh's programs place their own."""
        return jax.device_put(self) if self.train.devices is None else self

    def key_of(self, trial: Any, after: Any) -> Array:
        """The key for a trial's `init`, if it comes `after` -1 rounds, and else for `train`."""
        return random.fold(random.fold(self.key, trial), after)

    def settings(self, genome: Array) -> Any:
        """As a JAX function gets them."""
        return self.space.specialized(self.space.decode(genome), self.combination)

    def made(self, settings: Any, key: Array) -> Any:
        """What `init` returns, with all but its numbers frozen."""
        with explaining_failures(self.init), jax_settings.users_promotion():
            return freeze(self.init(settings, key, *thaw(self.train.args)))


class Layout(Struct):
    """A model without its arrays.

    Attributes:
        reads_settings: Its other parts hold traced settings, as an optimizer in a `TrainState`
            does. They are then made anew wherever the model is put together.
    """

    structure: Any = static()
    reads_settings: bool = static()


def _holds_tracers(root: Any) -> bool:
    pending, seen = [root], {}
    while pending:
        node = pending.pop()
        if isinstance(node, jax.core.Tracer):
            return True
        if id(node) in seen or isinstance(node, type | types.ModuleType | jax.Array):
            continue
        seen[id(node)] = node
        if isinstance(node, jax.tree_util.PyTreeDef):
            pending += [node.node_data(), *node.children()]
        elif isinstance(node, types.FunctionType):
            pending += [node.__closure__, node.__defaults__, node.__kwdefaults__]
        else:
            pending += gc.get_referents(node)
    return False


def _strong(leaf: object) -> Array:
    """Without a weak type, which `train` would change."""
    leaf = leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if leaf.weak_type else leaf


def _new_model(training: Training, genome: Array, trial: Array) -> tuple[Leaves, Layout]:
    model = training.made(training.settings(genome), training.key_of(trial, -1))
    leaves, structure = jax.tree.flatten(model)
    if _holds_tracers(structure):
        return list(map(_strong, leaves)), Layout(None, True)
    return list(map(_strong, leaves)), Layout(structure, False)


# As programs, these two trace the user's functions once, however many trials go side by side.
new_model = Program(_new_model)


def _layout(training: Training) -> Layout:
    genome = jax.eval_shape(lambda: training.space.sample(0, 1)[0])
    return jax.eval_shape(new_model, training, genome, jnp.int32(0))[1]


def _one_round(
    training: Training, leaves: Leaves, genome: Array, trial: Array, after: Array
) -> tuple[Leaves, Array, Any]:
    """The new leaves, the score, and if settings may change, which genes have been read."""
    layout, train = _layout(training), training.train

    def with_settings(settings: Any) -> tuple[Leaves, Array]:
        structure = layout.structure
        if layout.reads_settings:
            structure = jax.tree.structure(training.made(settings, training.key_of(trial, -1)))
        model = thaw(jax.tree.unflatten(structure, leaves))
        with explaining_failures(train.fun), jax_settings.users_promotion():
            output = train.fun(model, settings, training.key_of(trial, after), *thaw(train.args))
        trained, score = checked_pair(output)
        _check_alike(jax.tree.unflatten(structure, leaves), trained := freeze(trained))
        return list(map(_strong, jax.tree.leaves(trained))), _checked_score(score)

    if not training.may_change:
        return *with_settings(training.settings(genome)), None
    (new, score), paths = reading.traced_reads(with_settings, training.settings(genome))
    return new, score, reading.genes_at(training.space, paths)


one_round = Program(_one_round)


def checked_pair(output: Any) -> tuple[Any, Any]:
    """What `train` returned, as a model and its score."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"tune: train must return a pair (model, score), got a {type(output).__name__}. "
            "Return the model even if train has changed it in place."
        )
    return output[0], output[1]


def _checked_score(score: Any) -> Array:
    is_number = isinstance(score, int | float) or getattr(score, "size", 0) == 1
    if not is_number or jnp.iscomplexobj(score):
        given = f"shape {score.shape}" if hasattr(score, "shape") else f"a {type(score).__name__}"
        raise TypeError(f"tune: train must return (model, score) with one real score, got {given}.")
    return jnp.asarray(score).reshape(()).astype(float)


def _check_alike(before: Any, after: Any) -> None:
    def shapes(model: Any) -> dict[str, Any]:
        pairs = jax.tree.leaves_with_path(model, is_leaf=is_constant)
        shape = lambda leaf: repr(leaf.value) if isinstance(leaf, Constant) else jnp.shape(leaf)
        return {jax.tree_util.keystr(path): shape(leaf) for path, leaf in pairs}

    old, new = shapes(before), shapes(after)
    for name in (name for name in old | new if old.get(name) != new.get(name)):
        raise TypeError(
            "tune: train must return a model with the structure and shapes that it was given, but "
            f"model{name} went from {old.get(name, 'nothing')} to {new.get(name, 'nothing')}. "
            "Let init make all that train needs, or use ep.on_host(train)."
        )


def assembled(training: Training, leaves: Leaves, genome: Array) -> Any:
    """The frozen model with these `leaves`, whose other parts go by the settings of `genome`."""
    structures = [_layout(training).structure]
    settings = None if structures[0] is not None else training.settings(genome)

    def make(key: Array) -> None:
        with jax.ensure_compile_time_eval():  # for all that does not depend on the key
            structures.append(jax.tree.structure(training.made(settings, key)))

    if structures[0] is None:
        jax.eval_shape(make, random.as_key(0))
    return jax.tree.unflatten(structures[-1], leaves)
