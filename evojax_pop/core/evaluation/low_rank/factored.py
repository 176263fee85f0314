"""An array that is known as a shared base and one member's factors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Var

from evojax_pop.core.evaluation.low_rank.outer_products import Term, summed

_NO_NAMES = DebugInfo("LowRankES", "one equation", None, None)


@dataclasses.dataclass(frozen=True)
class Factored:
    """`base` plus the arrays of the `terms`.

    Attributes:
        leaves: The numbers of the model's leaves that it comes from.
        is_activation: It is as large as a layer's input, so forming it is no loss.
        is_shared: All members have the same base. If not, it only awaits a sum.
    """

    base: Array
    terms: tuple[Term, ...]
    leaves: frozenset[int]
    is_activation: bool = False
    is_shared: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array."""
        return self.base.shape

    def formed(self, precision: Any = jax.lax.Precision.HIGHEST) -> Array:
        """The array itself."""
        total = self.base
        for term in self.terms:
            total = total + summed(term, precision)
        return jnp.where(jnp.isfinite(self.base), total, self.base).astype(self.base.dtype)

    def with_finite_factors(self) -> "Factored":
        """For a mask, whose zeros would not cancel NaN. Where one is kept, the base shows it."""
        finite = lambda factor: jnp.where(jnp.isfinite(factor), factor, 0)
        return dataclasses.replace(self, terms=tuple(tuple(map(finite, t)) for t in self.terms))

    def like(self, base: Array, terms: Sequence[Term] | None = None) -> "Factored":
        """Another array from the same leaves."""
        own = self.terms if terms is None else tuple(terms)
        return Factored(base, own, self.leaves, self.is_activation or base.size > self.base.size)

    def mapped(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        """Another array, for which each factor is changed alike."""
        return self.like(base, [tuple(map(change, term)) for term in self.terms])

    def as_factor(self, array: Any) -> Array:
        """An array that broadcasts against this one, as a factor."""
        dtype = self.terms[0][0].dtype
        array = jnp.asarray(array)
        wide = jnp.promote_types(dtype, array.dtype) if array.dtype.kind == "f" else dtype
        return array.astype(wide).reshape((1,) * (self.base.ndim + 1 - array.ndim) + array.shape)


# A rule takes an equation and its operands. It gives the outputs, or None where it does not apply.
Rule = Callable[..., Factored | Sequence[Factored] | None]


def joined(base: Array, terms: Sequence[Term], operands: Sequence[Any]) -> Factored:
    """An array that comes from several operands."""
    own = [each for each in operands if isinstance(each, Factored)]
    leaves = frozenset().union(*(each.leaves for each in own))
    return Factored(base, tuple(terms), leaves, any(each.is_activation for each in own))


def applied(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The equation's outputs, with the base standing in for each operand that has factors."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {
        atom: own.base if isinstance(own, Factored) else own
        for atom, own in pairs
        if isinstance(atom, Var)
    }
    alone = Jaxpr((), list(given), equation.outvars, [equation], equation.effects, _NO_NAMES)
    return jax.core.eval_jaxpr(alone, [], *given.values())
