"""An evolution strategy for whole models, whose members are never copies of the model."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.algorithms.gaussian import lagrangian
from evojax_pop.algorithms.gaussian.distribution import (
    Distribution,
    DistributionMemory,
    around,
    step_limits,
)
from evojax_pop.core.candidates import as_candidates
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.perturbations import MANY_NUMBERS, Perturbations, for_each_leaf, is_matrix
from evojax_pop.core.space import Space, along
from evojax_pop.core.stacks import Stacks, groups_in
from evojax_pop.core.state import Search
from evojax_pop.kernels import meshes, random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.linalg import matmul, mean_where
from evojax_pop.operators import optimizers
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static

# How `LowRankES` finds its noise and its steps: from the leaves' sizes and the pairs' ranks.
#
# The difference within a pair shows the slope, and its sum the curvature. The pair that is the mean
# itself shows how much the noise costs, and whether one point's values vary.


_LEAST_WITH_A_CENTER, _LEAST_TO_HOLD_BACK = 6, 16  # members
_LEAST_VECTOR = 0.1  # its unit, in a model with matrices
# Widths, in units of a leaf: the first, and the widest in general, on a plateau and with no value.
_FIRST, _WIDEST, _ON_A_PLATEAU, _WHEN_LOST = 0.05, 0.3, 2.0, 30.0
_LEAD = 1.3  # of the mean over the members that the width aims at, in their standard deviations
_STRAIGHT = 0.1  # the bend below which the objective counts as a plain slope
_STRIDE, _LONGEST = 2.3, 20.0  # steps along the gradient, in widths: at a bend of 1, and at most
_PATIENCE = 60  # steps without a trend, after which the steps are half as long
_RANK_OF_A_DRAW = 0.5 / math.sqrt(math.pi)  # the mean of a normal draw times its centered rank


def pair_signs(count: int) -> np.ndarray:
    """For each row, 1 or -1; and 0 in the pair that is the mean itself."""
    rows = np.arange(count)
    return np.where((rows < 2) & (count >= _LEAST_WITH_A_CENTER), 0, 1 - 2 * (rows % 2))


def centered_ranks(fitness: Fitness, dtype: DTypeLike) -> Array:
    """From -1/2 for the best to 1/2. Equal values share their rank, and so teach nothing."""
    last, twice = len(fitness) - 1, fitness.ranks() + fitness[::-1].ranks()[::-1]
    return (twice - last).astype(dtype) / (2 * last)


def leaf_units(stacks: Stacks, parts: Sequence[Array]) -> list[Array]:
    """How large each leaf of a model is taken to be, as a multiple of its scale."""
    has_matrices = any(is_matrix(leaf.shape) for leaf in stacks.shapes)

    def unit(leaf: Array, scale: Any) -> Array:
        if not has_matrices or not leaf.size:
            return jnp.ones((), leaf.dtype)
        least = 0.5 / math.sqrt(max(leaf.shape)) if is_matrix(leaf.shape) else _LEAST_VECTOR
        size = jnp.clip(jnp.sqrt(jnp.square(leaf).mean()), least, 1e15)
        return jnp.where(jnp.max(scale) == 1, size, 1)

    return for_each_leaf(unit, stacks.groups, parts, _scales(stacks))


def _scales(stacks: Stacks) -> list[Array]:
    return stacks.parts(stacks.space.leaf_scales or [])


class Trend(Struct):
    """A running value, with fading sums of the gains on it and of their sizes."""

    level: Array
    gains: Array
    sizes: Array
    count: Array

    def after(self, value: Array) -> "Trend":
        """With one more value, if that is finite."""
        count, gain = self.count + 1, jnp.where(self.count > 0, self.level - value, 0)
        level = value + (1 - jnp.maximum(1 / count, 0.1)) * gain
        new = Trend(level, 0.95 * self.gains + gain, 0.95 * self.sizes + abs(gain), count)
        return select(jnp.isfinite(level + new.sizes), new, self)

    @property
    def steadiness(self) -> Array:
        """Near 1 while the values keep falling, near -1 while they rise, and near 0 in noise."""
        share = self.gains / jnp.where(self.sizes > 0, self.sizes, 1)
        return share**3 * jnp.minimum(self.count / 20, 1)


class Pace(Struct):
    """The width of the noise, in units of each leaf, and what it takes to size a step.

    Attributes:
        slope: The recent variance of the pairs' differences in rank.
        curvature: That of their sums.
        noise: That of the mean's own rank, as a share of all members'.
        damping: A factor on the steps, which falls while there is no trend.
    """

    width: Array
    slope: Array
    curvature: Array
    noise: Array
    damping: Array
    trend: Trend
    generation: Array

    @classmethod
    def start(cls, dtype: DTypeLike, blank: Fitness) -> "Pace":
        """Before the first step."""
        numbers, trend = jnp.array([_FIRST, 0, 0, 0, 1], dtype), jnp.zeros(4, blank.value.dtype)
        return cls(*numbers, Trend(*trend), jnp.zeros((), jnp.int32))  # type: ignore[call-arg]

    def after(self, ranks: Array, values: Array, size: int) -> tuple["Pace", Array]:
        """The pace after a batch in `size` variables; and the rate for its mean of rank x noise."""
        count, is_finite = len(ranks), jnp.isfinite(values)
        first = 2 * (count >= _LEAST_WITH_A_CENTER)
        plus, minus = ranks[first : count // 2 * 2].reshape(-1, 2).T
        trend = self.trend.after(mean_where(values[: first or None], is_finite[: first or None]))
        change = (
            0.1 * trend.steadiness.astype(ranks.dtype) - jnp.minimum(self.damping, 1) / _PATIENCE
        )
        updated = self.replace(
            slope=0.7 * self.slope + 0.3 * jnp.square(plus - minus).mean(),
            curvature=0.7 * self.curvature + 0.3 * jnp.var(plus + minus),
            damping=jnp.clip(self.damping * jnp.exp(change), 1e-6, 1.5),
            trend=trend,
            generation=self.generation + 1,
        )
        if not first:
            rate = updated._rate(len(plus), size)
            return updated.replace(width=2 * _FIRST * jnp.minimum(updated.damping, 1)), rate
        updated = updated.replace(noise=0.95 * self.noise + 0.3 * jnp.square(ranks[0] - ranks[1]))
        lead = random.normal_quantile(-ranks[:2].sum() * (count - 1) / count)
        rate = updated._rate(len(plus) / (1 + jnp.maximum(lead, 0)), size)
        if count >= _LEAST_TO_HOLD_BACK:  # a pretrained model may beat all that the noise finds
            rate *= jnp.where(ranks[:2].max() < 1.5 / (count - 1) - 0.5, 0.2, 1)
        aim = min(_LEAD, 0.65 * NormalDist().inv_cdf(1 - 1 / count))
        widest = jnp.where(
            ranks.any(), updated._widest, jnp.where(is_finite.any(), _ON_A_PLATEAU, _WHEN_LOST)
        )
        width = self.width * jnp.exp(0.2 * (aim - lead))
        return updated.replace(
            width=jnp.clip(width, 1e-12, jnp.maximum(widest, 0.8 * self.width))
        ), rate

    @property
    def _bend(self) -> Array:
        return jnp.sqrt(self.curvature / jnp.maximum(self.slope, 1e-12))

    @property
    def _widest(self) -> Array:
        """Noise in the values hides what close points would show."""
        usual = _WIDEST * jnp.minimum(self.damping, 1) ** 0.35 * (1 + 2 * self.noise)
        return jnp.where(self._bend < _STRAIGHT, 1e12, usual)

    def _rate(self, pairs: Any, size: int) -> Array:
        """Curvature along the gradient limits a step, and so does the error of few pairs."""
        bend = self._bend / (1 + 9 * self.noise)
        length = 1 / (bend / _STRIDE + 1 / pairs + 1 / size + 1 / _LONGEST)
        return length * self.damping / _RANK_OF_A_DRAW


_FEW_NUMBERS = 2**20  # a population without matrices is stored up to this size


class LowRankMemory(Struct):
    """Beside `Perturbations`, which hold the mean."""

    units: list[Array]
    pace: Pace
    optimizer_state: Any


class StoredMemory(DistributionMemory):
    """Beside an array of genomes."""

    deviations: Array
    units: Array
    pace: Pace
    optimizer_state: Any


class LowRankES(Distribution):
    """Mirrored samples with low-rank noise, so that a step costs little more than inference.

        W_i = W + sigma A_i B_i' / sqrt(rank) for each matrix, in pairs with opposite signs
        x W_i = x W + sigma (x A_i) B_i' / sqrt(rank), where x W is one product for all members
        g   = sum(r_i (W_i - W)) / (N sigma^2), with ranks r_i from -1/2 (best) to 1/2

    The objective stays as it is. Its operations are followed, and a matrix is formed only where
    none of the rules applies; a warning then names it. Vectors get full noise. From 6 members on,
    the first pair is the mean itself.

    With no settings, the noise and the steps go by the size of each leaf's first values, and adapt
    to how the pairs rank. A leaf whose `scale` is not 1 goes by that instead.

    In a space with bounds, in a wrapper or with an `initializer`, the members are stored, and
    their noise has full rank.

    Args:
        pop_size: By default 16 + 8 ln n, made even.
        rank: That of each matrix's noise. None gives full-rank noise, a few members at a time.
        sigma: A multiple of the scale, or an Optax schedule, instead of one that adapts.
        learning_rate: Adam's rate, or an Optax schedule, instead of steps that adapt.
        optimizer: An Optax optimizer, instead of those.

    Example:
        >>> inputs = jax.random.normal(jax.random.key(0), (32, 8))
        >>> loss = lambda model: jnp.mean((inputs @ model["w"] - inputs[:, :4]) ** 2)
        >>> space = ep.Unbounded({"w": jnp.zeros((8, 4))})
        >>> bool(ep.minimize(loss, space, ep.LowRankES(64), generations=200).fun < 1e-4)
        True

    Reference: Sarkar and others (2025), Evolution Strategies at the Hyperscale, arXiv:2511.16652.
    """

    pop_size: int | None = static(None)
    rank: int | None = static(1)
    sigma: optimizers.Scheduled | None = dataclasses.field(default=None, kw_only=True)
    learning_rate: optimizers.Scheduled | None = dataclasses.field(default=None, kw_only=True)
    optimizer: optax.GradientTransformation | None = static(None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "pop_size", self.pop_size, 2, optional=True)
        checks.count(self, "rank", self.rank, optional=True)
        for name, value in ("sigma", self.sigma), ("learning_rate", self.learning_rate):
            if value is not None and not callable(value):
                checks.positive(self, name, value)
        if self.optimizer is not None:
            optimizers.check(self, self.optimizer)

    def batch_size(self, space: Space) -> int:
        return self.pop_size or 2 * (8 + int(4 * math.log(space.size)))

    @property
    def _optimizer(self) -> Any:
        has_a_rate = self.optimizer is None and self.learning_rate is not None
        return optax.adam(self.learning_rate) if has_a_rate else self.optimizer

    def _sigma(self, pace: Pace, unit: Array) -> Array:
        """The deviation of a leaf, in units of its scale."""
        if self.sigma is None:
            return pace.width * unit
        sigma = self.sigma(pace.generation) if callable(self.sigma) else self.sigma
        return jnp.maximum(jnp.asarray(sigma, unit.dtype), 1e-15)

    def value_at_center(self, search: Search) -> Array:
        """The members' values are worse by design."""
        trend = search.memory.pace.trend
        return jnp.where(trend.count > 0, trend.level, jnp.inf)

    # Members that are not stored.

    def start_unstored(
        self, key: Array, space: Space, blank: Fitness, x0: Array | None
    ) -> Search | None:
        """A search whose candidates are `Perturbations`, if the space and the start allow that."""
        count, has_leaves = self.batch_size(space), space.leaf_scales is not None
        if not has_leaves or self.initializer is not None or (x0 is not None and len(x0) > count):
            return None
        stacks = Stacks(space, groups_in(space))
        has_matrices = any(is_matrix(leaf.shape) for leaf in stacks.shapes)
        if count * space.size <= _FEW_NUMBERS and not has_matrices:
            return None
        mean, starts = stacks.parts(space.leaf_centers), None
        if x0 is not None:
            starts = x0 if len(x0) > 1 else None
            given = stacks.split(x0[0] if starts is None else x0[0] + (x0 - x0[:1]).mean(axis=0))
            mean = list(map(meshes.laid_out_like, mean, meshes.replicated(given, mean)))
        is_start = np.arange(count) < (1 if starts is None else len(starts))
        memory = LowRankMemory(leaf_units(stacks, mean), Pace.start(space.dtype, blank), None)
        if self._optimizer is not None:
            point = _in_units(stacks, mean)
            state = _laid_out_like(point, optimizers.first_state(self._optimizer, None, point))
            memory = memory.replace(optimizer_state=state)
        candidates = Perturbations(
            mean=mean,
            deviations=self._leaf_deviations(stacks, memory),
            key=random.key_words(key),
            signs=jnp.asarray(np.where(is_start, 0, pair_signs(count)), space.dtype),
            is_given=jnp.asarray(is_start & (starts is not None)),
            rank=self.rank,
            size=space.size,
            starts=starts,
            groups=stacks.groups,
        )
        multipliers = lagrangian.first_state(blank) if blank.has_constraint_values else None
        return Search(memory, candidates, lagrangian_state=multipliers)  # type: ignore[arg-type]

    def _leaf_deviations(self, stacks: Stacks, memory: LowRankMemory) -> list[Array]:
        deviation = lambda unit, scale: self._sigma(memory.pace, unit) * scale
        return for_each_leaf(deviation, stacks.groups, memory.units, _scales(stacks))

    def evolve(
        self, key: Array, space: Space, memory: Any, points: Any, fitness: Fitness
    ) -> tuple[Any, Any]:
        if as_candidates(points).are_stored:
            return super().evolve(key, space, memory, points, fitness)
        ranks, state = centered_ranks(fitness, space.dtype), memory.optimizer_state
        pace, rate = memory.pace.after(ranks, fitness.value, space.size)
        stacks = Stacks(space, points.groups)
        if self._optimizer is None:
            sums = points.weighted_noise(space, -rate / len(ranks) * ranks)
            moves = for_each_leaf(jnp.multiply, points.groups, sums, points.deviations)
        else:
            sums = points.weighted_noise(space, ranks / len(ranks))
            moves, state = self._descended(stacks, memory, points.mean, sums, fitness)
        memory = LowRankMemory(memory.units, pace, state)
        return memory, points.replace(
            mean=list(map(jnp.add, points.mean, moves)),
            deviations=self._leaf_deviations(stacks, memory),
            key=random.key_words(key),
            signs=jnp.asarray(pair_signs(len(points)), space.dtype),
            is_given=jnp.zeros_like(points.is_given),
        )

    def _descended(
        self, stacks: Stacks, memory: Any, mean: list[Array], sums: list[Array], fitness: Fitness
    ) -> tuple[list[Array], Any]:
        """The optimizer's moves and its state. It sees a point, in units of the scale."""
        value = fitness.value.mean(where=jnp.isfinite(fitness.value))
        slope = lambda total, unit, scale: jnp.where(
            scale > 0, total / self._sigma(memory.pace, unit), 0
        )
        scales, point = _scales(stacks), _in_units(stacks, mean)
        gradient = stacks.tree(for_each_leaf(slope, stacks.groups, sums, memory.units, scales))
        move, state = optimizers.update(
            self._optimizer, None, gradient, memory.optimizer_state, point, value
        )
        scaled = lambda leaf, scale: scale * jnp.where(jnp.isfinite(leaf), leaf, 0)
        moves = stacks.parts(jax.tree.leaves(move))
        return for_each_leaf(scaled, stacks.groups, moves, scales), state

    def keep_inside(self, key: Array, space: Space, search: Search, points: Any) -> Search:
        if not as_candidates(points).are_stored:
            return search.replace(candidates=points)
        return super().keep_inside(key, space, search, points)

    def relocate(self, key: Array, space: Space, search: Search, is_lost: Array) -> Search:
        if search.batch.are_stored:
            return super().relocate(key, space, search, is_lost)
        return search  # a random point would throw the model away, so the noise widens instead

    def center(self, space: Space, search: Search) -> Array:
        if search.batch.are_stored:
            return super().center(space, search)
        return search.candidates.center  # type: ignore[attr-defined]

    def scatter(self, space: Space, search: Search) -> Array:
        if search.batch.are_stored:
            return super().scatter(space, search)
        members: Any = search.candidates
        stacks, both = Stacks(space, members.groups), (members.mean, members.deviations)
        ends = (for_each_leaf(move, stacks.groups, *both) for move in (jnp.subtract, jnp.add))
        return jnp.stack(list(map(stacks.joined, ends)))

    def distribute(self, search: Search, split: Callable[[Any], Any]) -> Search:
        is_stored = search.batch.are_stored
        return search.replace(candidates=split(search.candidates)) if is_stored else search

    # Members that are stored.

    def start_at(self, space: Space, mean: Array, fitness: Fitness) -> StoredMemory:
        if len(fitness) * space.size > MANY_NUMBERS:
            warnings.warn(
                f"LowRankES stores all {len(fitness)} members, of {space.size:,} numbers each. To "
                "spare that, give it a space of ep.Unbounded alone, and no wrapper or initializer.",
                UserWarning,
                stacklevel=2,
            )
        units, pace, state = jnp.ones_like(mean), Pace.start(space.dtype, fitness), None
        if space.leaf_scales is not None:
            parts = (stacks := Stacks(space, groups_in(space))).split(mean)
            each = for_each_leaf(jnp.full_like, stacks.groups, parts, leaf_units(stacks, parts))
            units = stacks.joined(each)
        if self._optimizer is not None:
            state = optimizers.first_optimizer_state(self, space, mean)
        return StoredMemory(mean, self._deviations(space, pace, units), units, pace, state)

    def _deviations(self, space: Space, pace: Pace, units: Array) -> Array:
        return jnp.clip(self._sigma(pace, units), *step_limits(space))

    def sample(self, key: Array, space: Space, memory: StoredMemory) -> tuple[StoredMemory, Array]:
        count = self.batch_size(space)
        noise = random.mirrored_normal(key, (count, space.size), space.dtype)
        noise *= jnp.asarray(abs(pair_signs(count))[:, None], space.dtype)
        return memory, around(space, memory.mean, noise * along(memory.deviations, noise))

    def update(
        self, space: Space, memory: StoredMemory, points: Array, fitness: Fitness
    ) -> StoredMemory:
        ranks, state = centered_ranks(fitness, space.dtype), memory.optimizer_state
        pace, rate = memory.pace.after(ranks, fitness.value, space.size)
        noise = self.steps_to(space, memory.mean, points) * along(1 / memory.deviations, points)
        total = matmul(ranks / len(ranks), jnp.clip(noise, -6, 6))
        if self._optimizer is None:
            mean = memory.mean - rate * total * memory.deviations * space.geometry.scale
        else:
            gradient = total / memory.deviations
            mean, state = optimizers.descend(self, space, memory, gradient, fitness)
        deviations = self._deviations(space, pace, memory.units)
        return StoredMemory(mean, deviations, memory.units, pace, state)


def _in_units(stacks: Stacks, parts: list[Array]) -> Any:
    """The point that an optimizer sees."""
    divided = lambda leaf, scale: leaf / jnp.where(scale > 0, scale, 1)
    return stacks.tree(for_each_leaf(divided, stacks.groups, parts, _scales(stacks)))


def _laid_out_like(point: Any, state: Any) -> Any:
    """An optimizer's state with its moments split as the weights are. Zeros would be replicated."""
    outline = lambda tree: (jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree))))
    is_a_moment = lambda node: outline(node) == outline(point)
    placed = lambda node: jax.tree.map(meshes.laid_out_like, point, node)
    return jax.tree.map(lambda a: placed(a) if is_a_moment(a) else a, state, is_leaf=is_a_moment)
