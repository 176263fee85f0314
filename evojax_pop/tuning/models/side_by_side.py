"""Making and training several models at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.evaluation.traced_calls import in_chunks
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import any_lane
from evojax_pop.tuning.models.training import Leaves, Training, new_model, one_round
from evojax_pop.tuning.trials import Lanes, Outcome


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


def _trained(training: Training, _: None, leaves: Leaves, *row: Array) -> tuple[Leaves, Array, Any]:
    output = one_round(training, leaves, *row)
    for old, new in zip(leaves, output[0], strict=True):
        if old.dtype != new.dtype:
            raise TypeError(
                f"tune: train changes an array of the model from {old.dtype} to {new.dtype}."
            )
    return output


def trained(
    training: Training, models: Leaves, lanes: Lanes, length: Array
) -> tuple[Leaves, Outcome]:
    """The models after `length` more rounds, or fewer if one fails, in any run of a `vmap`."""

    def one_more(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        models, scores, _, done, _ = carry
        rows = models, lanes.genomes, lanes.trials, lanes.reached + done
        models, new, is_read = _for_each(_trained, (training, None), rows)
        stops = (done + 1 == length) | (is_busy & jnp.isnan(new)).any()
        return models, scores.at[:, done].set(new), is_read, done + 1, ~any_lane(stops)

    is_busy = lanes.is_busy & (length > 0)
    scores = jnp.zeros((len(is_busy), training.chunk), jnp.result_type(float))
    is_read = jnp.ones(lanes.genomes.shape, bool) if training.may_change else None
    first = models, scores, is_read, jnp.int32(0), any_lane(length > 0)
    models, scores, is_read, done, _ = loops.while_loop(lambda carry: carry[-1], one_more, first)
    return models, Outcome(scores, done * is_busy, done * is_busy, is_read)
