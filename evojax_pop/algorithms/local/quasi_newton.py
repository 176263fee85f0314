"""A quasi-Newton descent by finite differences, which gives way where it does not suit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.algorithms.local import bfgs, differences
from evojax_pop.core import bounds
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.status import Status
from evojax_pop.kernels.branching import rarely, select
from evojax_pop.kernels.indexing import rows
from evojax_pop.kernels.linalg import diagonal, matmul
from evojax_pop.support.structs import Struct, static

_FIRST_RADIUS, _GROWTH = 0.2, 4
_CAREFUL_AFTER, _GIVE_UP_AFTER = 3, 6  # failed steps in a row
_CAREFUL_WIDTH = 30  # of central differences, as a multiple of forward ones
_UNFELT = 1e-3  # a change this far below what the slope promised means that the slope was noise
_LINE_TRIES = 7
_NEAR_NOISE = 10
_LONG = 4  # a descent, in iterations for each variable
_SHORT = 200  # a step, in lengths of a difference


class Descent(Struct):
    """Lengths and slopes are in units of `unit`, the space's scale when the descent began."""

    point: Array
    fitness: Fitness
    gradient: Array
    hessian: Array
    unit: Array
    radius: Array  # the longest next step
    trial: Array  # the point that is being probed
    moves: Array
    probe: Fitness
    filled: Array  # of the probe's slots
    runner_up: tuple[Array, Fitness]  # the best trial of this line search
    tries: Array  # in this line search
    iterations: Array
    failures: Array
    surprises: Array
    is_careful: Array  # whether the differences are central
    is_at_the_bottom: Array  # whether the model promises next to nothing
    is_over: Array
    is_foreign: Array  # which candidates are not of the probe


def _merit(fitness: Fitness, judge: Fitness) -> Array:
    """What to descend on: the violation while `judge` is infeasible, and else the value."""
    if fitness.violation is None or judge.violation is None:
        return fitness.value
    return jnp.where(judge.violation > 0, fitness.violation, fitness.value)


def _is_alike(a: Fitness, b: Fitness) -> Any:
    """Whether both are feasible, or neither is."""
    return (
        True
        if a.violation is None or b.violation is None
        else (a.violation > 0) == (b.violation > 0)
    )


class QuasiNewton(Algorithm):
    """BFGS within the bounds, from the best of the first batch.

    A batch of one searches along each step before it pays for a gradient. A wider batch takes the
    gradient at once with each trial point, and learns from it even if the point is worse. With
    constraints, it descends on the violation until it is feasible, and stops at their edge.

    Its `verdict` ends it when it has converged; when the slopes are zero, as on a plateau; when
    they do not come true, as with noise; or when steps keep failing, as at a kink.
    """

    pop_size: int = static(1)
    never_waits: bool = static(False)  # for a branch or a loop, as an accelerator's host would

    def batch_size(self, space: Space) -> int:
        return self.pop_size

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> Descent:
        zero, no, zeros = jnp.zeros((), jnp.int32), jnp.zeros((), bool), jnp.zeros_like(points[0])
        return Descent(
            point=points[0],
            fitness=fitness[0],
            gradient=zeros,
            hessian=jnp.zeros((space.size, space.size), space.dtype),
            unit=space.geometry.divisor,
            radius=jnp.full((), _FIRST_RADIUS, space.dtype),
            trial=points[0],
            moves=jnp.stack([zeros, zeros]),
            probe=fitness.unevaluated(2 * space.size + 1 + self.pop_size),
            filled=zero,
            runner_up=(points[0], fitness[0]),
            tries=zero,
            iterations=zero,
            failures=zero,
            surprises=zero,
            is_careful=no,
            is_at_the_bottom=no,
            is_over=no,
            is_foreign=jnp.ones(self.pop_size, bool),
        )

    def _from(self, key: Array, space: Space, point: Array, fitness: Fitness) -> Descent:
        """A descent that is about to probe `point`, whose `fitness` is known."""
        descent = self.start(key, space, point[None], fitness[None])
        descent = descent.replace(is_over=~jnp.isfinite(_merit(fitness, fitness)))
        return _probing(space, descent, point, fitness)

    def adopt(self, space: Space, memory: Descent, points: Array, changed: Array) -> Descent:
        return memory.replace(is_foreign=memory.is_foreign | changed)

    def _told(self, memory: Descent, fitness: Fitness, is_own: Any = True) -> Descent:
        def write(whole: Array, part: Array) -> Array:
            if not self.never_waits:
                return lax.dynamic_update_slice_in_dim(whole, part, memory.filled, 0)
            # Under `vmap` that would be a scatter, which fuses with nothing.
            at = jnp.arange(len(whole), dtype=jnp.int32) - memory.filled
            return select((at >= 0) & (at < len(part)), part[jnp.clip(at, 0, len(part) - 1)], whole)

        probe = jax.tree.map(write, memory.probe, fitness)
        return memory.replace(probe=probe, filled=memory.filled + self.pop_size * is_own)

    def _probe_points(self, descent: Descent) -> Array:
        slots = descent.filled + jnp.arange(self.pop_size, dtype=jnp.int32)
        return differences.points(descent.trial, descent.moves, slots)

    def is_gathering(self, search: Search) -> Array | None:
        if self.pop_size > 1:
            return None
        descent = search.memory
        is_midway = descent.filled < len(descent.point) * (1 + descent.is_careful)
        return (descent.filled > 0) & is_midway & ~descent.is_foreign[0]

    def gathered(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        descent = self._told(search.memory, fitness)
        return Search(descent, bounds.clip(space, self._probe_points(descent)))

    def evolve(
        self, key: Array, space: Space, memory: Descent, points: Array, fitness: Fitness
    ) -> tuple[Descent, Array]:
        # A foreign point spoils the batch, which is asked again, unless it is a better start.
        is_own = ~memory.is_foreign.any()
        descent = self._told(memory, fitness, is_own)
        if self.pop_size == 1:
            is_on_the_line = is_own & (descent.filled == 1)
            descent = select(is_on_the_line, _along_the_line(space, descent), descent)
        is_complete = descent.filled > space.size * (1 + descent.is_careful)
        solve = bfgs.projected_step if self.never_waits else bfgs.step
        descent = self._when(
            is_own & is_complete, lambda current: _stepped(space, current, solve), descent
        )

        def moved(descent: Descent) -> Descent:
            best = fitness.argbest()
            return self._from(key, space, rows(points, best), fitness[best])

        is_better = memory.is_foreign & fitness.no_worse_than(memory.fitness[None])
        descent = self._when((is_better & ~_is_known(memory, points)).any(), moved, descent)
        descent = descent.replace(is_foreign=jnp.zeros_like(memory.is_foreign))
        return descent, self._probe_points(descent)

    def _when(self, flag: Array, change: Callable[[Descent], Descent], old: Descent) -> Descent:
        return select(flag, change(old), old) if self.never_waits else rarely(flag, change, old)

    def keep_inside(self, key: Array, space: Space, search: Search, points: Array) -> Search:
        return search.replace(candidates=bounds.clip(space, points))

    def verdict(self, space: Space, search: Search) -> Array:
        return jnp.where(search.memory.is_over, Status.CONVERGED.value, 0).astype(jnp.int32)


def has_run_a_valley(descent: Descent) -> Array:
    """Whether a descent that is over went a long way, to the bottom of a smooth basin."""
    return descent.is_at_the_bottom & (descent.iterations > _LONG * len(descent.point))


def _is_known(descent: Descent, points: Array) -> Array:
    """Which points lie where the descent has just been. A new start there would only forget."""
    places = jnp.stack([descent.point, descent.trial, descent.runner_up[0]])
    is_near = jnp.abs(points[:, None] - places[None]) <= _SHORT * jnp.abs(descent.moves[:1, None])
    return is_near.all(axis=2).any(axis=1) & (descent.fitness.value < jnp.inf)


def _noise(space: Space, descent: Descent) -> Array:
    """The rounding error of a value near the descent's."""
    merit = _merit(descent.fitness, descent.fitness)
    eps = max(jnp.finfo(space.dtype).eps, jnp.finfo(merit.dtype).eps)
    return 4 * eps * jnp.abs(merit).astype(space.dtype)


def _probing(space: Space, descent: Descent, trial: Array, known: Fitness | None) -> Descent:
    """The descent at the start of a probe of `trial`, whose own fitness may be `known`."""
    noise, curvature = _noise(space, descent), diagonal(descent.hessian)
    # Before any curvature is known, the value is taken to vary by its own size across the space.
    is_known = curvature > 0
    noise = jnp.where(is_known, noise, jnp.finfo(space.dtype).eps)
    noise *= jnp.where(descent.is_careful, _CAREFUL_WIDTH**2, 1).astype(noise.dtype)
    moves = differences.offsets(
        space.geometry[:2], trial, descent.unit, noise, jnp.where(is_known, curvature, 1)
    )
    probe = descent.probe
    if known is not None:
        probe = select(jnp.arange(len(probe)) == 0, known[None], probe)
    filled = jnp.full((), known is not None, jnp.int32)
    return descent.replace(trial=trial, moves=moves, probe=probe, filled=filled)


def _outlook(descent: Descent, found: Fitness) -> tuple[Array, Array, Array, Array]:
    """Of the step to the trial: itself, the change that was promised, whether that was felt, and
    the multiple of it at which the parabola through what is known is least.
    """
    step = (descent.trial - descent.point) * (1 / descent.unit)
    promised = matmul(descent.gradient, step)
    change = (_merit(found, descent.fitness) - _merit(descent.fitness, descent.fitness)).astype(
        step.dtype
    )
    is_unfelt = jnp.abs(change) < -_UNFELT * promised
    excess = jnp.where(change > promised, change - promised, 1)
    best = jnp.where(change > promised, jnp.clip(-promised / (2 * excess), 0.1, 10), 10)
    has_gained = found.better_than(descent.fitness)
    best = jnp.where(has_gained, best, jnp.where(jnp.isfinite(change), jnp.minimum(best, 0.5), 0.2))
    return step, has_gained, is_unfelt, best


def _along_the_line(space: Space, descent: Descent) -> Descent:
    """After a trial's own value: try another step length, or settle for the best and probe it."""
    found = descent.probe[0]
    _, _, is_unfelt, multiple = _outlook(descent, found)
    runner_up = select(
        found.better_than(descent.runner_up[1]), (descent.trial, found), descent.runner_up
    )
    has_gained = runner_up[1].better_than(descent.fitness)
    other = bounds.clip(space, descent.point + multiple * (descent.trial - descent.point))
    is_settled = has_gained & ((descent.tries > 0) | (jnp.abs(jnp.log(multiple)) < 0.35))
    is_settled |= (descent.tries >= _LINE_TRIES) | (other == descent.trial).all()
    is_settled |= (other == descent.point).all()
    # A line without any gain counts as several failures, and its start is probed again with care.
    failures = descent.failures + jnp.where(is_settled & ~has_gained, _CAREFUL_AFTER, 0)
    surprises = descent.surprises + (is_unfelt & (descent.tries == 0))
    descent = descent.replace(
        runner_up=runner_up, tries=descent.tries + 1, failures=failures, surprises=surprises
    )
    descent = descent.replace(
        is_over=(failures >= _GIVE_UP_AFTER) | (surprises > 1),
        is_careful=descent.is_careful | (failures >= _CAREFUL_AFTER),
    )
    return select(
        is_settled,
        _probing(space, descent, *runner_up),
        descent.replace(trial=other, filled=0 * failures),
    )


def _stepped(space: Space, descent: Descent, solve: Callable[..., Array]) -> Descent:
    """After a whole probe: learn from its gradient, and take the model's step."""
    found, is_alike = descent.probe[0], _is_alike(descent.probe[0], descent.fitness)
    step, has_gained, is_unfelt, multiple = _outlook(descent, found)
    has_moved, length = (step != 0).any(), jnp.linalg.norm(step)
    is_fresh = (descent.iterations == 0) | (has_gained & ~jnp.asarray(is_alike))
    curvature = jnp.where(is_fresh, 0, diagonal(descent.hessian))
    moves = descent.moves * (1 / descent.unit)[None]
    gradient = differences.slopes(_merit(descent.probe, found), descent.filled, moves, curvature)

    change, is_first = gradient - descent.gradient, descent.iterations == 1
    learnt = bfgs.updated(descent.hessian, step, change, is_first, has_gained)
    hessian = jnp.where(is_alike & jnp.isfinite(found.value), learnt, descent.hessian)
    largest = jnp.abs(gradient).max()
    steepness = largest * jnp.linalg.norm(gradient / jnp.where(largest > 0, largest, 1))
    hessian = jnp.where(
        is_fresh, jnp.eye(len(step), dtype=step.dtype) * steepness / _FIRST_RADIUS, hessian
    )
    kept = descent.point, descent.fitness, descent.gradient
    point, fitness, gradient = select(
        has_gained | ~has_moved, (descent.trial, found, gradient), kept
    )
    radius = jnp.where(has_moved, length * jnp.where(has_gained, _GROWTH, multiple), descent.radius)
    is_searched = descent.tries > 0  # a line search has then judged the step, and will the next
    radius = jnp.where(is_searched, jnp.maximum(radius, 1), radius)

    room = ((end - point) * (1 / descent.unit) for end in space.geometry[:2])
    move = solve(hessian, gradient, *room)
    move *= jnp.minimum(radius / jnp.maximum(jnp.linalg.norm(move), jnp.finfo(move.dtype).tiny), 1)
    trial = bounds.clip(space, point + descent.unit * move)
    descent = descent.replace(
        point=point,
        fitness=fitness,
        gradient=gradient,
        hessian=hessian,
        radius=radius,
        runner_up=(point, fitness),
        tries=0 * descent.tries,
        iterations=jnp.where(is_fresh, 1, descent.iterations + 1),
        failures=jnp.where(has_gained, 0, descent.failures + has_moved),
        surprises=descent.surprises + (is_unfelt & ~is_searched),
    )
    is_spent = (descent.failures >= _GIVE_UP_AFTER) | (descent.surprises > 1)
    is_spent |= descent.iterations > 15 * space.size + 30
    promised, noise = -matmul(gradient, move), _noise(space, descent)
    has_converged = (trial == point).all() | ~(promised > noise / 4)
    is_at_the_bottom = descent.is_at_the_bottom | ~(promised > _NEAR_NOISE * noise)
    # Forward differences cannot guide a step that is hardly longer than they are.
    is_short = (jnp.abs(move) < _SHORT * jnp.abs(moves[0])).all()
    # Nor one along a narrow valley, whose steep sides bias them by more than its slope.
    is_biased = matmul(diagonal(hessian) * jnp.abs(moves[0]), jnp.abs(move)) > promised
    descent = descent.replace(
        is_over=is_spent | has_converged,
        is_careful=(descent.failures >= _CAREFUL_AFTER) | is_short | is_biased,
        is_at_the_bottom=is_at_the_bottom,
    )
    return _probing(space, descent, trial, None)
