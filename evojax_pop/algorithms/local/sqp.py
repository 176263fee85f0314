"""A descent along the constraints, by sequential quadratic programming.

Each step minimizes a quadratic model of the Lagrangian within the linearized constraints. It counts
as a gain if it lowers the merit, which is the value plus a price for each miss (Powell, 1978).

A descent that ends outside the constraints drops the objective, and repairs its point by Newton
steps. An equality in large units may then still miss, because its rounding errors exceed its
tolerance. The descent sifts nearby points along it for one whose errors happen to cancel.

When the budget is about to end, it lands: it repairs in the same way, but with the slopes that it
has, so that each step costs one evaluation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.local import subproblem
from evojax_pop.algorithms.local.probe import Probe, ends, reals
from evojax_pop.algorithms.local.subproblem import Limits, Station
from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support.structs import Struct, optional

_FIRST_RADIUS, _GROWTH = 0.3, 4
_CAREFUL_AFTER, _GIVE_UP_AFTER = 5, 3  # failed steps in a row, before and after taking care
_PARDONS, _RETURN_AFTER = 20, 15  # steps in a row that do not lower the merit
_MARKUP = 1.02  # of a price over its multiplier
_REPAIRS = 20
_OVERSHOOT = 0.01  # of the miss, by which a landing aims inside; it doubles with each step
_SIFTED, _SIFT_LENGTH = 4000, 1000  # points, and a step among them in units of the last place


class Promise(NamedTuple):
    """What the model said of the last step from the anchor."""

    length: Array
    gain: Array
    damping: Array  # a curvature that would cut such a step to a third


class Wall(NamedTuple):
    """For constraints that go first; see `interior`."""

    is_hit: Array  # by the present probe
    needs_room: Array  # for differences
    projections: Array  # of this step so far


class Descent(Struct):
    """Lengths are in the probe's `unit`, and each function's values in its entry of `norms`."""

    probe: Probe
    norms: Array  # the length of each function's first gradient
    anchor: Station  # the point of least merit
    base: Station  # the point from which the step to the probe was taken
    limits: Limits  # those of the constraints, a little tighter
    hessian: Array
    multipliers: Array
    prices: Array
    radius: Array  # the longest next step
    promise: Promise
    pardons: Array
    failures: Array
    iterations: Array
    repairs: Array  # the steps since the objective was dropped
    sifted: Array  # 0 until the descent sifts
    is_over: Array
    wall: Wall | None = optional()

    @property
    def needs_jacobian(self) -> Array:
        """Whether derivatives at the first candidate would be used."""
        return self.probe.needs_jacobian & (self.sifted == 0)

    def candidates(self, space: Space, batch: int) -> Array:
        """The next genomes."""
        point = self.probe.point[None]
        line = point + jnp.arange(batch, dtype=point.dtype)[:, None] / batch * (
            self.base.point[None] - point
        )
        return self.probe.genomes(space, jnp.where(self.sifted > 0, line, self.probe.points(batch)))

    def merit(self, values: Array) -> Array:
        """What a step should lower."""
        misses = Ranges(values[1:], *self.limits).misses
        return jnp.where(self.repairs > 0, 0, values[0]) + matmul(self.prices, misses)

    def verdicts(self) -> tuple[Array, Array]:
        """Whether the probed point is the new anchor; and if not, whether to step on from it.

        Good steps along a curved constraint leave it, and raise the merit until one comes back.
        They lower the Lagrangian, though (Chamberlain et al., 1982).
        """
        values, anchor = self.probe.values[0] / self.norms, self.anchor
        is_finite, rise = jnp.isfinite(values).all(), values - anchor.values
        is_again = (self.iterations == 0) | (self.probe.point == anchor.point).all()
        is_gain = is_finite & (is_again | (self.merit(values) < self.merit(anchor.values)))
        is_promising = (rise[0] + matmul(self.multipliers, rise[1:]) < 0) | (self.repairs > 0)
        return is_gain, is_finite & ~is_gain & is_promising & (self.pardons < _PARDONS)


def start(space: Space, genome: Array, blank: Fitness, only_repairs: Any = False) -> Descent:
    """A descent from `genome`, for batches like `blank`; or one that just seeks feasibility."""
    probe = Probe.first(space, genome, blank)
    size, values, zero = len(probe.point), probe.values[0], probe.filled
    nowhere = Station(probe.point, values, jnp.zeros((len(values), size), values.dtype))
    return Descent(
        probe=probe,
        norms=values + 1,
        anchor=nowhere,
        base=nowhere,
        limits=(values[1:], values[1:]),
        hessian=jnp.eye(size, dtype=values.dtype) / _FIRST_RADIUS,
        multipliers=values[1:],
        prices=values[1:],
        radius=values[0] + _FIRST_RADIUS,
        promise=Promise(*[values[0]] * 3),
        pardons=zero,
        failures=zero,
        iterations=zero,
        repairs=jnp.where(only_repairs, 1, zero),
        sifted=zero,
        is_over=zero > 0,
        wall=None if blank.skipped is None else Wall(zero > 0, zero > 0, zero),
    )


def advance(
    key: Array,
    space: Space,
    descent: Descent,
    fitness: Fitness,
    exact: Array | None,
    bar: Array,
    batches_left: Array,
) -> Descent:
    """The descent once its candidates have `fitness`, and the first one the `exact` slopes.

    It sifts only at a value below `bar`, and lands if a probe would use up the `batches_left`.
    """
    exact = jnp.full_like(descent.base.slopes, jnp.inf) if exact is None else reals(space, exact)
    is_exact, is_sifting = descent.needs_jacobian & jnp.isfinite(exact).all(), descent.sifted > 0
    is_first_batch, probe = descent.probe.filled == 0, descent.probe.told(fitness)
    descent = descent.replace(probe=probe)
    needed = jnp.where(is_exact, 0, probe.batches_to_come(len(fitness)))
    lands = is_first_batch & (descent.iterations > 0) & (needed.astype(jnp.float32) >= batches_left)
    is_probed = is_exact | is_sifting | probe.is_complete
    ranges, (is_gain, is_pardoned) = Ranges.of(fitness), descent.verdicts()

    def stepped(descent: Descent) -> Descent:
        descent, found = _normed(descent, descent.probe.slopes(space, exact, is_exact))
        slopes = jnp.where(lands & ~is_probed, _secants(descent, found), found.slopes)
        keeps_old = is_sifting | (descent.probe.failed & is_probed & ~is_exact)
        found = found.replace(slopes=jnp.where(keeps_old, descent.base.slopes, slopes))
        allowed = ranges.lower[0] / descent.norms[1:], ranges.upper[0] / descent.norms[1:]
        descent = _judged(descent, found, is_probed)
        is_outside = descent.base.misses(allowed).any()
        descent = select(lands & is_outside & (descent.repairs == 0), _landing(descent), descent)
        descent, point, gain = _aimed(key, space, descent, allowed, lands)
        descent = _steered(space, descent, allowed, point, gain, is_exact)
        is_met = (ranges.misses == 0).all(axis=1).any()
        return _in_repair(descent, allowed, bar, is_met, len(fitness))

    # A point that fails is not worth the rest of its probe.
    return rarely(is_probed | lands | ~(is_gain | is_pardoned), stepped, descent)


def _normed(descent: Descent, slopes: Array) -> tuple[Descent, Station]:
    """The descent with its norms, and the probed station."""
    values, largest = descent.probe.values[0], jnp.abs(slopes).max(axis=1)
    lengths = largest * jnp.linalg.norm(
        slopes / jnp.where(largest > 0, largest, 1)[:, None], axis=1
    )
    lengths = jnp.where(lengths > 0, lengths, jnp.abs(values))
    is_first = (descent.iterations == 0) & (lengths > 0) & jnp.isfinite(lengths)
    norms = jnp.where(is_first, lengths, descent.norms)
    found = Station(descent.probe.point, values / norms, slopes / norms[:, None])
    return descent.replace(norms=norms), found


def _secants(descent: Descent, found: Station) -> Array:
    """The base's slopes, each row scaled to agree with the change from there to `found`."""
    base = descent.base
    move = ((found.point - base.point) / descent.probe.unit).astype(base.values.dtype)
    expected, change = matmul(base.slopes, move), found.values - base.values
    # A move that is nearly level for a function says little of its steepness.
    is_telling = jnp.abs(expected) > 0.1 * matmul(jnp.abs(base.slopes), jnp.abs(move))
    is_telling &= jnp.isfinite(change) & (change * expected > 0)
    ratio = jnp.where(is_telling, change, 1) / jnp.where(is_telling, expected, 1)
    return base.slopes * jnp.clip(ratio, 0.1, 10)[:, None]


def _landing(descent: Descent) -> Descent:
    """The descent that repairs its base, however far from the constraints that is."""
    radius, one = jnp.maximum(descent.radius, 1), jnp.ones_like(descent.repairs)
    return descent.replace(anchor=descent.base, radius=radius, repairs=one, pardons=0 * one)


def _judged(descent: Descent, found: Station, is_probed: Array) -> Descent:
    """The descent that has learnt from the probe, with the base for the next step."""
    dtype, (is_gain, is_pardoned) = found.values.dtype, descent.verdicts()
    move = ((found.point - descent.base.point) / descent.probe.unit).astype(dtype)
    weights = jnp.append(jnp.ones(1, dtype), descent.multipliers)
    change = matmul(weights, found.slopes - descent.base.slopes)
    hessian = subproblem.learnt(descent.hessian, move, change, descent.iterations == 1)
    has_moved = (descent.iterations > 0) & (found.point != descent.anchor.point).any()
    teaches = is_probed & has_moved & jnp.isfinite(found.values).all()

    (length, gain, _), is_failure = descent.promise, ~(is_gain | is_pardoned)
    rise = descent.merit(found.values) - descent.merit(descent.anchor.values)
    shorter = jnp.clip(jnp.nan_to_num(gain / (2 * (rise + gain))), 0.1, 0.5) * length
    longer = jnp.maximum(_GROWTH * jnp.linalg.norm(move), descent.radius / 2)
    anchor = select(is_gain, found, descent.anchor)
    return descent.replace(
        anchor=anchor,
        base=select(is_pardoned, found, anchor),
        hessian=jnp.where(teaches, hessian, descent.hessian),
        radius=jnp.where(
            is_failure, shorter, jnp.where(is_gain & has_moved, longer, descent.radius)
        ),
        pardons=jnp.where(is_pardoned, descent.pardons + 1, 0),
        failures=jnp.where(is_gain, 0, descent.failures + is_failure.astype(jnp.int32)),
        iterations=descent.iterations + 1,
        is_over=(descent.iterations == 0) & ~is_gain,
    )


def _rounding(descent: Descent, base: Station) -> Array:
    """The error of each constraint that the last digits of a point cause."""
    sizes = jnp.abs(base.point / descent.probe.unit).astype(base.values.dtype)
    return jnp.finfo(base.point.dtype).eps * matmul(jnp.abs(base.slopes[1:]), sizes)


def least_margin(space: Space, descent: Descent, base: Station) -> Array:
    """How far inside each constraint to aim: past rounding, and at a wall past the next probe."""
    if descent.wall is None:
        return _rounding(descent, base)
    probe = descent.probe.at(space, base.point, descent.anchor.values[0], jnp.ones_like(base.point))
    reach = jnp.abs(probe.moves[:1] / probe.unit[None]).astype(base.values.dtype)
    room = (jnp.abs(base.slopes[1:]) * reach).max(axis=1)
    return 2 * (_rounding(descent, base) + jnp.where(descent.wall.needs_room, room, 0))


def _tightened(space: Space, descent: Descent, allowed: Limits, lands: Array) -> Limits:
    """Limits that lie inside by more than rounding, and further with each step of a repair."""
    margin = least_margin(space, descent, descent.base)
    margin += jnp.where(lands, _OVERSHOOT * descent.base.misses(allowed), 0)
    margin *= 2 ** descent.repairs.astype(descent.radius.dtype)
    margin = jnp.minimum(margin, (allowed[1] - allowed[0]) / 2)
    return allowed[0] + margin, allowed[1] - margin


def _aimed(
    key: Array, space: Space, descent: Descent, allowed: Limits, lands: Array
) -> tuple[Descent, Array, Array]:
    """The descent with new prices, its next point, and the gain that the whole step promises."""
    base, unit, dtype = descent.base, descent.probe.unit, descent.radius.dtype
    (lower, upper), limits = ends(space), _tightened(space, descent, allowed, lands)
    least, most = (((end - base.point) / unit).astype(dtype) for end in (lower, upper))
    is_repairing, identity = descent.repairs > 0, jnp.eye(len(unit), dtype=dtype)
    damping = jnp.where(descent.pardons >= _RETURN_AFTER, descent.promise.damping, 0)
    hessian = jnp.where(is_repairing, identity, descent.hessian + damping * identity)
    stride = (_SIFT_LENGTH * jnp.finfo(unit.dtype).eps * base.point / unit).astype(dtype)
    stride = jnp.where(descent.sifted > 0, stride * random.symmetric(key, unit.shape, dtype), 0)
    gradient = jnp.where(is_repairing, stride, base.slopes[0])
    move, multipliers, pushes = subproblem.step(hessian, gradient, base, limits, (least, most))

    needed = _MARKUP * jnp.abs(multipliers)
    prices = jnp.where(is_repairing, 1, jnp.maximum(needed, (descent.prices + needed) / 2))
    after = base.replace(values=base.values + matmul(base.slopes, move))
    gain = matmul(prices, base.misses(limits) - after.misses(limits)) - matmul(gradient, move)
    length = jnp.maximum(jnp.linalg.norm(move), jnp.finfo(dtype).tiny)
    share, direction = jnp.minimum(descent.radius / length, 1), move / length
    curvature = matmul(direction, matmul(hessian, direction))
    promise = Promise(share * length, share * gain, 3 * curvature / jnp.maximum(share, 1e-9))
    promise = select(descent.pardons > 0, descent.promise, promise)
    point = jnp.clip(base.point + unit * (share * move).astype(unit.dtype), lower, upper)
    point = jnp.where((share == 1) & (pushes != 0), jnp.where(pushes > 0, upper, lower), point)
    descent = descent.replace(
        limits=limits, multipliers=multipliers, prices=prices, promise=promise
    )
    return descent, point, gain


def _steered(
    space: Space, descent: Descent, allowed: Limits, point: Array, gain: Array, is_exact: Array
) -> Descent:
    """The descent that goes on to `point`; or takes care, turns to a repair, or ends."""
    probe, base, failures = descent.probe, descent.base, descent.failures
    has_converged = ~(gain > jnp.finfo(point.dtype).eps * jnp.abs(base.values[0]))
    has_converged |= (point == base.point).all()
    is_fine = descent.radius < 10 * jnp.abs(probe.moves[0] / probe.unit).max().astype(gain.dtype)
    is_stuck = (failures >= _CAREFUL_AFTER) | ((failures > 1) & is_fine)
    is_stuck = jnp.where(probe.is_careful, failures >= _GIVE_UP_AFTER, is_stuck)
    is_descending = descent.repairs == 0
    # Differences get a second chance as central ones, which also replace derivatives that mislead.
    takes_care = is_descending & ~probe.is_careful & (is_stuck | (has_converged & ~is_exact))
    takes_care &= descent.wall is None  # where wider differences would not fit
    is_spent = has_converged | is_stuck | (descent.iterations > 15 * len(point) + 50)
    is_spent &= is_descending & ~takes_care
    returns = takes_care | is_spent
    point = jnp.where(returns, descent.anchor.point, point)
    probe = probe.replace(is_careful=(probe.is_careful | takes_care) & ~is_spent)
    return descent.replace(
        probe=probe.at(space, point, descent.anchor.values[0], jnp.diagonal(descent.hessian)),
        radius=jnp.where(returns, jnp.maximum(descent.radius, 0.01), descent.radius),
        failures=jnp.where(returns, 0, failures),
        repairs=jnp.where(is_spent, 1, descent.repairs),
        is_over=descent.is_over | (is_spent & ~descent.anchor.misses(allowed).any()),
    )


def _in_repair(descent: Descent, allowed: Limits, bar: Array, is_met: Array, batch: int) -> Descent:
    """The descent that ends its repair once a point `is_met`, or turns to sifting."""
    base, is_repairing, is_sifting = descent.base, descent.repairs > 0, descent.sifted > 0
    is_close = (base.misses(allowed) <= 30 * _rounding(descent, base)).all() & (descent.repairs > 3)
    is_too_thin = ((allowed[1] - allowed[0]) < 4 * _rounding(descent, base)).any()
    is_worth_it = base.values[0] * descent.norms[0] < bar
    sifts = is_sifting | (is_close & is_too_thin & is_worth_it)
    is_futile = (is_close & is_too_thin & ~sifts) | (descent.repairs > _REPAIRS)
    return descent.replace(
        radius=jnp.where(sifts, _FIRST_RADIUS, descent.radius),
        repairs=descent.repairs + (is_repairing & ~sifts).astype(jnp.int32),
        sifted=jnp.where(sifts, descent.sifted + batch, 0),
        is_over=descent.is_over
        | ((descent.repairs > 1) & is_met)
        | is_futile
        | (descent.sifted > _SIFTED),
    )
