"""Making and training several models at once, with no call that a trial does not need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.evaluation.traced_calls import in_chunks
from evojax_pop.kernels import loops
from evojax_pop.support import jax_settings
from evojax_pop.tuning.models.training import Leaves, Training, new_model, one_round


def _each(function: Callable[..., Any], rows: Any) -> Any:
    """`vmap`, but a single trial runs the plain function, which is faster and can branch."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda a: a[0], rows)))


def _for_each(function: Callable[..., Any], shared: tuple[Training, Any], rows: Any) -> Any:
    """`function(*shared, *row)` for each row, a chunk at a time and shared among the devices."""
    devices, size = shared[0].train.devices, shared[0].train.chunk_size

    def here(shared: Any, rows: Any) -> Any:
        leaves, structure = jax.tree.flatten(rows)
        bound = functools.partial(function, *shared)
        return in_chunks(
            lambda part: _each(bound, jax.tree.unflatten(structure, part)), tuple(leaves), size
        )

    if devices is None:
        return here(shared, rows)

    def unless_idle(shared: Any, inputs: Any) -> Any:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(here, shared, inputs[1]))
        return lax.cond(inputs[0][0], lambda: here(shared, inputs[1]), lambda: blank)

    count, across, parts = len(jax.tree.leaves(rows)[0]), devices.mesh.size, []
    if even := count - count % across:
        parts.append(devices.spread(here)(shared, jax.tree.map(lambda a: a[:even], rows)))
    if even < count:
        places = even + jnp.arange(across)
        rest = jax.tree.map(lambda leaf: leaf[jnp.minimum(places, count - 1)], rows)
        found = devices.spread(unless_idle)(shared, (places < count, rest))
        parts.append(jax.tree.map(lambda leaf: leaf[: count - even], found))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _cast(leaves: Leaves, like: Any) -> Leaves:
    return [leaf.astype(example.dtype) for leaf, example in zip(leaves, like, strict=True)]


def _made(training: Training, _: None, genome: Array, trial: Array) -> Leaves:
    """With the dtypes that `train` returns, so that a count may start as 0 and go on as 0.5."""
    leaves = new_model(training, genome, trial)[0]
    return _cast(leaves, jax.eval_shape(one_round, training, leaves, genome, trial, trial)[0])


def made(training: Training, genomes: Array, trials: Array) -> Leaves:
    """New models for these trials."""
    return _for_each(_made, (training, None), (genomes, trials))


def _trained(
    training: Training, span: tuple[Array, Array], leaves: Leaves, genome: Array, trial: Array
) -> tuple[Leaves, Array]:
    def step(after: Array, carry: tuple[Leaves, Array]) -> tuple[Leaves, Array]:
        new, score = one_round(training, carry[0], genome, trial, after)
        if odd := [
            (a.dtype, b.dtype) for a, b in zip(leaves, new, strict=True) if a.dtype != b.dtype
        ]:
            raise TypeError(
                "tune: train changes an array of the model from {} to {}.".format(*odd[0])
            )
        return new, carry[1].at[after].set(score)

    scores = jnp.full(training.rounds, jax_settings.missing(), jnp.result_type(float))
    return loops.fori_loop(span[0], span[0] + span[1], step, (leaves, scores))


def trained(
    training: Training, models: Leaves, genomes: Array, trials: Array, first: Array, length: Array
) -> tuple[Leaves, Array]:
    """The models after `length` more rounds, and their scores in rows of all rounds."""
    return _for_each(_trained, (training, (first, length)), (models, genomes, trials))
