"""What operators share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.support import jax_settings
from evojax_pop.support.structs import Struct

EVERY_KIND = ("real", "bits", "permutation")


class Operator(Struct):
    """An operator; `space_kinds` lists the genomes that it suits."""

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__call__" in vars(cls):  # users call operators on their own too
            cls.__call__ = jax_settings.with_usual_promotion(vars(cls)["__call__"])  # type: ignore[method-assign]

    def check(self, space: Space) -> None:
        """Refuse a space that does not suit."""
        if space.kind not in self.space_kinds:
            family = type(self).__module__.rpartition(".")[2]
            raise TypeError(
                f"{family}.{type(self).__name__} needs a {' or '.join(self.space_kinds)} genome, "
                f"but {type(space).__name__} has a {space.kind} genome. Choose another operator, "
                "or leave it out for one that suits."
            )


def real_dtype(genomes: Array) -> Any:
    """The float dtype for arithmetic on `genomes`."""
    return genomes.dtype if jnp.issubdtype(genomes.dtype, jnp.floating) else jnp.result_type(float)


def two_positions(key: ArrayLike, shape: tuple[int, ...], limit: int) -> tuple[Array, Array]:
    """Two different positions below `limit`, the smaller first; both 0 if there is only one."""
    first_key, second_key = random.split(key)
    first = random.integers(first_key, shape, limit)
    second = random.distinct(second_key, [first], [limit])[0] if limit > 1 else first
    return jnp.minimum(first, second), jnp.maximum(first, second)


def best_claims(slots: Array, fitness: Fitness, size: int) -> Array:
    """Whether each claimant is the best of those who claim its slot."""
    ranks = fitness.ranks()
    return ranks == jnp.full(size, len(ranks), ranks.dtype).at[slots].min(ranks)[slots]
