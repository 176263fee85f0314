"""The one ordering of evaluated points.

Lower is better and NaN is worst. With constraints the smaller violation wins first, so feasible
beats infeasible. Among equals the earlier index comes first.
"""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.kernels import sorting
from evojax_pop.kernels.indexing import rows
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct, optional

T = TypeVar("T")


class Fitness(Struct):
    """Values to minimize, with their constraint violations, and every way to compare them.

    It indexes like an array. Comparisons broadcast; rankings run over a 1-D `Fitness`.

    Attributes:
        value: The objective's values.
        violation: The violations as they are compared, or None without constraints.
        unrelaxed: The true violations while equality constraints are relaxed, else None.
        inequality: For an algorithm that `reads_constraints`, each one's own value, on a last axis.
        equality: The same, for equalities.
        tolerance: How far from zero each of `equality` may be.
        units: In a state's best alone: what each constraint's miss is divided by in the search.
        objectives: With several objectives, their values on a last axis. `value` is then the first
            of them, or NaN if any is not finite.
        skipped: Beside `inequality` and `equality`, if those go first: `is_skipped`.
    """

    value: Array
    violation: Array | None = None
    unrelaxed: Array | None = None
    inequality: Array | None = optional()
    equality: Array | None = optional()
    tolerance: Array | None = optional()
    units: Array | None = optional()
    objectives: Array | None = optional()
    skipped: Array | None = optional()

    @classmethod
    def of(cls, values: "Fitness | ArrayLike") -> "Fitness":
        """Wrap plain values; a `Fitness` passes through."""
        return values if isinstance(values, Fitness) else cls(jnp.asarray(values, float))

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __len__(self) -> int:
        return self.value.shape[0]

    @property
    def has_constraint_values(self) -> bool:
        """Whether it holds `inequality` or `equality`."""
        return self.inequality is not None or self.equality is not None

    @property
    def is_skipped(self) -> Array:
        """Whether each lacks a value only because it fails constraints that go first."""
        if self.violation is None:
            return jnp.zeros(self.value.shape, bool)
        is_outside = (self.violation > 0) & (self.violation < jnp.inf)  # which no failed trial is
        return jax_settings.is_missing(self.value) & is_outside

    def plain(self) -> "Fitness":
        """Only what comparisons go by."""
        return Fitness(self.value, self.violation, self.unrelaxed, objectives=self.objectives)

    def take(self, indices: Array) -> Self:
        """`self[indices]` for indices known to be in range, which spares the checks."""
        return jax.tree.map(lambda leaf: rows(leaf, indices), self)

    def unevaluated(self, *shape: int) -> Self:
        """Placeholders of the same kind that no evaluated point is worse than."""
        filled = lambda leaf: jnp.full(shape + leaf.shape[self.value.ndim :], jnp.inf, leaf.dtype)
        blank = jax.tree.map(filled, self)
        return blank.replace(value=jnp.full(shape, jax_settings.missing(), self.value.dtype))

    def join(self, other: Self) -> Self:
        """These followed by `other`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)

    def put(self, index: Any, other: Self) -> Self:
        """A copy with `other` at `index`; indices past the end are dropped."""
        return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), self, other)

    def better_than(self, other: Self) -> Array:
        """Whether each is strictly better than its counterpart."""
        lower = ~(self.value >= other.value) & ~jnp.isnan(self.value)
        if self.violation is None or other.violation is None:
            return lower
        return jnp.where(self.violation == other.violation, lower, self.violation < other.violation)

    def no_worse_than(self, other: Self) -> Array:
        """Whether each is better than its counterpart or ties with it."""
        return ~other.better_than(self)

    def argbest(self) -> Array:
        """The index of the best."""
        return sorting.first_least(sort_keys(self))

    def ranks(self) -> Array:
        """Each one's place, from 0 for the best."""
        return sorting.ranks(sort_keys(self))

    def order(self) -> Array:
        """The indices from best to worst."""
        return sorting.order(sort_keys(self))

    def top(self, count: int) -> Array:
        """The indices of the best `count`, best first."""
        return self.argbest()[None] if count == 1 else self.order()[:count]

    def bottom(self, count: int) -> Array:
        """The indices of the worst `count`, worst first."""
        if count > 1:
            return self.order()[::-1][:count]
        reverse = [~key[::-1] for key in sort_keys(self)]
        return len(self) - 1 - sorting.first_least(reverse)[None]

    def scalar(self) -> Array:
        """Finite numbers that never contradict the ordering, for methods that need magnitudes.

        An infeasible point counts as the worst feasible value plus its violation. NaN and
        infinities lie one spread of the other values beyond them.
        """
        value = self.value
        if self.violation is not None:
            feasible = self.violation == 0
            worst = jnp.max(value, where=feasible & jnp.isfinite(value), initial=-jnp.inf)
            value = jnp.where(feasible, value, jnp.nan_to_num(worst, neginf=0) + self.violation)
        finite = jnp.isfinite(value)
        huge = jnp.finfo(value.dtype).max / 8
        value = jnp.clip(value, -huge, huge)
        low = jnp.where(finite.any(), jnp.min(value, where=finite, initial=huge), 0)
        high = jnp.where(finite.any(), jnp.max(value, where=finite, initial=-huge), 0)
        spread = jnp.where(high > low, high - low, jnp.maximum(jnp.abs(high), 1))
        return jnp.where(finite, value, jnp.where(value < 0, low - spread, high + spread))


def sort_keys(fitness: Fitness) -> list[Array]:
    """Integers that sort as `fitness` does, the most significant first."""
    parts = fitness.violation, fitness.value
    return [sorting.float_key(part) for part in parts if part is not None]


def relax(tree: T, slack: Array) -> T:
    """Let every `Fitness` in `tree` count violations of up to `slack` as feasible."""

    def loosen(node: Any) -> Any:
        if not isinstance(node, Fitness) or node.unrelaxed is None:
            return node
        return node.replace(violation=jnp.where(node.unrelaxed <= slack, 0, node.unrelaxed))

    return jax.tree.map(loosen, tree, is_leaf=lambda node: isinstance(node, Fitness))
