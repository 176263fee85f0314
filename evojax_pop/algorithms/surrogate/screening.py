"""Offspring that the model has judged, and the choice of a diverse batch among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import tried
from evojax_pop.algorithms.surrogate.coding import Variables
from evojax_pop.algorithms.surrogate.front_model import FrontModel
from evojax_pop.algorithms.surrogate.model import Belief, Model
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import along
from evojax_pop.kernels import loops, random, sorting

_FAVORITES = 3  # the mean place of a parent among the ranked settings
_DECADES = 1.3  # over which step sizes vary


def random_settings(key: Array, variables: Variables, count: int) -> Array:
    """Uniform settings."""
    shape = count, len(variables.levels)
    return variables.snapped(random.uniform(key, shape, variables.levels.dtype))


def _filled(key: Array, variables: Variables, ranked: Array, known: Array) -> Array:
    """With values for the branches not taken: those of a good setting that has, or random ones."""
    is_active = variables.is_active(ranked)
    is_known = is_active & (jnp.arange(len(ranked)) < known)[:, None]
    best = jnp.take_along_axis(ranked, jnp.argmax(is_known, axis=0)[None], axis=0)
    is_lent = is_known.any(axis=0)[None] & (jnp.arange(len(ranked)) % 2 == 0)[:, None]
    others = jnp.where(is_lent, best, random_settings(key, variables, len(ranked)))
    return jnp.where(is_active, ranked, others)


def offspring(key: Array, variables: Variables, ranked: Array, known: Array, count: int) -> Array:
    """Children of the first `known` rows of `ranked`, the earlier the likelier.

    A child takes some variables from a mate, and then mutates a few. Its step size is either a
    share of the whole range, or that of the gap between two good settings, which shrinks as they
    draw together.
    """
    parent_key, own_key, gene_key, forced_key, step_key, reset_key = random.split(key, 6)
    dtype, width = ranked.dtype, ranked.shape[1]
    shape = count, width
    if variables.conditions is not None:
        ranked = _filled(random.fold(key, 0), variables, ranked, known)
    # Exponential places, wrapped around. The mate and the third come from further down.
    places = -jnp.log1p(-random.uniform(parent_key, (3, count), dtype))
    places *= jnp.array([1, 2, 3], dtype)[:, None] * _FAVORITES
    parent, mate, third = ranked[places.astype(jnp.int32) % jnp.maximum(known, 1)]
    crossing, breadth, size, kind = random.uniform(own_key, (4, count, 1), dtype)
    from_mate, to_mutate = random.uniform_pair(gene_key, shape, dtype)
    child = jnp.where((crossing < 0.3) & (from_mate < 0.4), mate, parent)

    is_free = (variables.levels > 1)[None]
    if variables.conditions is not None:
        is_free &= variables.is_active(child)
    places = jnp.cumsum(is_free, axis=1, dtype=jnp.int32)
    is_forced = places - 1 == random.integers(
        forced_key, (count, 1), jnp.maximum(places[:, -1:], 1)
    )
    is_hit = is_forced | (to_mutate < breadth**2)
    gap = jnp.abs(mate - third)
    typical = jnp.sqrt(
        jnp.square(gap).mean(axis=1, keepdims=True, where=~variables.is_unordered[None])
    )
    local = jnp.where(kind < 0.5, gap, jnp.nan_to_num(typical))
    sigma = jnp.where(kind < 0.7, 1.5 * local, 0.4) * 10 ** (-_DECADES * size)
    noise = random.normal(step_key, shape, dtype)
    step = jnp.sign(noise) * jnp.maximum(sigma * jnp.abs(noise), variables.cells(child) * is_forced)
    # A shift of at least one cell around the circle reaches every other option alike.
    cell = along(1 / jnp.where(variables.is_real, 1, variables.levels), child)
    other = (child + cell / 2 + (1 - cell) * random.uniform(reset_key, shape, dtype)) % 1
    is_unordered = along(variables.is_unordered, child)
    is_hit &= ~is_unordered | is_forced | (to_mutate < breadth**2 * 0.4)
    return variables.snapped(jnp.where(is_hit, jnp.where(is_unordered, other, child + step), child))


_MOST_ROUNDS = 8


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
        children = offspring(random.fold(key, index), variables, *carry, count)
        is_given = (index == 0) & (jnp.arange(count) < len(given))
        settings, is_new = judge(jnp.where(is_given[:, None], padded(given), children))
        belief = model.belief(settings)
        order = Fitness(jnp.where(is_new, -model.promise(belief), jnp.inf)).order()
        parents = carry[0].at[:count].set(settings[order])
        return (parents, jnp.int32(count)), (settings, is_new, belief)

    first = padded(model.settings[model.order]), known
    settings, is_new, belief = loops.short_scan(one_round, first, jnp.arange(2))[1]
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
    the highest new one wins; an old one only if none is new. A large batch is chosen several at a
    time, each from a hand of its own, so that the rounds do not grow with it.
    """
    width = -(-count // _MOST_ROUNDS)
    turns = jnp.arange(-(-count // width) * width, dtype=jnp.int32).reshape(-1, width)

    def scores(model: Any, belief: Any, turns: Array) -> Array:
        promise = model and jnp.nan_to_num(model.promise(belief), nan=-1e30)
        return jax.vmap(lambda turn: preference(jnp.minimum(turn, count - 1), promise))(turns)

    is_dealt: Array | bool = True
    if width > 1:
        is_first = pool.is_new & tried.are_first(names)
        is_dealt = _hands(scores(model, pool.belief, turns.ravel()[:count]), is_first, width)

    def pick(carry: tuple[Any, Any, Array], turns: Array) -> tuple[tuple[Any, Any, Array], Array]:
        model, belief, is_new = carry
        score = scores(model, belief, turns)
        is_free = is_new[None] & (is_dealt | (score == jnp.inf))
        is_old = jnp.where(score > -jnp.inf, ~is_free * (1 + ~is_new[None]), 3)
        indices = jax.vmap(Fitness.argbest)(Fitness(-score, is_old.astype(score.dtype)))
        if count > 1:
            is_new &= (names[:, None] != names[indices][None]).all(axis=(1, 2))
            if model is not None:
                slot = len(model.order) + turns[0]
                model, belief = model.supposing(pool.settings, belief, indices, slot)
        return (model, belief, is_new), indices

    belief = with_room(pool.belief, turns.size) if pool.belief and count > 1 else pool.belief
    return loops.short_scan(pick, (model, belief, pool.is_new), turns)[1].ravel()[:count]


def _hands(scores: Array, is_new: Array, width: int) -> Array:
    """For each place in a round, the settings that it may choose, given each turn's `scores`.

    They are dealt like cards, best first, and not to turns that must take a starting point. So no
    hand runs out before the others do.
    """
    is_free, starts = is_new & jnp.isfinite(scores[-1]), (scores == jnp.inf).any(axis=1).sum()
    places = sorting.ranks([sorting.float_key(jnp.where(is_free, -scores[-1], jnp.inf))])
    return is_free[None] & (((starts + places) % width)[None] == jnp.arange(width)[:, None])
