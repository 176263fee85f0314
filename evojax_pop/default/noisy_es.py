"""An evolution strategy for noise in many variables, such as the weights of a policy."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import around, is_boxed, step_limits
from evojax_pop.core import bounds
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.default.averaging import Averaging, AveragingMemory, even_weights
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support.structs import Number, Struct

_GAP = 0.07  # between the logarithms of a pair's radius and of the usual one
_FELT = 0.2  # the correlation of rank and radius that the deviations aim at
_WIDEST, _IN_A_BOX = 0.5, 0.1  # deviations, in units of the scale
_SLOWEST, _FASTEST = 0.02, 2.0  # rates
_LAST_RATE, _TAIL = 0.3, 0.05


class Relapse(Struct):
    """How far the mean's running value lies above its best, in units of its usual scatter."""

    level: Array
    scatter: Array
    count: Array
    rise: Array

    def after(self, value: Array) -> "Relapse":
        """With one more value. An outlier counts as a few units."""
        count, miss = self.count + 1, value - self.level
        reach = jnp.where((count > 5) & (self.scatter > 0), 3 * self.scatter, jnp.inf)
        miss, pace = jnp.clip(miss, -reach, reach), jnp.maximum(1 / count, 0.05)
        scatter = jnp.where(count > 1, self.scatter + 2 * pace * (abs(miss) - self.scatter), 0)
        rise = 0.995 * self.rise + jnp.where(scatter > 0, 0.05 * miss / scatter, 0)
        new = Relapse(self.level + pace * miss, scatter, count, jnp.maximum(rise, 0))
        return select(jnp.isfinite(new.level + scatter), new, self)


class NoisyESMemory(AveragingMemory):
    deviations: Array
    noise: Array
    path: Array  # of the steps' directions
    rate: Array  # beyond `_FASTEST`, it lifts the limit on the deviations
    relapse: Relapse
    generation: Array


def _sides(count: int) -> np.ndarray:
    """For each row, 1 in a wide pair, -1 in a narrow one and 0 in the first; their sum is 0."""
    pair, compared = np.arange(count) // 2, (count // 2 - 1) // 2 * 2
    return np.where((pair > 0) & (pair <= compared), pair % 2 * 2 - 1, 0)


def _mean_stands_out(values: Array, ranks: Array) -> Array:
    """Whether the first pair is better than the best other row, and by a margin."""
    of_rank = lambda rank: jnp.where(ranks == rank, values, 0).sum()
    center, best, middle = values[:2].max(), of_rank(2), of_rank(len(ranks) // 2 + 1)
    margin = jnp.where(jnp.isfinite(middle), 0.2 * (middle - best), 0)
    return (ranks[:2].max() == 1) & (center < best - margin)


class NoisyES(Averaging):
    """Mirrored samples and even rank weights, with a width and a rate that adapt apart.

    Noise hides what close samples would show, so the samples stay as wide as the objective
    allows: until the slightly wider pairs rank measurably worse than the narrower ones. On a
    plateau they would not, but there the first pair, which is the mean itself, beats all others.
    The rate grows while successive steps agree, and falls while the mean gets worse.
    """

    sigma: Number = 0.1

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> NoisyESMemory:
        return NoisyESMemory(
            mean=mean,
            average=mean,
            spread=jnp.zeros((), fitness.value.dtype),
            deviations=jnp.clip(self.sigma, *step_limits(space)),
            noise=jnp.zeros((len(fitness), space.size), space.dtype),
            path=jnp.zeros_like(mean),
            rate=jnp.ones((), space.dtype),
            relapse=Relapse(*jnp.zeros(4, fitness.value.dtype)),
            generation=jnp.zeros((), jnp.int32),
        )

    def sample(
        self, key: Array, space: Space, memory: NoisyESMemory
    ) -> tuple[NoisyESMemory, Array]:
        count = self.batch_size(space)
        radii = np.where(np.arange(count) < 2, 0, np.exp(_GAP * _sides(count)))
        noise = random.mirrored_normal(key, (count, space.size), space.dtype)
        noise *= jnp.asarray(radii[:, None], space.dtype)
        return memory.replace(noise=noise), around(space, memory.mean, self.shape(memory, noise))

    def update(
        self, space: Space, memory: NoisyESMemory, points: Array, fitness: Fitness
    ) -> NoisyESMemory:
        ranks, generation = fitness.ranks(), memory.generation + 1
        weights, steps = even_weights(ranks, space.dtype), generation.astype(space.dtype)
        is_too_wide = _mean_stands_out(fitness.value, ranks)
        shift = jnp.where(is_too_wide, 0, matmul(weights, memory.noise))
        stride = space.geometry.scale * memory.deviations * shift
        # Steps against a bound would agree for ever.
        reached = memory.mean + _FASTEST * stride
        direction = jnp.where(bounds.clip(space, reached) == reached, shift, 0)
        direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-12)
        agreement = (direction * memory.path).sum()
        relapse = memory.relapse.after(fitness.value[:2].mean())
        change = 0.3 * agreement - 0.15 * jnp.clip(relapse.rise - 0.5, 0, 1).astype(space.dtype)
        rate = jnp.clip(memory.rate * jnp.exp(change), _SLOWEST, 1e9)
        spent = jnp.minimum(steps * len(points) / self.max_evals, 1)
        length = jnp.minimum(rate, _FASTEST) * (1 + (_LAST_RATE - 1) * spent)
        mean = memory.mean + length * stride
        return memory.replace(
            mean=mean,
            average=memory.averaged(mean, 1 / (_TAIL * steps)),
            deviations=self._deviations(space, memory, weights, is_too_wide),
            path=0.9 * memory.path + math.sqrt(1 - 0.9**2) * direction,
            rate=rate,
            relapse=relapse,
            generation=generation,
        )

    def _deviations(
        self, space: Space, memory: NoisyESMemory, weights: Array, is_too_wide: Array
    ) -> Array:
        count, limits = len(weights), step_limits(space)
        correlation = -math.sqrt(3) / 4 * (weights * _sides(count).astype(space.dtype)).sum()
        growth = jnp.where(is_too_wide, -0.3, 0.2 * (_FELT - correlation))
        # A variable that must keep moving, as an integer does, says nothing of the others.
        is_free = memory.deviations > limits[0]
        lifted = _WIDEST * jnp.maximum(memory.rate / _FASTEST, 1)
        widest = jnp.where(is_boxed(space), _IN_A_BOX, lifted)
        room = jnp.log(widest / memory.deviations).mean(where=is_free | ~is_free.any())
        growth = jnp.minimum(growth, room)
        # The rate for each variable is half that of SNES, at the population that it was found for.
        own_rate = (3 + math.log(space.size)) / (10 * math.sqrt(space.size)) * min(count / 64, 1)
        squares = matmul(weights, jnp.square(memory.noise))
        return jnp.clip(
            memory.deviations * jnp.exp(growth + own_rate * (squares - squares.mean())), *limits
        )
