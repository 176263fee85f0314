"""Which families of moves pay."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.annealing.moves import Moves
from evojax_pop.kernels import draws
from evojax_pop.support.structs import Struct

_FLOOR = 0.06  # the share of the trials that goes by no experience
_PRIOR = 0.7  # the gain that each family is credited with at the mean rate
_SLIGHT = 5  # temperatures, below which a change counts for less
_REMEMBERED, _LEAST_REMEMBERED = 0.2, 1000  # of a round, and in trials


def gains(changes: Array, odds: Array, temperature: Array) -> Array:
    """What each move was worth. One uphill counts too, as far as it may be taken."""
    sizes = jnp.abs(changes)
    weights = sizes / jnp.where(sizes > 0, sizes + _SLIGHT * temperature, 1)
    return (jnp.where(changes < 0, 2, odds) * weights).astype(jnp.float32)


def _normalized(values: Array, moves: Moves) -> Array:
    """Scaled so that orders, digits and reals each get a fixed share, as their rates differ."""
    is_alike = moves.groups[:, None] == moves.groups[None]
    roots = np.sqrt(np.bincount(moves.groups, moves.weights))
    shares = (roots / roots.sum())[moves.groups].astype(np.float32)
    return shares * values / jnp.where(is_alike, values[None], 0).sum(axis=1)


class Preferences(Struct):
    """An entry for each family; old gains and trials fade."""

    gains: Array
    trials: Array
    shares: Array  # of the trials

    @classmethod
    def first(cls, moves: Moves) -> "Preferences":
        """Before any trial."""
        shares = _normalized(jnp.asarray(moves.weights), moves)
        return cls(0 * shares, 0 * shares, shares)

    def after(self, moves: Moves, families: Array, gains: Array, length: Array) -> "Preferences":
        """After moves of these `families` had these `gains`, in a round of `length` steps."""
        is_own = families[:, None] == jnp.arange(len(self.shares), dtype=families.dtype)[None]
        kept = 1 - 1 / jnp.maximum(_REMEMBERED * length, max(_LEAST_REMEMBERED / len(gains), 2))
        gains = kept * self.gains + jnp.where(is_own, gains[:, None], 0).sum(axis=0)
        trials = kept * self.trials + is_own.sum(axis=0, dtype=jnp.float32)
        expected = trials * ((gains.sum() + 0.1) / (trials.sum() + 1))
        learnt = _normalized(((gains + _PRIOR) / (expected + _PRIOR)) ** 2 * moves.weights, moves)
        blind = _normalized(jnp.asarray(moves.weights + moves.weights.mean()), moves)
        return Preferences(gains, trials, (1 - _FLOOR) * learnt + _FLOOR * blind)

    def drawn(self, key: Array, count: int) -> Array:
        """A family for each of `count` trials."""
        ends = jnp.cumsum(self.shares)[None, :-1]
        return (draws.uniform(key, (count, 1)) >= ends).sum(axis=1, dtype=jnp.int32)
