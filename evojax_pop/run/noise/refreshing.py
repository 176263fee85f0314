"""Drawing again the members that an algorithm keeps, or lucky values would hold their places.

Some rows of a batch go to old members, whose stored values are forgotten just before the new ones
arrive. The more the two differ, the more rows go to them: from a sixteenth up to a half.
"""

import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import State
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import finite_mean, finite_spread
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct

_RAREST, _MOST_LUCK = 16, 0.5  # steps between two draws of a member; the luck at which they are 2


def kept_members(algorithm: Algorithm, state: State) -> tuple[Array, Fitness]:
    """Those of an algorithm that has any."""
    members = algorithm.members(state.search)
    assert members is not None
    return members


def _hashes(genomes: Array) -> Array:
    words = lax.bitcast_convert_type(genomes.astype(jnp.float32), jnp.uint32)
    weights = jnp.arange(1, 2 * words.shape[1], 2, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    return ((words ^ words >> 15) * weights[None]).sum(axis=1)


def _columns(fitness: Fitness) -> Array:
    values = fitness.value[:, None] if fitness.objectives is None else fitness.objectives
    return values if fitness.violation is None else jnp.column_stack([values, fitness.violation])


class Refreshing(Struct):
    """`places` has the member in each row of the pending batch, or -1.

    `luck` is how far a member's two values lie apart, beside the spread of a batch's values.
    """

    places: Array
    luck: Array

    @classmethod
    def start(cls, algorithm: Algorithm, state: State) -> "Refreshing | None":
        """None if the algorithm keeps no values. A lone member's new one would pass for a gain."""
        is_fixed = algorithm.with_member_fitness(state.search, lambda fitness: fitness) is None
        if is_fixed or state.batches_per_generation > 1:
            return None
        if len(kept_members(algorithm, state)[0]) == 1:
            return None
        places = jnp.full(len(state.search.candidates), -1, jnp.int32)
        return cls(places, jnp.zeros_like(state.best.value))

    @property
    def is_mostly_luck(self) -> Array:
        """Whether the best draws are no guide to the best points."""
        return self.luck > _MOST_LUCK / 2

    def _is_pending(self, algorithm: Algorithm, state: State) -> Array:
        """For each row, unless something else has taken it since."""
        members = kept_members(algorithm, state)[0]
        return (self.places >= 0) & (members[self.places] == state.search.candidates).all(axis=1)

    def forgetting(self, algorithm: Algorithm, state: State) -> State:
        """The state in which any new value beats the old ones of the pending members."""
        count = len(kept_members(algorithm, state)[0])
        places = jnp.where(self._is_pending(algorithm, state), self.places, count)
        is_pending = jnp.zeros(count, bool).at[places].set(True, mode="drop")

        def forgotten(fitness: Fitness) -> Fitness:
            shape = fitness.value.shape
            worst = fitness.unevaluated(*shape).replace(value=jnp.full_like(fitness.value, jnp.inf))
            return select(is_pending.reshape(shape), worst, fitness)

        return state.replace(search=algorithm.with_member_fitness(state.search, forgotten))

    def after(
        self, algorithm: Algorithm, before: State, state: State, fitness: Fitness
    ) -> tuple["Refreshing", State]:
        """Once the candidates of `before` had `fitness`: with members among those of `state`."""
        old, new = _columns(kept_members(algorithm, before)[1]), _columns(fitness)
        gaps = jnp.where(
            self._is_pending(algorithm, before)[:, None], abs(new - old[self.places]), jnp.inf
        )
        spread = finite_spread(jnp.concatenate([new, old]))
        seen = jnp.nanmax(jnp.minimum(finite_mean(gaps) / spread, 2))
        luck = jnp.where(jnp.isnan(seen), self.luck, self.luck + 0.2 * (seen - self.luck))

        period = 2 ** jnp.clip(jnp.log2(2 * _MOST_LUCK / luck), 1, _RAREST.bit_length() - 1).astype(
            jnp.int32
        )
        (members, stored) = kept_members(algorithm, state)
        rows = jnp.arange(len(new), dtype=jnp.int32)
        # Where there are as many members as rows, each may compete only with its own row.
        places = (rows + len(rows) * (state.batches // period)) % len(members)
        is_due = ((rows + state.batches) % period == 0) & (rows < len(members))
        is_old = ~jnp.isin(_hashes(members), _hashes(before.search.candidates))
        is_due &= (is_old & ~jax_settings.is_missing(stored.value))[places]
        search = driver.substitute(algorithm, state.space, state.search, members[places], is_due)
        updated = Refreshing(
            jnp.where(is_due, places, -1).astype(jnp.int32), luck.astype(self.luck.dtype)
        )
        return updated, state.replace(search=search)
