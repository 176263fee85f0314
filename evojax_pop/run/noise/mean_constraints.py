"""Constraints that vary with the key or the batch, and are to be met in the mean.

A search would chase each batch's limit, and keep far inside since any draw that misses is punished.
So where the points of a step share their noise, one row goes to an anchor, whose changes show that
noise, and it is taken off. An inequality then gets a price in place of its limit. The price rises
while the mean misses and falls while it has room, as in a stochastic primal-dual method.
"""

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.constraint_values import Prices, Ranges
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import State
from evojax_pop.core.stepping.steering import with_last_rows
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.kernels.linalg import finite_mean, finite_spread
from evojax_pop.run.noise.evidence import nearest_to_the_middle
from evojax_pop.support.structs import Struct, static

_ROWS_FOR_A_CHECK = 64  # of which one shows whether a constraint varies
_LEAST_ROWS, _USUAL_ROWS, _ANCHORED_STEPS, _MEMORY = 4, 12, 8, 100
_MARGIN, _DOUBT = 0.15, 0.5  # in deviations of a constraint
_GAIN, _LEAST_PRICE = 0.1, 0.01


class MeanConstraints(Struct):
    """Each array up to `earlier` has a number for each column of the constraints.

    Attributes:
        varies: 1 once a point has given two values.
        shared: The shared noise of the last batch.
        jitter: The running mean of its size.
        level: The running mean of the constraint, without that noise.
        deviation: The running mean distance from the level.
        bulge: By how much a batch's mean lies above the value at its mean point.
        price: Its Lagrange multiplier.
        earlier: What the anchor gave last.
        earlier_value: And what the objective gave there.
        value_varies: 1 once the objective has given two values there.
        spread: That of the objective's values in a step, or over several if steps are narrow.
    """

    varies: Array
    shared: Array
    jitter: Array
    level: Array
    deviation: Array
    bulge: Array
    price: Array
    earlier: Array
    earlier_value: Array
    value_varies: Array
    spread: Array
    anchor: Array
    is_anchored: bool = static()

    @classmethod
    def start(cls, state: State, shares_noise: bool) -> "MeanConstraints":
        """Members that are not stored cannot be repeated, so all their constraints may vary."""
        zeros, rows = jnp.zeros(sum(state.widths), state.best.value.dtype), state.search.candidates
        is_stored = state.search.batch.are_stored
        has_room = is_stored and len(rows) >= _LEAST_ROWS and state.batches_per_generation == 1
        fields = dict.fromkeys(("shared", "jitter", "level", "deviation", "bulge", "price"), zeros)
        fields |= {"varies": zeros + (not is_stored), "earlier": zeros + jnp.inf}
        fields |= dict.fromkeys(("earlier_value", "value_varies", "spread"), zeros.sum())
        anchor = state.best_genome if is_stored else jnp.zeros(0, state.space.dtype)
        return cls(**fields, anchor=anchor, is_anchored=shares_noise and has_room)

    def _margin(self, state: State) -> Array:
        """By which the mean is to be inside: about the error with which it is known."""
        return (
            _MARGIN * self.deviation + self.jitter * jnp.clip(state.generation, 1, _MEMORY) ** -0.5
        )

    def prices(self, state: State) -> Prices:
        """For the pending batch."""
        is_known = (self.varies > 0) & (self.earlier < jnp.inf) & self.is_anchored
        if self.is_anchored:
            is_known &= (state.search.candidates[-1] == self.anchor).all()
        is_priced = (self.varies > 0) & (jnp.arange(len(self.varies)) < state.widths[0])
        is_priced &= self.deviation > 0
        offset = jnp.where(is_known, self.shared - self.earlier, 0)
        offset += jnp.where(is_priced, self.bulge - self._margin(state), 0)
        return Prices(offset, is_known, is_priced, self.price, self.deviation)

    def after(
        self, algorithm: Algorithm, state: State, points: Array, fitness: Fitness
    ) -> tuple["MeanConstraints", State]:
        """After a step, and with the state whose last candidate may be the anchor."""
        values = jnp.where(jnp.isnan(fitness.value)[:, None], jnp.inf, Ranges.of(fitness).values)
        if not self.anchor.size:
            return self._learnt(state, values, fitness.value), state
        last = len(state.search.candidates) - 1
        change, is_sent = values[last] - self.earlier, (points[last] == self.anchor).all()
        change = jnp.where(is_sent & jnp.isfinite(change), change, 0)
        varies = jnp.maximum(self.varies, abs(change) > 1e-4 * (abs(self.earlier) + self.deviation))
        # The noise counts from its own running mean, in which later steps weigh more.
        kept = 1 - 2 / jnp.minimum(state.generation.astype(values.dtype) + 1, _MEMORY)
        updated = self.replace(
            varies=varies, shared=(self.shared + change) * kept * self.is_anchored
        )
        updated = updated._learnt(
            state, values - (updated.shared + updated.bulge)[None], fitness.value
        )
        gain, rounding = fitness.value[last] - self.earlier_value, 1e-5 * abs(self.earlier_value)
        gain = jnp.where(is_sent & jnp.isfinite(gain), gain, 0)
        updated = updated.replace(value_varies=jnp.maximum(self.value_varies, abs(gain) > rounding))

        is_held = self.is_anchored & varies.any()
        interval = jnp.where(is_held, _ANCHORED_STEPS, max(_ROWS_FOR_A_CHECK // len(values), 2))
        is_new = (state.generation - 1) % interval == 0
        row = nearest_to_the_middle(
            state, points[: last + 1], ~jnp.isnan(fitness.value[: last + 1])
        )
        moved = updated.replace(
            anchor=points[row], earlier=values[row], earlier_value=fitness.value[row]
        )
        held = updated.replace(
            earlier=self.earlier + change, earlier_value=self.earlier_value + gain
        )
        updated = select(is_new, moved, held)
        send = lambda rows: (
            lambda search: with_last_rows(algorithm, state.replace(search=search), rows)
        )
        search = in_place(is_new | is_held, send(updated.anchor[None]), state.search)
        if not (self.is_anchored and state.space.kind == "real"):
            return updated, state.replace(search=search)
        # The next anchor is the mean of its batch. The answer is a mean too, and no sample.
        middle = state.space.settled(search.candidates[:-2].mean(axis=0))
        is_next = is_held & (state.generation % interval == 0)
        search = in_place(is_next, send(jnp.stack([middle, updated.anchor])), search)
        bulge = finite_mean(values[:-2]) - values[-2]
        is_seen = is_new & is_held & (row == last - 1) & jnp.isfinite(bulge)
        bulge = jnp.where(is_seen, updated.bulge + (bulge - updated.bulge) / 2, updated.bulge)
        return updated.replace(bulge=bulge), state.replace(search=search)

    def _learnt(self, state: State, values: Array, objective: Array) -> "MeanConstraints":
        mean, steps = finite_mean(values), state.generation.astype(values.dtype)
        toward = lambda old, new: old + (new - old) / jnp.minimum(steps, 2 + steps / 10)
        level = toward(self.level, mean)
        deviation = toward(self.deviation, finite_mean(abs(values - level[None])))
        miss = jnp.clip((mean + self._margin(state)) / deviation, -2, 3)
        # At the even price, the constraint weighs as much in a ranking as the objective does.
        spread, gain = finite_spread(objective), _GAIN
        if not self.is_anchored and self.anchor.size and len(values) < _USUAL_ROWS:
            spread = toward(self.spread, finite_mean(abs(objective - self.earlier_value)))
            gain *= len(values) / (2 * _USUAL_ROWS)  # a step may be a part of a generation
        even = jnp.maximum(spread, jnp.finfo(mean.dtype).tiny ** 0.5) / deviation
        price = jnp.where(self.price > 0, self.price * jnp.exp(gain * miss), even)
        price = jnp.clip(price, _LEAST_PRICE * even, jnp.finfo(mean.dtype).max ** 0.5)
        learnt, kept = (level, deviation, price), (self.level, self.deviation, self.price)
        level, deviation, price = select(jnp.isfinite(level + deviation + price), learnt, kept)
        jitter = toward(self.jitter, abs(self.shared))
        updated = self.replace(spread=jnp.where(jnp.isfinite(spread), spread, self.spread))
        return updated.replace(jitter=jitter, level=level, deviation=deviation, price=price)

    @property
    def has_an_exact_objective(self) -> Array:
        """Whether the anchor has shown that only the constraints vary."""
        return self.varies.any() & (self.value_varies == 0)

    def near_the_search(self, finalists: Ranges, lead: Array) -> Array:
        """The constraints of the finalists, which may `lead` those of the search by so much.

        A few draws tell only that difference. The search knows the level, and may miss by a little.
        """
        allowed = jnp.clip(self.level, finalists.lower[0], finalists.upper[0])
        level = jnp.where(abs(self.level - allowed) > _DOUBT * self.deviation, self.level, allowed)
        return jnp.where(self.varies[None] > 0, level[None] + lead, finalists.values)
