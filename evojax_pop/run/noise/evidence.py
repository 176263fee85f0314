"""What a noisy run knows for sure, as opposed to its luckiest draw."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import along
from evojax_pop.core.state import State
from evojax_pop.kernels.branching import in_place, select
from evojax_pop.kernels.linalg import mean_where
from evojax_pop.support.structs import Struct

_LEAST_DRAWS, _MOST_DRAWS = 10, 100
_PAUSE = 4  # steps before the next probe, for each one that has failed


def upper_bound(mean: Array, stderr: Array, count: Array) -> Array:
    """Three standard errors above the mean, and more while they rest on few draws."""
    errors = 3 + 16 / jnp.maximum(count, 1)
    return jnp.where(count >= _LEAST_DRAWS, mean + errors * stderr, jnp.inf)


class _Level(NamedTuple):
    """A running mean of the steps' mean values, over about the last tenth of the run."""

    mean: Array
    variance: Array  # of one step's mean, from the differences between neighbors
    weight: Array  # the sum of the squares of the steps' weights
    last: Array
    steps: Array

    def after(self, value: Array) -> "_Level":
        steps = self.steps + 1
        rate = 1 / jnp.minimum(steps, 5 + steps / 20)
        squared = jnp.where(steps > 1, jnp.square(value - self.last) / 2, 0)
        return _Level(
            mean=self.mean + rate * (value - self.mean),
            variance=self.variance + rate * (squared - self.variance),
            weight=(1 - rate) ** 2 * self.weight + rate**2,
            last=value,
            steps=steps,
        )

    @property
    def bound(self) -> Array:
        return upper_bound(self.mean, jnp.sqrt(self.variance * self.weight), self.steps)


class _Probe(Struct):
    """A point that seemed to reach the target, and takes the last row of the next batches.

    The draw that made it a candidate is not among those that judge it.
    """

    genome: Array
    count: Array
    mean: Array
    squares: Array
    age: Array  # in steps; below 0 during a pause
    failures: Array

    @classmethod
    def of(cls, genome: Array, age: Array, failures: Array) -> "_Probe":
        zero = jnp.zeros_like(age)
        return cls(genome, zero, zero, zero, age, failures)

    @property
    def _stderr(self) -> Array:
        return jnp.sqrt(self.squares / jnp.maximum(self.count * (self.count - 1), 1))

    @property
    def bound(self) -> Array:
        return upper_bound(self.mean, self._stderr, self.count)

    def after(self, points: Array, values: Array, promising: Array, target: Array) -> "_Probe":
        """The probe after a batch whose unusable `values` are infinite."""
        is_drawn = (self.age > 0) & (points[-1] == self.genome).all()
        value = jnp.where(is_drawn & (values[-1] < jnp.inf), values[-1], self.mean)
        count = self.count + is_drawn.astype(self.count.dtype)
        mean = self.mean + (value - self.mean) / jnp.maximum(count, 1)
        squares = self.squares + (value - self.mean) * (value - mean)
        drawn = _Probe(self.genome, count, mean, squares, self.age + 1, self.failures)
        has_failed = (count > 1) & (mean - drawn._stderr > target)
        has_failed |= (is_drawn & (values[-1] == jnp.inf)) | (self.age > _MOST_DRAWS)
        paused = _Probe.of(self.genome, -_PAUSE * (self.failures + 1), self.failures + 1)
        begun = _Probe.of(promising, (values.min() <= target).astype(mean.dtype), self.failures)
        return select(self.age == 0, begun, select(has_failed, paused, drawn))


class Evidence(Struct):
    """The level of the values, a point that stands for the best level, and a target's probe."""

    level: Array
    best_level: Array
    typical: Array | None  # the genome in the middle of the better half of a batch
    probe: _Probe | None
    given: Array | None = None  # the first point of `x0`, for a retest
    fallback: tuple[Array, Array] | None = None  # the least level, and the mean of its batch

    @classmethod
    def start(cls, state: State, *, keeps_a_point: bool, has_a_probe: bool) -> "Evidence":
        """Before the first step."""
        zero, genome = jnp.zeros_like(state.best.value), state.best_genome
        probe = _Probe.of(genome, zero, zero) if has_a_probe else None
        return cls(jnp.stack([zero] * 5), zero + jnp.inf, genome if keeps_a_point else None, probe)

    @property
    def recent_mean(self) -> Array:
        """The running mean; infinite until a step has had a usable value."""
        level = _Level(*self.level)
        return jnp.where(level.steps > 0, level.mean, jnp.inf)

    @property
    def proven(self) -> Array:
        """A value that the search has reached beyond doubt."""
        bound = _Level(*self.level).bound
        return bound if self.probe is None else jnp.minimum(bound, self.probe.bound)

    def favorite(self, center: Array | None, state: State, target: Array | None) -> Array:
        """The genome to trust most: a proven probe, or else the center, or else the typical one."""
        genome = self.typical_or_best(state) if center is None else center
        if self.probe is None or target is None:
            return genome
        return jnp.where(self.probe.bound <= target, self.probe.genome, genome)

    def typical_or_best(self, state: State) -> Array:
        """The typical genome, once there is one."""
        if self.typical is None:
            return state.best_genome
        return jnp.where(_Level(*self.level).steps > 0, self.typical, state.best_genome)

    def after(
        self,
        algorithm: Algorithm,
        state: State,
        points: Array,
        fitness: Fitness,
        target: Array | None,
    ) -> tuple["Evidence", State]:
        """The evidence after a step, and the state with the probe among its candidates."""
        counts = jnp.isfinite(fitness.value)
        if fitness.violation is not None:
            counts &= fitness.violation == 0
        level = _Level(*self.level).after(mean_where(fitness.value, counts))
        is_usable = jnp.isfinite(level.mean) & jnp.isfinite(level.variance)
        updated = self.replace(level=jnp.where(is_usable, jnp.stack(level), self.level))
        if self.typical is not None:
            # A search without a center may have begun anew, and is then clearly worse for a while.
            is_as_good = is_usable & (2 * level.mean <= self.best_level + level.bound)
            is_as_good |= is_usable & (algorithm.center(state.space, state.search) is not None)
            updated = updated.replace(
                typical=jnp.where(
                    is_as_good, _typical(state, points, fitness, counts), self.typical
                ),
                best_level=jnp.where(
                    is_usable, jnp.minimum(level.bound, self.best_level), self.best_level
                ),
            )
        if self.fallback is not None:  # the best ranks can lead a search to where the noise is
            here = level.mean, state.space.settled(points.mean(axis=0))
            is_lower = is_usable & (level.mean < self.fallback[0])
            updated = updated.replace(fallback=select(is_lower, here, self.fallback))
        if self.probe is None or target is None:
            return updated, state
        values, rows = jnp.where(counts, fitness.value, jnp.inf), state.search.candidates
        probe = self.probe.after(points, values, points[values.argmin()], target)
        is_last = jnp.arange(len(rows)) == len(rows) - 1
        send = lambda search: driver.substitute(
            algorithm, state.space, search, along(probe.genome, rows), is_last
        )
        search = in_place(probe.age > 0, send, state.search)
        return updated.replace(probe=probe), state.replace(search=search)


def _typical(state: State, points: Array, fitness: Fitness, counts: Array) -> Array:
    is_better = counts & (2 * fitness.ranks() < counts.sum())
    return points[nearest_to_the_middle(state, points, is_better)]


def nearest_to_the_middle(state: State, points: Array, counts: Array) -> Array:
    """The row of the point that is nearest to the mean, among those that count."""
    places = points.astype(state.space.dtype)
    if state.space.kind == "real":
        places *= along(1 / state.space.geometry.divisor, places)
    middle = places.mean(axis=0, keepdims=True, where=counts[:, None])
    distances = jnp.square(places - middle).sum(axis=1)
    return jnp.where(counts, distances, jnp.inf).argmin()
