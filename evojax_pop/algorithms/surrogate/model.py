"""What the past trials say of new settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from evojax_pop.algorithms.surrogate import process
from evojax_pop.algorithms.surrogate.coding import MODEL_DTYPE, Variables
from evojax_pop.algorithms.surrogate.process import Process, Readings, Shape
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.space import along
from evojax_pop.kernels import dominance, loops, random
from evojax_pop.kernels.branching import select, without_waiting
from evojax_pop.kernels.linalg import inner, matmul

# Whether a trial failed because of its settings, or by chance, as when a machine goes down.
#
# A failure of the first kind counts as the worst value, which keeps the search out of its region.
# One of the second kind says nothing, and a process that had to explain it would blur all else.


_BY_CHANCE = (0.1, 0.4)  # the shares of the outcomes that a regional explanation leaves to chance
_CLOSEST = 1e-4  # a squared distance, below which trials count as equally near
_NEAREST = 3  # neighbors that count alike: a failure that is put down to chance soon gets a twin
_LEAST_SUCCESSES = 2


def _among_neighbors(distances: Array, is_other: Array, has_failed: Array) -> Array:
    """For each trial, the share of failures among the others, weighted by their nearness."""
    distances = jnp.where(is_other, distances + _CLOSEST, jnp.inf)

    def widened(reach: Array, _: Array) -> tuple[Array, None]:
        further = jnp.min(distances, 1, keepdims=True, where=distances > reach, initial=jnp.inf)
        is_enough = (distances <= reach).sum(axis=1, keepdims=True) >= _NEAREST
        return jnp.where(is_enough | jnp.isinf(further), reach, further), None

    reach = loops.short_scan(widened, jnp.zeros_like(distances[:, :1]), jnp.arange(_NEAREST))[0]
    nearness = jnp.square(jnp.minimum(reach / distances, 1))
    return (nearness * has_failed[None]).sum(axis=1) / jnp.maximum(nearness.sum(axis=1), 1e-9)


def _chance_of_a_cause(
    variables: Variables, settings: Array, is_used: Array, has_failed: Array
) -> Array:
    """For each failure, the chance that it belongs to its region.

    Regions may be told apart by all variables or by any one. Each such explanation, and that of
    pure chance, counts by how well it predicts every trial's outcome from those of the others.
    """
    failed = has_failed.astype(MODEL_DTYPE)
    is_other = is_used[None] & ~np.eye(len(is_used), dtype=bool)
    is_free = (variables.levels > 1).astype(MODEL_DTYPE)
    gaps = jnp.square(settings.T[:, :, None] - settings.T[:, None]).astype(MODEL_DTYPE)
    singles = jnp.where(variables.is_unordered[:, None, None], gaps > 0, gaps)
    distances = jnp.concatenate([variables.distances(is_free, settings, settings)[None], singles])
    nearby = jax.vmap(lambda row: _among_neighbors(row, is_other, failed))(distances)[None]
    priors = jnp.append(1, is_free / jnp.maximum(is_free.sum(), 1)) / (2 * len(_BY_CHANCE))
    usual = (failed.sum() - failed + 0.5) / jnp.maximum(is_used.sum().astype(MODEL_DTYPE), 2)
    by_chance = jnp.array(_BY_CHANCE, MODEL_DTYPE)[:, None, None]
    regional = (1 - by_chance) * nearby
    predicted = (regional + by_chance * usual[None, None]).reshape(-1, len(failed))

    def fit(chances: Array) -> Array:
        return jnp.log(jnp.where(has_failed, chances, 1 - chances)).sum(where=is_used)

    priors = jnp.tile(jnp.log(jnp.maximum(priors, 1e-30)), len(_BY_CHANCE))
    weights = jax.nn.softmax(jnp.append(jax.vmap(fit)(predicted) + priors, fit(usual)))[:-1]
    # Where most trials succeed, a failure is no reason to stay away.
    shares = jnp.where(nearby > 0.5, regional, 0).reshape(predicted.shape) / predicted
    return (weights[:, None] * shares).sum(axis=0)


def informative_failures(
    variables: Variables, settings: Array, is_used: Array, is_known: Array
) -> Array:
    """Which used trials a process should see: those whose outcome `is_known` or has a cause."""
    has_failed = is_used & ~is_known
    can_tell = has_failed.any() & ((is_used & is_known).sum() >= _LEAST_SUCCESSES)
    has_a_cause = lambda: _chance_of_a_cause(variables, settings, is_used, has_failed) > 0.5
    return without_waiting(can_tell, lambda used: used & (is_known | has_a_cause()), is_used)


_LEADERS, _CONVERGED = 4, 0.005  # so many best values within this share of the gap to others
_NEIGHBORHOOD = 0.7  # a squared distance in the kernel's lengths
_USUAL_SHARE = 0.7  # of the trials, whose values set the unit of the scores
_UNITS = (0.01, 0.03, 0.1, 0.3, 1, 3)  # in usual gaps
_FINEST = 0.01  # of the usual range of a front
_AT_A_FLOOR = 1.0  # the gap, in usual ones, at which such a value is weighed
_PENALTY_RATIO = 1e5  # a gap this far beyond the best values marks a trial as hopeless


def _shares(values: Array, counts: Array) -> Array:
    """The share of the values that count which are strictly better than each."""
    ahead = Fitness(values)[None].better_than(Fitness(values)[:, None]) & counts[None]
    return ahead.sum(axis=1).astype(MODEL_DTYPE) / jnp.maximum(counts.sum(), 1).astype(MODEL_DTYPE)


def scores(values: Array, is_used: Array, finest: Array | None = None) -> Readings:
    """`log(1 + gap / unit)` for each gap to the best value, in several units; failures are worst.

    In a large unit this is nearly linear, so a smooth optimum stays smooth, which ranks would make
    a cusp. A small one suits losses that span decades. The process takes the likeliest.
    A gap below `finest` does not set the scale.
    """
    is_finite = is_used & jnp.isfinite(values)
    best = jnp.min(values, where=is_finite, initial=jnp.inf)
    gaps = jnp.where(is_finite, values - best, jnp.inf)
    least = jnp.min(gaps, where=gaps > 0, initial=jnp.inf)
    least = least if finest is None else jnp.maximum(least, finest)
    is_level = gaps < _FINEST * least
    is_sound = is_finite & (gaps / _PENALTY_RATIO <= jnp.abs(best) + least)
    is_usual = is_sound & (_shares(gaps, is_sound) < _USUAL_SHARE)
    usual = jnp.maximum(jnp.max(gaps, where=is_usual, initial=0), least)
    gaps = jnp.minimum(gaps / jnp.where(usual < jnp.inf, usual, 1), 100).astype(MODEL_DTYPE)
    gaps = jnp.minimum(gaps, 1.1 * jnp.max(gaps, where=is_finite, initial=0) + 0.1)[None]
    units, counts = jnp.array(_UNITS, MODEL_DTYPE)[:, None], is_used[None]
    logs = jnp.log1p(gaps / units)
    spread = jnp.maximum(logs.std(axis=1, keepdims=True, where=counts), 1e-3)
    standard = (logs - logs.mean(axis=1, keepdims=True, where=counts)) / spread
    # The best value has the gap 0 by construction, which would always favor the smallest unit.
    counted = jnp.maximum(gaps, jnp.min(gaps, where=gaps > 0, initial=1))
    if finest is not None:  # and so would all the others at a floor
        counted = jnp.where(is_level[None], jnp.maximum(counted, _AT_A_FLOOR), counted)
    slopes = -jnp.log((counted + units) * spread)
    return Readings(jnp.where(counts, standard, 0), slopes.sum(axis=1, where=counts))


def on_the_front(fitness: Fitness) -> Array:
    """Which trials make the front, without those that gain only a rounding error."""
    contends, values = trade_offs.contenders(fitness)
    blurred = trade_offs.blurred(values, *trade_offs.usual_gaps(values), trade_offs.ROUNDING)
    return contends & dominance.is_leading(blurred)


def usual_ranges(fitness: Fitness) -> Array:
    """How far most of the front lies from the best of each objective, which no outlier changes."""
    leads = on_the_front(fitness)

    def of_one(values: Array) -> Array:
        gaps = values - jnp.min(values, where=leads, initial=jnp.inf)
        counts = leads & (gaps > 0)
        return jnp.max(gaps, where=counts & (_shares(gaps, counts) < _USUAL_SHARE), initial=0)

    return jax.vmap(of_one, 1)(trade_offs.objectives(fitness))


def _readings(fitness: Fitness, is_seen: Array) -> Readings:
    """Those of the values; and with constraints, those of the violations, below 0 if feasible."""
    is_used = is_seen[0]
    if fitness.objectives is None:
        found = [scores(fitness.value, is_used)]
    else:  # an objective is often at its floor, give or take a rounding error
        pairs = zip(trade_offs.objectives(fitness).T, usual_ranges(fitness), strict=True)
        found = [scores(column, is_used, _FINEST * spread) for column, spread in pairs]
    if fitness.violation is not None:
        misses = is_seen[-1] & (fitness.violation > 0)
        signed = jnp.where(misses, 0.2 + 2 * _shares(fitness.violation, misses), -1) * is_seen[-1]
        found.append(Readings(along(signed, found[0].values), jnp.zeros_like(found[0].log_slopes)))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)


def _has_converged(fitness: Fitness, order: Array) -> Array:
    """Whether the few best values differ by a small share of what the values span."""
    values = jnp.where(jnp.isfinite(fitness.value), fitness.value, jnp.nan)
    best, close = values[order[0]], values[order[min(_LEADERS, len(order)) - 1]]
    is_far = values - best > jnp.abs(close - best) / _CONVERGED
    return is_far.sum() >= _LEADERS


def _other_branches(key: ArrayLike, is_active: Array, is_used: Array, leader: Array) -> Array:
    """The active variables of some trial. All branches but the leader's have the same chance."""
    is_alike = (is_active[:, None] == is_active[None]).all(axis=2) & is_used[None]
    is_first = jnp.argmax(is_alike, axis=1) == jnp.arange(len(is_used))
    chances = jnp.where(
        is_used & is_first & ~is_alike[leader], random.uniform(key, is_used.shape), -1
    )
    return is_active[jnp.argmax(chances)]


def usual_shapes(width: int, fitness: Fitness) -> Shape:
    """The shapes of the processes before any trial, for this kind of `fitness`."""
    count = 1 if fitness.objectives is None else fitness.objectives.shape[-1]
    count += fitness.violation is not None
    return jax.tree.map(lambda leaf: jnp.stack([leaf] * count), Shape.usual(width, MODEL_DTYPE))


def _units(variables: Variables, settings: Array, is_used: Array) -> Array:
    """Lengths are relative to how far a real variable's trials lie apart; uniform ones give 1."""
    counts, is_free = is_used[:, None] & variables.is_active(settings), variables.levels > 1
    spreads = jnp.nan_to_num(12 * settings.var(axis=0, where=counts))
    if variables.conditions is not None:  # a branch may have too few trials to tell
        totals = counts.sum(axis=0).astype(spreads.dtype)
        spreads += (1 - spreads) * jnp.where(totals < totals.max(), 2 / (totals + 2), 0)
    units = jnp.where(variables.is_real, jnp.maximum(spreads, 1e-12), 1)
    units = jnp.where(is_free, jnp.where(variables.is_unordered, 2, units), 0)
    if variables.conditions is not None:  # the prior goes by the variables that one trial has
        units *= jnp.maximum(totals.mean(where=is_free), 0.1) / jnp.maximum(totals.max(), 1)
    return units


def _for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the processes. It would trace all of `function` twice, even for only one."""

    def mapped(*stacks: Any) -> Any:
        if len(jax.tree.leaves(stacks)[0]) > 1:
            return jax.vmap(function)(*stacks)
        found = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), stacks))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), found)

    return mapped


def fitted_processes(
    variables: Variables,
    settings: Array,
    fitness: Fitness,
    is_used: Array,
    shapes: Shape,
    steps: int | Array,
) -> tuple[Shape, Process]:
    """A process for each objective and one for the violations, stacked; and their new shapes."""
    units = _units(variables, settings, is_used)
    informative = lambda used, scores: informative_failures(
        variables, settings, used, scores < jnp.inf
    )
    if fitness.violation is None:
        seen = [informative(is_used, fitness.value)]
    else:  # a skipped trial says nothing of the value, once there are others to go by
        is_unknown = fitness.is_skipped & ((is_used & (fitness.value < jnp.inf)).sum() > 1)
        seen = [
            informative(is_used & ~is_unknown, fitness.value),
            informative(is_used, fitness.violation),
        ]
    is_seen = jnp.stack([seen[0]] * (len(shapes.offsets) - len(seen)) + seen)

    def fit(shape: Shape, is_own: Array, values: Readings) -> tuple[Shape, Process]:
        trials = process.Trials(variables, settings, is_own, units.astype(MODEL_DTYPE))
        return process.fitted(shape, trials, values, steps)

    return _for_each(fit)(shapes, is_seen, _readings(fitness, is_seen))


class Belief(NamedTuple):
    """The processes' view of some settings. The first axis has the value, then the violation."""

    mean: Array
    variance: Array  # in units of the signal
    white: Array
    is_shunned: Array


class Model(NamedTuple):
    """The trials, and a process for their values and one for their violations."""

    variables: Variables
    settings: Array
    processes: Process
    order: Array  # of the trials, from the one that is believed best
    best: Array  # the score to improve on, for each process
    has_feasible: Array
    shunned: Array  # the trial whose surroundings a detour keeps away from, or -1
    branches: Array | None = None  # or else the variables of the branches that it keeps to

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
        may_detour: bool | Array = False,
        key: ArrayLike = 0,
    ) -> tuple["Model", Shape]:
        """The model of the used trials, and its `shapes` after so many `steps` of learning.

        Once the best values have drawn together, polishing them gains little. A model that
        `may_detour` then looks for the best setting that is unlike the best one. In a conditional
        space it looks in other branches, which the `key` picks.
        """
        shapes, processes = fitted_processes(variables, settings, fitness, is_used, shapes, steps)
        targets = processes.values
        smoothed = _for_each(
            lambda process, values: (
                values - process.noise * matmul(process.residuals, process.whitener)
            )
        )(processes, targets)
        judged = smoothed if noisy else targets
        believed = Fitness(
            jnp.where(fitness.value < jnp.inf, judged[0], jnp.nan), fitness.violation
        )
        order = believed.order()
        has_feasible = is_used[order[0]] & (targets[1:, order[0]] < 0).all()
        if variables.conditions is None:
            distances = variables.distances(processes.weights[0], settings[order[:1]], settings)[0]
            branches, is_shunned = None, distances < _NEIGHBORHOOD
        else:
            is_active = variables.is_active(settings)
            branches = _other_branches(key, is_active, is_used, order[0])
            is_shunned = (is_active != branches[None]).any(axis=1) | (
                is_active[order[0]] == branches
            ).all()
        elsewhere = select(is_shunned, believed.unevaluated(len(believed)), believed)
        is_detour = may_detour & has_feasible & _has_converged(fitness, order)
        is_detour &= ~jnp.isnan(elsewhere.value).all()
        shunned = jnp.where(is_detour, order[0], -1)
        order = jnp.where(is_detour, elsewhere.order(), order)
        best = smoothed[:, order[0]]
        return cls(
            variables, settings, processes, order, best, has_feasible, shunned, branches
        ), shapes

    @property
    def favorite(self) -> Array:
        """The trial that is believed best."""
        return jnp.where(self.shunned < 0, self.order[0], self.shunned)

    def belief(self, settings: Array) -> Belief:
        """The predictions for new settings."""

        def predicted(process: Process) -> Belief:
            distances = self.variables.distances(process.weights, settings, self.settings)
            is_shunned = distances[:, self.shunned] < _NEIGHBORHOOD
            if self.branches is not None:
                is_shunned = (self.variables.is_active(settings) != self.branches[None]).any(axis=1)
            return Belief(*process.predict(distances), (self.shunned >= 0) & is_shunned)

        return _for_each(predicted)(self.processes)

    def gains(self, belief: Belief) -> Array:
        """The log of each process's expected improvement."""
        deviation = jnp.sqrt(belief.variance * self.processes.signal[:, None])
        return jnp.log(deviation) + _log_gain((self.best[:, None] - belief.mean) / deviation)

    def promise(self, belief: Belief) -> Array:
        """The log of the expected improvement, times the chance of being feasible.

        Until a trial is feasible, it is the violation that should improve.
        """
        gains = self.gains(belief)
        gains = jnp.where(belief.is_shunned[:1], gains - 1e3, gains)
        if len(gains) == 1:
            return gains[0]
        feasible = log_ndtr(
            -belief.mean[1] / jnp.sqrt(belief.variance[1] * self.processes.signal[1])
        )
        return jnp.where(self.has_feasible, gains[0] + feasible, gains[1])

    def supposing(
        self, settings: Array, belief: Belief, indices: Array, slot: Array
    ) -> tuple["Model", Belief]:
        """As if `settings[indices]` had been tried and had given just what is expected of them.

        The belief's whitened kernel needs a spare column for each, from `slot` on.
        """

        def updated(own: Process, variance: Array, white: Array) -> tuple[Array, Array]:
            distances = self.variables.distances(own.weights, settings, settings[indices])
            shared = process.matern(distances) - inner(white, white[indices])
            # Alike settings share what they tell. The sum bounds their covariance from above.
            is_other = ~jnp.eye(len(indices), dtype=bool)
            doubts = variance[indices] + jnp.abs(shared[indices]).sum(axis=1, where=is_other)
            columns = shared / jnp.sqrt(doubts + own.noise / 10)[None]
            white = lax.dynamic_update_slice_in_dim(white, columns, slot, 1)
            return jnp.maximum(variance - jnp.square(columns).sum(axis=1), 1e-6), white

        variance, white = _for_each(updated)(self.processes, belief.variance, belief.white)
        expected = belief.mean[:, indices]
        is_record = (expected[1:] < 0).all(axis=0) | ~self.has_feasible
        best = jnp.minimum(self.best, expected.min(axis=1, where=is_record[None], initial=jnp.inf))
        return self._replace(best=best), belief._replace(variance=variance, white=white)


def _log_gain(z: Array) -> Array:
    """`log E[max(z - N, 0)]` for a standard normal N, also far in the tail."""
    near, far = jnp.maximum(z, -3), jnp.minimum(z, -3)
    density = lambda z: -z * z / 2 - 0.9189385
    direct = jnp.log(jnp.exp(density(near)) + near * ndtr(near))
    return jnp.where(z > -3, direct, density(far) - jnp.log(far * far + 2.62))


_ON_A_BOUND, _INSIDE = 0.01, 0.15  # distances from a bound, as shares of the range


class Detour(NamedTuple):
    """An option that the next trial is to have, or a bound that it is to leave.

    The processes judge an option by its few early trials and by the others, so on their own they
    stay with the first one that reaches a front. Failed trials drive them onto a bound alike.
    """

    column: Array
    digit: Array
    is_due: Array

    @classmethod
    def drawn(
        cls, key: Array, variables: Variables, settings: Array, is_used: Array, leads: Array
    ) -> "Detour":
        """A random one. The more trials have taken it, the less likely it is due."""
        column_key, luck_key = random.split(key)
        is_held = (_depths(settings) < _ON_A_BOUND).all(axis=0, where=leads[:, None])
        has_detour = (variables.is_unordered | variables.is_real & is_held) & (variables.levels > 1)
        column = jnp.argmax(has_detour + random.uniform(column_key, has_detour.shape, MODEL_DTYPE))
        place, luck = random.uniform(luck_key, (2,), MODEL_DTYPE)
        digit = jnp.floor(place * jnp.where(variables.is_unordered, variables.levels, 1)[column])
        detour = cls(column, digit, has_detour[column])
        tries = (is_used & detour.is_taken_by(variables, settings)).sum(dtype=MODEL_DTYPE)
        return detour._replace(is_due=detour.is_due & (luck * (1 + tries) < 1))

    def is_taken_by(self, variables: Variables, settings: Array) -> Array:
        has_option = variables.digits(settings)[:, self.column] == self.digit
        is_inside = _depths(settings[:, self.column]) > _INSIDE
        return jnp.where(variables.is_unordered[self.column], has_option, is_inside)


def _depths(settings: Array) -> Array:
    return jnp.abs(jnp.minimum(settings, 1 - settings))
