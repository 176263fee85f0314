"""A descent whose objective is known only within the constraints, because those go first.

It keeps so far inside that its differences fit. A step that lands outside still shows by how much,
and is projected back with the slopes that are known. A start outside probes for those slopes.
"""

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.local import sqp, subproblem
from evojax_pop.algorithms.local.probe import ends, reals
from evojax_pop.algorithms.local.subproblem import Station
from evojax_pop.core.evaluation.constraint_values import Ranges
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.branching import rarely

_TO_ENTER, _TO_RETURN = 12, 4  # the most projections of a start, and of a step
_OVERSHOOT = 0.1  # of the miss, by which a projection aims inside; it doubles with each


def advance(
    key: Array,
    space: Space,
    descent: sqp.Descent,
    fitness: Fitness,
    exact: Array | None,
    *others: Array,
) -> sqp.Descent:
    """`sqp.advance`, for constraints that may go first."""
    onward = lambda descent: sqp.advance(key, space, descent, fitness, exact, *others)
    if descent.wall is None or fitness.skipped is None:
        return onward(descent)
    wall, is_entering = descent.wall, descent.iterations == 0
    slopes = jnp.full_like(descent.base.slopes, jnp.inf) if exact is None else reals(space, exact)
    is_exact = descent.needs_jacobian & jnp.isfinite(slopes).all()
    is_hit = wall.is_hit | jnp.where(is_exact, fitness.skipped[0], fitness.skipped.any())
    is_hit &= wall.projections < jnp.where(is_entering, _TO_ENTER, _TO_RETURN)

    def held_back(descent: sqp.Descent) -> sqp.Descent:
        probe = descent.probe.told(fitness)
        known = descent.base.slopes * descent.norms[:, None]
        known = jnp.where(is_entering, probe.slopes(space, slopes, is_exact), known)
        found = Station(probe.point, probe.values[0], known)
        project = lambda descent: _projected(space, descent, found, Ranges.of(fitness))
        is_ready = ~is_entering | is_exact | probe.is_complete
        return rarely(is_ready, project, descent.replace(probe=probe))

    descent = descent.replace(wall=wall._replace(is_hit=is_hit, needs_room=~is_exact))
    descent = rarely(is_hit, held_back, rarely(~is_hit, onward, descent))
    assert descent.wall is not None
    has_stepped = ~is_hit & (descent.probe.filled == 0)
    count = jnp.where(has_stepped, 0, descent.wall.projections)
    return descent.replace(wall=descent.wall._replace(projections=count))


def _projected(space: Space, descent: sqp.Descent, found: Station, ranges: Ranges) -> sqp.Descent:
    """The descent that probes the nearest point which the slopes take to be well inside."""
    probe, wall, dtype = descent.probe, descent.wall, found.values.dtype
    assert wall is not None
    lengths = jnp.abs(found.slopes).max(axis=1)
    norms = jnp.where(lengths > 0, lengths, 1)
    found = Station(found.point, found.values / norms, found.slopes / norms[:, None])
    allowed = ranges.lower[0] / norms[1:], ranges.upper[0] / norms[1:]
    margin = _OVERSHOOT * found.misses(allowed) + sqp.least_margin(space, descent, found)
    margin *= 2 ** jnp.minimum(wall.projections, _TO_RETURN).astype(dtype)
    margin = jnp.minimum(margin, (allowed[1] - allowed[0]) / 2)
    least, most = (((end - found.point) / probe.unit).astype(dtype) for end in ends(space))
    identity, limits = jnp.eye(len(least), dtype=dtype), (allowed[0] + margin, allowed[1] - margin)
    move = subproblem.step(identity, 0 * identity[0], found, limits, (least, most)).move
    point = jnp.clip(found.point + probe.unit * move.astype(probe.unit.dtype), *ends(space))
    is_of_use = jnp.isfinite(point).all() & (point != found.point).any()
    point, value = jnp.where(is_of_use, point, found.point), descent.anchor.values[0]
    count = jnp.where(is_of_use, wall.projections + 1, _TO_ENTER)
    return descent.replace(
        probe=probe.at(space, point, value, jnp.diagonal(descent.hessian)),
        wall=wall._replace(is_hit=jnp.zeros((), bool), projections=count),
    )
