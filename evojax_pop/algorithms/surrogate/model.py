"""What the past trials say of new settings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from evojax_pop.algorithms.surrogate import process
from evojax_pop.algorithms.surrogate.process import Process, Shape
from evojax_pop.algorithms.surrogate.variables import Variables
from evojax_pop.core.ordering import Fitness
from evojax_pop.kernels.linalg import matmul


def normal_scores(values: Array, counts: Array) -> Array:
    """The normal quantile of each value's rank among those that count. Ties share their rank."""
    own, other = Fitness(values)[:, None], Fitness(values)[None]
    ahead = (other.better_than(own) & counts[None]).sum(axis=1).astype(values.dtype)
    behind = (own.better_than(other) & counts[None]).sum(axis=1).astype(values.dtype)
    share = 0.5 + (ahead - behind) / (2 * jnp.maximum(counts.sum(), 1).astype(values.dtype))
    return jnp.where(counts, ndtri(jnp.where(counts, share, 0.5)), 0)


def _targets(fitness: Fitness, is_used: Array) -> Array:
    """A row for the values, where failures rank last; with constraints, one for the violations."""
    rows = [normal_scores(fitness.value, is_used)]
    if fitness.violation is not None:
        misses = is_used & (fitness.violation > 0)
        rows.append(jnp.where(misses, 2 * ndtr(normal_scores(fitness.violation, misses)), -1))
    return jnp.stack(rows)


def usual_shapes(width: int, is_constrained: bool, dtype: jnp.dtype) -> Shape:
    """The shapes of the processes before any trial."""
    return jax.tree.map(
        lambda leaf: jnp.stack([leaf] * (1 + is_constrained)), Shape.usual(width, dtype)
    )


class Belief(NamedTuple):
    """The processes' view of some settings. The first axis has the value, then the violation."""

    mean: Array
    variance: Array  # in units of the signal
    white: Array


class Model(NamedTuple):
    """The trials, and a process for their values and one for their violations."""

    variables: Variables
    settings: Array
    processes: Process
    order: Array  # of the trials, from the one that is believed best
    best: Array  # the score to improve on, for each process
    has_feasible: Array

    @classmethod
    def fit(
        cls,
        variables: Variables,
        settings: Array,
        fitness: Fitness,
        is_used: Array,
        shapes: Shape,
        steps: int | Array,
        *,
        noisy: bool = False,
    ) -> tuple["Model", Shape]:
        """The model of the used trials, and its `shapes` after so many `steps` of learning."""
        targets = _targets(fitness, is_used).astype(settings.dtype)
        # Lengths are relative to how far a real variable's trials lie apart; uniform ones give 1.
        spreads = jnp.nan_to_num(12 * settings.var(axis=0, where=is_used[:, None]))
        units = jnp.where(variables.is_real, jnp.maximum(spreads, 1e-12), 1)
        units = jnp.where(variables.levels > 1, jnp.where(variables.is_unordered, 2, units), 0)
        trials = process.Trials(variables, settings, is_used, units)
        fit = lambda shape, values: process.fitted(shape, trials, values, steps)
        shapes, processes = jax.vmap(fit)(shapes, targets)
        smoothed = jax.vmap(
            lambda own, values: values - own.noise * matmul(own.residuals, own.whitener)
        )(processes, targets)
        scores = smoothed if noisy else targets
        believed = Fitness(
            jnp.where(jnp.isnan(fitness.value), jnp.nan, scores[0]), fitness.violation
        )
        order = believed.order()
        has_feasible = is_used[order[0]] & (targets[1:, order[0]] < 0).all()
        best = smoothed[:, order[0]]
        return cls(variables, settings, processes, order, best, has_feasible), shapes

    def belief(self, settings: Array) -> Belief:
        """The predictions for new settings."""
        distances = lambda own: self.variables.distances(own.weights, settings, self.settings)
        return Belief(*jax.vmap(lambda own: own.predict(distances(own)))(self.processes))

    def promise(self, belief: Belief) -> Array:
        """The log of the expected improvement, times the chance of being feasible.

        Until a trial is feasible, it is the violation that should improve.
        """
        deviation = jnp.sqrt(belief.variance * self.processes.signal[:, None])
        gains = jnp.log(deviation) + _log_gain((self.best[:, None] - belief.mean) / deviation)
        if len(gains) == 1:
            return gains[0]
        feasible = log_ndtr(-belief.mean[1] / deviation[1])
        return jnp.where(self.has_feasible, gains[0] + feasible, gains[1])

    def supposing(
        self, settings: Array, belief: Belief, index: Array, slot: Array
    ) -> tuple["Model", Belief]:
        """As if `settings[index]` had been tried and had given just what is expected of it.

        The belief's whitened kernel needs a spare column, `slot`, for it.
        """

        def updated(own: Process, variance: Array, white: Array) -> tuple[Array, Array]:
            distances = self.variables.distances(own.weights, settings[index][None], settings)
            shared = process.matern(distances[0]) - matmul(white, white[index])
            column = shared / jnp.sqrt(variance[index] + own.noise / 10)
            return jnp.maximum(variance - column**2, 1e-6), white.at[:, slot].set(column)

        variance, white = jax.vmap(updated)(self.processes, belief.variance, belief.white)
        expected = belief.mean[:, index]
        is_record = (expected[1:] < 0).all() | ~self.has_feasible
        best = jnp.where(is_record, jnp.minimum(self.best, expected), self.best)
        return self._replace(best=best), Belief(belief.mean, variance, white)


def _log_gain(z: Array) -> Array:
    """`log E[max(z - N, 0)]` for a standard normal N, also far in the tail."""
    near, far = jnp.maximum(z, -3), jnp.minimum(z, -3)
    density = lambda z: -z * z / 2 - 0.9189385
    direct = jnp.log(jnp.exp(density(near)) + near * ndtr(near))
    return jnp.where(z > -3, direct, density(far) - jnp.log(far * far + 2.62))
