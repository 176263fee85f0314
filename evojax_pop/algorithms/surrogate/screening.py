"""Offspring that the model has judged, and the choice of a diverse batch among them."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.algorithms.surrogate import breeding
from evojax_pop.algorithms.surrogate.model import Belief, Model
from evojax_pop.core.ordering import Fitness
from evojax_pop.kernels import draws

OFFSPRING = 256  # in each of two rounds
_RANDOM_SHARE = 8  # one in so many of the first round is a random setting


class Pool(NamedTuple):
    """Settings to choose from, as the model sees them."""

    settings: Array
    is_new: Array
    belief: Belief | None

    def join(self, other: "Pool") -> "Pool":
        """These followed by `other`."""
        rows = lambda a, b: jnp.concatenate([a, b])
        belief = jax.tree.map(lambda a, b: jnp.concatenate([a, b], 1), self.belief, other.belief)
        return Pool(rows(self.settings, other.settings), rows(self.is_new, other.is_new), belief)


Judge = Callable[[Array], tuple[Array, Array]]  # settings as the model sees them, and which are new


def judged(model: Model, judge: Judge, settings: Array) -> Pool:
    """The pool of these settings."""
    seen, is_new = judge(settings)
    return Pool(seen, is_new, model.belief(seen))


def bred(key: Array, model: Model, count: int, judge: Judge) -> Pool:
    """Two rounds of `count` offspring, the second bred from the most promising of the first."""
    variables, known = model.variables, model.processes.is_used[0].sum(dtype=jnp.int32)
    ranked = model.settings[model.order]

    def one_round(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Pool]:
        child_key, random_key = draws.split(draws.fold(key, index))
        children = breeding.offspring(child_key, variables, *carry, count)
        is_random = (index == 0) & (jnp.arange(count) % _RANDOM_SHARE == 0)
        randoms = breeding.random_settings(random_key, variables, count)
        pool = judged(model, judge, jnp.where(is_random[:, None], randoms, children))
        assert pool.belief is not None
        order = Fitness(jnp.where(pool.is_new, -model.promise(pool.belief), jnp.inf)).order()
        return (carry[0].at[:count].set(pool.settings[order]), jnp.int32(count)), pool

    first = jnp.pad(ranked, ((0, max(count - len(ranked), 0)), (0, 0))), known
    rounds = lax.scan(one_round, first, jnp.arange(2))[1]
    return Pool.join(*(jax.tree.map(operator.itemgetter(index), rounds) for index in range(2)))


def with_room(belief: Belief, columns: int) -> Belief:
    """The belief with spare columns for `Model.supposing`."""
    return belief._replace(white=jnp.pad(belief.white, ((0, 0), (0, 0), (0, columns))))


def picked(
    model: Model | None,
    pool: Pool,
    names: Array,
    count: int,
    preference: Callable[[Array, Array | None], Array],
) -> Array:
    """The indices of `count` settings, each chosen as if the earlier ones had been tried.

    Rows of `names` are equal for equal settings. `preference(turn, promise)` scores the pool, and
    the highest new one wins; an old one only if none is new.
    """

    def pick(carry: tuple[Any, Any, Array], turn: Array) -> tuple[tuple[Any, Any, Array], Array]:
        model, belief, is_new = carry
        score = preference(turn, model and jnp.nan_to_num(model.promise(belief), nan=-1e30))
        is_old = jnp.where(score > -jnp.inf, ~is_new, 2)
        index = Fitness(-score, is_old.astype(score.dtype)).argbest()
        if count > 1:
            is_new &= (names != names[index][None]).any(axis=1)
            if model is not None:
                model, belief = model.supposing(
                    pool.settings, belief, index, len(model.order) + turn
                )
        return (model, belief, is_new), index

    belief = with_room(pool.belief, count) if pool.belief and count > 1 else pool.belief
    return lax.scan(pick, (model, belief, pool.is_new), jnp.arange(count, dtype=jnp.int32))[1]
