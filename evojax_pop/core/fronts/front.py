"""The points that users get from a search with several objectives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.fronts import trade_offs
from evojax_pop.core.fronts.archive import Archive, Entries
from evojax_pop.core.state import State, in_own_precision, presented
from evojax_pop.kernels import meshes
from evojax_pop.support import jax_settings, precision, printing
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct
from evojax_pop.support.tracing import is_traced, is_transformed, under_tracing
from evojax_pop.support.trees import map_leading, thaw

_TIE_BREAKER, _FURTHEST = 1e-3, 1e30


class Front(Struct):
    """Points of which none is better than another in every objective. It is a pytree.

    The rows are in the order of the first objective, best first. Outside `jit` and `vmap` all rows
    are real. Inside, there are always `size` rows, and those beyond the real ones repeat the last.

    Attributes:
        state: The state that the points come from; `step` goes on from it.
        mask: Which rows are real.
    """

    state: State
    entries: Entries
    mask: Array

    @property
    def x(self) -> Any:
        """The points in the user's structure, stacked on a leading axis."""
        return presented(self.state, self.entries.genomes)

    @property
    def fun(self) -> Array:
        """The values, with a row for each point and a column for each objective."""
        assert self.state.archive is not None
        return self.state.archive.goals.signed(self.entries.fitness.objectives)

    @property
    def violation(self) -> Array:
        """Each point's constraint violation. All are 0, unless no point was feasible."""
        violation, value = self.entries.fitness.violation, self.entries.fitness.value
        return _array_module(value).zeros_like(value) if violation is None else violation

    @property
    def aux(self) -> Any:
        """With `has_aux`, each point's aux: stacked, or in a list for an `on_host` function."""
        return thaw(self.entries.aux)

    @jax_settings.with_usual_promotion
    def index(self, weights: Any = None) -> Array:
        """The row of `best(weights)`, for `fun` and `aux`."""
        values = self.entries.fitness.objectives
        xp = _array_module(values, weights)
        assert values is not None
        if values.shape[-2] == 0:
            raise ValueError("The front is empty, since no point has been evaluated yet.")
        weights = xp.asarray(_checked(weights, values.shape[-1]), values.dtype)
        values = xp.where(xp.isfinite(values), values / 2, 0)
        low, high = trade_offs.usual_ends(values, self.mask, xp)
        with np.errstate(over="ignore"):
            shares = xp.clip((values - low) / xp.where(high > low, high - low, 1), 0, _FURTHEST)
        shortfalls = shares * weights / weights.sum()
        return (shortfalls.max(axis=-1) + _TIE_BREAKER * shortfalls.sum(axis=-1)).argmin(axis=-1)

    def best(self, weights: Any = None) -> Any:
        """One compromise: the point whose greatest weighted shortfall is least.

        A shortfall is the distance from an objective's best value, as a share of its range on the
        front. So units do not matter, and points on hollow parts of a front can be chosen too.
        An outlier, such as a point with a penalty, does not count toward the ranges.

        Args:
            weights: How much each objective matters; by default all matter alike.
        """
        index, genomes = self.index(weights), self.entries.genomes
        chosen = _array_module(index).take_along_axis(genomes, index[..., None, None], axis=-2)
        return presented(self.state, chosen[..., 0, :])

    def _summary(self) -> dict[str, Any]:
        fun, counts = np.asarray(self.fun), np.asarray(self.mask).sum(axis=-1)
        if not fun.size:
            return {"points": counts}
        return {"points": counts, "least": fun.min(axis=-2), "greatest": fun.max(axis=-2)}

    def __repr__(self) -> str:
        if not isinstance(self.mask, jax.Array | np.ndarray) or is_traced(self):
            return f"{type(self).__name__}(<traced>)"
        return printing.lines(self._summary())


def _array_module(*arrays: Any) -> Any:
    """NumPy where JAX is not needed, since it would narrow the float64 of a host run."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def _checked(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count)
    array = (jnp if is_traced(weights) else np).asarray(weights)
    is_sound = is_traced(array) or (np.isfinite(array).all() and (array >= 0).all() and array.any())
    if array.shape != (count,) or not is_sound:
        raise ValueError(
            f"weights must be {count} numbers, one for each objective, that are at least 0 and not "
            f"all 0; got {weights!r}."
        )
    return array


def _selected(archive: Archive, lanes: int) -> tuple[Entries, Array]:
    with meshes.varying(meshes.axes_of(archive)):
        return map_leading(Archive.front, lanes, archive)


select = Program(_selected, "lanes")


def front_of(state: State) -> Front:
    """See `Algorithm.front`."""
    if state.archive is None:
        raise TypeError(
            "This state has one objective, so read state.best_x. For several, start with "
            "init(key, space, objectives=2)."
        )
    lanes = state.batches.ndim
    program = select if under_tracing(state) else select.intricate
    entries, mask = in_own_precision(lambda state: program(state.archive, lanes=lanes), state)
    return Front(state, *real_rows(state, mask, (entries, mask)))


def real_rows(state: State, mask: Array, tree: Any) -> Any:
    """`tree` without the rows that only repeat, unless shapes must stay static."""
    if state.batches.ndim or is_transformed():
        return tree
    # Cut on the host, since a slice of each new length would compile.
    count = int(np.asarray(mask).sum())

    def cut(leaf: Any) -> Any:
        if precision.is_key(leaf) or not isinstance(leaf, jax.Array):
            return leaf[:count]
        return jax.device_put(np.asarray(leaf)[:count])

    return jax.tree.map(cut, tree)
