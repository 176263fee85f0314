"""Offspring that the model has judged, and the choice of a diverse batch among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import breeding
from evojax_pop.algorithms.surrogate.front_model import FrontModel
from evojax_pop.algorithms.surrogate.model import Belief, Model
from evojax_pop.core.fitness import Fitness
from evojax_pop.kernels import draws, loops


class Pool(NamedTuple):
    """Settings to choose from, as the model sees them."""

    settings: Array
    is_new: Array
    belief: Belief | None


Judge = Callable[[Array], tuple[Array, Array]]  # settings as the model sees them, and which are new


def pool_size(batch: int) -> int:
    """The offspring in each of the two rounds."""
    return max(256, 8 * batch)


def bred(key: Array, model: Model | FrontModel, given: Array, count: int, judge: Judge) -> Pool:
    """Two rounds of `count` offspring, the second bred from the most promising of the first.

    The pool begins with the `given` settings, which take the place of offspring.
    """
    variables, known = model.variables, model.processes.is_used[0].sum(dtype=jnp.int32)
    padded = lambda rows: jnp.pad(rows, ((0, max(count - len(rows), 0)), (0, 0)))

    def one_round(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Any]:
        children = breeding.offspring(draws.fold(key, index), variables, *carry, count)
        is_given = (index == 0) & (jnp.arange(count) < len(given))
        settings, is_new = judge(jnp.where(is_given[:, None], padded(given), children))
        belief = model.belief(settings)
        order = Fitness(jnp.where(is_new, -model.promise(belief), jnp.inf)).order()
        parents = carry[0].at[:count].set(settings[order])
        return (parents, jnp.int32(count)), (settings, is_new, belief)

    first = padded(model.settings[model.order]), known
    settings, is_new, belief = loops.scan(one_round, first, jnp.arange(2))[1]
    joined = lambda leaf: leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1, *leaf.shape[3:])
    return Pool(settings.reshape(2 * count, -1), is_new.ravel(), jax.tree.map(joined, belief))


def with_room(belief: Belief, columns: int) -> Belief:
    """The belief with spare columns for `Model.supposing`."""
    return belief._replace(white=jnp.pad(belief.white, ((0, 0), (0, 0), (0, columns))))


def picked(
    model: Model | FrontModel | None,
    pool: Pool,
    names: Array,
    count: int,
    preference: Callable[[Array, Array | None], Array],
) -> Array:
    """The indices of `count` settings, each chosen as if the earlier ones had been tried.

    Equal settings share one of their `names`. `preference(turn, promise)` scores the pool, and
    the highest new one wins; an old one only if none is new.
    """

    def pick(carry: tuple[Any, Any, Array], turn: Array) -> tuple[tuple[Any, Any, Array], Array]:
        model, belief, is_new = carry
        score = preference(turn, model and jnp.nan_to_num(model.promise(belief), nan=-1e30))
        is_old = jnp.where(score > -jnp.inf, ~is_new, 2)
        index = Fitness(-score, is_old.astype(score.dtype)).argbest()
        if count > 1:
            is_new &= (names != names[index][None]).all(axis=1)
            if model is not None:
                model, belief = model.supposing(
                    pool.settings, belief, index, len(model.order) + turn
                )
        return (model, belief, is_new), index

    belief = with_room(pool.belief, count) if pool.belief and count > 1 else pool.belief
    return loops.scan(pick, (model, belief, pool.is_new), jnp.arange(count, dtype=jnp.int32))[1]
