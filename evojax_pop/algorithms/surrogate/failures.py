"""Whether a trial failed because of its settings, or by chance, as when a machine goes down.

A failure of the first kind counts as the worst value, which keeps the search out of its region. One
of the second kind says nothing, and a process that had to explain it would blur all else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.surrogate.variables import MODEL_DTYPE, Variables
from evojax_pop.kernels.branching import without_waiting

_BY_CHANCE = (0.1, 0.4)  # the shares of the outcomes that a regional explanation leaves to chance
_CLOSEST = 1e-4  # a squared distance, below which trials count as equally near
_NEAREST = 3  # neighbors that count alike: a failure that is put down to chance soon gets a twin
_LEAST_SUCCESSES = 2


def _among_neighbors(distances: Array, is_other: Array, has_failed: Array) -> Array:
    """For each trial, the share of failures among the others, weighted by their nearness."""
    distances = jnp.where(is_other, distances + _CLOSEST, jnp.inf)
    reach = jnp.zeros_like(distances[:, :1])
    for _ in range(_NEAREST):
        further = jnp.min(
            distances, axis=1, keepdims=True, where=distances > reach, initial=jnp.inf
        )
        is_enough = (distances <= reach).sum(axis=1, keepdims=True) >= _NEAREST
        reach = jnp.where(is_enough | jnp.isinf(further), reach, further)
    nearness = jnp.square(jnp.minimum(reach / distances, 1))
    return (nearness * has_failed[None]).sum(axis=1) / jnp.maximum(nearness.sum(axis=1), 1e-9)


def _chance_of_a_cause(
    variables: Variables, settings: Array, is_used: Array, has_failed: Array
) -> Array:
    """For each failure, the chance that it belongs to its region.

    Regions may be told apart by all variables or by any one. Each such explanation, and that of
    pure chance, counts by how well it predicts every trial's outcome from those of the others.
    """
    failed = has_failed.astype(MODEL_DTYPE)
    is_other = is_used[None] & ~np.eye(len(is_used), dtype=bool)
    is_free = (variables.levels > 1).astype(MODEL_DTYPE)
    gaps = jnp.square(settings.T[:, :, None] - settings.T[:, None]).astype(MODEL_DTYPE)
    singles = jnp.where(variables.is_unordered[:, None, None], gaps > 0, gaps)
    distances = jnp.concatenate([variables.distances(is_free, settings, settings)[None], singles])
    nearby = jax.vmap(lambda own: _among_neighbors(own, is_other, failed))(distances)[None]
    priors = jnp.append(1, is_free / jnp.maximum(is_free.sum(), 1)) / (2 * len(_BY_CHANCE))
    usual = (failed.sum() - failed + 0.5) / jnp.maximum(is_used.sum().astype(MODEL_DTYPE), 2)
    by_chance = jnp.array(_BY_CHANCE, MODEL_DTYPE)[:, None, None]
    regional = (1 - by_chance) * nearby
    predicted = (regional + by_chance * usual[None, None]).reshape(-1, len(failed))

    def fit(chances: Array) -> Array:
        return jnp.log(jnp.where(has_failed, chances, 1 - chances)).sum(where=is_used)

    priors = jnp.tile(jnp.log(jnp.maximum(priors, 1e-30)), len(_BY_CHANCE))
    weights = jax.nn.softmax(jnp.append(jax.vmap(fit)(predicted) + priors, fit(usual)))[:-1]
    # Where most trials succeed, a failure is no reason to stay away.
    shares = jnp.where(nearby > 0.5, regional, 0).reshape(predicted.shape) / predicted
    return (weights[:, None] * shares).sum(axis=0)


def informative(variables: Variables, settings: Array, is_used: Array, is_known: Array) -> Array:
    """Which used trials a process should see: those whose outcome `is_known` or has a cause."""
    has_failed = is_used & ~is_known
    can_tell = has_failed.any() & ((is_used & is_known).sum() >= _LEAST_SUCCESSES)
    has_a_cause = lambda: _chance_of_a_cause(variables, settings, is_used, has_failed) > 0.5
    return without_waiting(can_tell, lambda used: used & (is_known | has_a_cause()), is_used)
