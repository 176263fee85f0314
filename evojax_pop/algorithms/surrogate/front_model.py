"""What the past trials say of new settings, when they have several objectives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from evojax_pop.algorithms.surrogate.coding import MODEL_DTYPE, Variables
from evojax_pop.algorithms.surrogate.model import (
    Belief,
    Detour,
    Model,
    fitted_processes,
    on_the_front,
    usual_ranges,
)
from evojax_pop.algorithms.surrogate.process import Process, Shape
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.kernels import hypervolume, random, sorting

_RAYS = 48
_DEPTHS = (0, 0.01, 0.04, 0.15, 0.5)  # beyond the front, in its ranges: the edges of the cells
# Each batch draws its own: how far the reference lies beyond the front, in its ranges, and how
# much of the doubt counts. Some batches then fill and refine the front, and others extend it.
_MARGINS, _DARING = (0.1, 10.0), (0.2, 0.7)
_LEVEL, _EXTENDING = 1e-4, 4  # in ranges
_FARTHEST = 10  # usual ranges; a diverged trial may be on the front too
_LOGISTIC = 1.702  # the slope at which the logistic law is nearest to the normal one


class FrontModel(NamedTuple):
    """A process for each objective, and cells of the region that no trial dominates yet.

    The expected gain in hypervolume is the sum of the cells' volumes, each times the chance that a
    setting dominates it. The methods are those of `Model`.
    """

    model: Model
    cells: Array  # their middles, on the processes' scales
    log_volumes: Array
    daring: Array
    detour: Detour

    @classmethod
    def fit(
        cls,
        key: Array,
        variables: Variables,
        settings: Array,
        fitness: Fitness,
        is_used: Array,
        shapes: Shape,
        steps: int | Array,
    ) -> tuple["FrontModel", Shape]:
        """The model of the used trials, and its `shapes` after so many `steps` of learning."""
        shapes, processes = fitted_processes(variables, settings, fitness, is_used, shapes, steps)
        order_key, rays_key, mood_key, detour_key = random.split(key, 4)
        low, high = jnp.array([_MARGINS, _DARING], MODEL_DTYPE).T
        margin, daring = low * (high / low) ** random.uniform(mood_key, (2,), MODEL_DTYPE)
        ranks = jnp.where(is_used, trade_offs.fronts(fitness), len(is_used))
        order = sorting.order([ranks, random.integers(order_key, ranks.shape, 2**30)])
        has_feasible = trade_offs.tiers(fitness).min() == 0
        best = jnp.min(processes.values, axis=1, where=is_used[None], initial=1e3)
        model = Model(variables, settings, processes, order, best, has_feasible, jnp.int32(-1))
        leads = on_the_front(fitness)
        cells = _cells(rays_key, fitness, leads, processes.values, 1 + margin)
        detour = Detour.drawn(detour_key, variables, settings, is_used, leads)
        return cls(model, *cells, daring, detour), shapes

    @property
    def variables(self) -> Variables:
        return self.model.variables

    @property
    def settings(self) -> Array:
        return self.model.settings

    @property
    def processes(self) -> Process:
        return self.model.processes

    @property
    def order(self) -> Array:
        return self.model.order

    @property
    def favorite(self) -> Array:
        return self.model.favorite

    def belief(self, settings: Array) -> Belief:
        belief = self.model.belief(settings)
        lacks = ~self.detour.is_taken_by(self.variables, settings)
        return belief._replace(is_shunned=jnp.broadcast_to(lacks, belief.is_shunned.shape))

    def promise(self, belief: Belief) -> Array:
        gains = self._gains(belief)
        return jnp.where(self.detour.is_due & belief.is_shunned[0], gains - 1e3, gains)

    def _gains(self, belief: Belief) -> Array:
        deviation = jnp.sqrt(belief.variance * self.processes.signal[:, None])
        chances = self.log_volumes[None]
        for j, column in enumerate(self.cells.T):
            lead = (column[None] - belief.mean[j, :, None]) / (self.daring * deviation[j, :, None])
            chances += jax.nn.log_sigmoid(_LOGISTIC * lead)
        gains = jax.nn.logsumexp(chances, axis=1)
        if len(belief.mean) == self.cells.shape[1]:
            return gains
        feasible = log_ndtr(-belief.mean[-1] / deviation[-1])
        return jnp.where(self.model.has_feasible, gains + feasible, self.model.gains(belief)[-1])

    def supposing(
        self, settings: Array, belief: Belief, indices: Array, slot: Array
    ) -> tuple["FrontModel", Belief]:
        expected, count = belief.mean[:, indices].T, self.cells.shape[1]
        covers = (expected[:, None, :count] <= self.cells[None]).all(axis=2)
        is_taken = (covers & (expected[:, count:] < 0).all(axis=1, keepdims=True)).any(axis=0)
        is_due = self.detour.is_due & belief.is_shunned[0, indices].all()
        detour = self.detour._replace(is_due=is_due)
        model, belief = self.model.supposing(settings, belief, indices, slot)
        log_volumes = self.log_volumes - 30 * is_taken
        return self._replace(model=model, log_volumes=log_volumes, detour=detour), belief


def _cells(
    key: Array, fitness: Fitness, leads: Array, scores: Array, reference: Array
) -> tuple[Array, Array]:
    """Cells along random rays from the reference point, which begin where those leave the front."""
    values = trade_offs.objectives(fitness)
    count, is_usable = values.shape[1], jnp.isfinite(fitness.value)
    low = jnp.min(values, axis=0, where=leads[:, None], initial=jnp.inf)
    high = jnp.max(values, axis=0, where=leads[:, None], initial=-jnp.inf)
    high = jnp.minimum(high, low + _FARTHEST * usual_ranges(fitness))
    # A front of one point has no range, so the next value gives the scale.
    nearest = jnp.min(values, axis=0, where=values > low[None], initial=jnp.inf)
    high = jnp.where((high > low) | jnp.isinf(nearest), high, nearest)
    unit = trade_offs.scaled(values, low, high).astype(MODEL_DTYPE)
    even = jnp.asarray(hypervolume.rays(_RAYS, count), MODEL_DTYPE)
    rays = jnp.where(
        even < 1, jnp.maximum((even + random.uniform(key, (1, count), MODEL_DTYPE)) % 1, 1e-4), 1
    )
    reaches = hypervolume.reaches(jnp.where(leads[:, None], reference - unit, 0), 1 / rays).max(
        axis=1
    )
    edges = reaches[:, None] + jnp.array(_DEPTHS, MODEL_DTYPE)[None]
    # Several trials at an objective's best value suggest a floor, such as an error of 0. The
    # batches that are meant to extend the front doubt that.
    has_floor = (is_usable[:, None] & (jnp.abs(unit) < _LEVEL)).sum(axis=0) > 1
    room = reference + jnp.where(has_floor & (reference < _EXTENDING), 0, _DEPTHS[-1])
    edges = jnp.minimum(edges, (room[None] / rays).min(axis=1, keepdims=True))
    middles = reference - (edges[:, 1:, None] + edges[:, :-1, None]) / 2 * rays[:, None]
    sizes = jnp.maximum(edges[:, 1:] ** count - edges[:, :-1] ** count, 1e-30)

    def as_scores(wanted: Array, known: Array, own: Array) -> Array:
        known, own = (
            jnp.sort(jnp.where(is_usable, a, jnp.max(a, where=is_usable, initial=-1e9)))
            for a in (known, own)
        )
        is_below = wanted < known[0]
        found = jnp.interp(jnp.where(is_below, 2 * known[0] - wanted, wanted), known, own)
        return jnp.where(is_below, 2 * own[0] - found, found)

    cells = jax.vmap(as_scores, (1, 1, 0), 1)(middles.reshape(-1, count), unit, scores[:count])
    return cells, jnp.log(sizes).ravel()
