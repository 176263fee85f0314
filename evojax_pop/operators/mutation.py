"""Mutation: `mutation(key, genomes, space)` gives the mutated genomes.

The genes lie on the last axis. A `rate` is the probability for each gene and defaults to 1/n.
A `sigma` multiplies the space's scale, or 1 without a space. Any function with this signature
can stand in. Real genes may end up outside the space; the GA repairs them.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core.space import Space, along
from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import positions
from evojax_pop.operators.base import Operator, real_dtype, two_positions
from evojax_pop.support import checks
from evojax_pop.support.structs import Number

__all__ = [
    "BitFlip",
    "Cauchy",
    "Gaussian",
    "Inversion",
    "Mutation",
    "Polynomial",
    "Sometimes",
    "Swap",
    "UniformReset",
]


class Mutation(Operator):
    """Base of the mutation operators."""

    def __call__(self, key: ArrayLike, genomes: Array, space: Space | None = None) -> Array:
        """The mutated genomes."""
        raise NotImplementedError


class _PerGene(Mutation):
    space_kinds: ClassVar[tuple[str, ...]] = ("real",)

    def __post_init__(self) -> None:
        if self._rate is not None:
            checks.probability(self, "rate", self._rate)

    @property
    def _rate(self) -> Any:
        return vars(self)["rate"]  # each subclass declares it, to place it among its arguments

    def __call__(self, key: ArrayLike, genomes: Array, space: Space | None = None) -> Array:
        gene_key, change_key = random.split(key)
        rate = 1 / genomes.shape[-1] if self._rate is None else self._rate
        is_hit = random.bernoulli(gene_key, rate, genomes.shape)
        return jnp.where(is_hit, self._changed(change_key, genomes, space), genomes)

    def _changed(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        raise NotImplementedError


def _scale(genomes: Array, space: Space | None, sigma: Number = 1.0) -> Array:
    return along(sigma if space is None else sigma * space.geometry.scale, genomes)


class Gaussian(_PerGene):
    """Adds normal noise of standard deviation `sigma`."""

    sigma: Number = 0.1
    rate: Number | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number(self, "sigma", self.sigma, 0)

    def _noise(self, key: ArrayLike, genomes: Array) -> Array:
        return random.normal(key, genomes.shape, real_dtype(genomes))

    def _changed(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        return genomes + _scale(genomes, space, self.sigma) * self._noise(key, genomes)


class Cauchy(Gaussian):
    """Adds Cauchy noise whose median size is `sigma`."""

    sigma: Number = 0.02

    def _noise(self, key: ArrayLike, genomes: Array) -> Array:
        return random.cauchy(key, genomes.shape, real_dtype(genomes))


class Polynomial(_PerGene):
    """Adds `d` times the scale, where `d` in (-1, 1) has density `(eta + 1) (1 - |d|)^eta / 2`."""

    eta: Number = 20.0
    rate: Number | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number(self, "eta", self.eta, 0)

    def _changed(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        u = random.symmetric(key, genomes.shape, real_dtype(genomes))
        size = 1 - jnp.exp(jnp.log(jnp.abs(u)) / (self.eta + 1))
        return genomes + _scale(genomes, space) * jnp.sign(u) * size


class UniformReset(_PerGene):
    """Draws a gene afresh from the space."""

    rate: Number | None = None
    space_kinds: ClassVar[tuple[str, ...]] = ("real", "bits")

    def _changed(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        if space is None:
            raise TypeError("mutation.UniformReset needs the space: call it with (key, x, space).")
        return space.from_unit(random.uniform(key, genomes.shape, space.dtype))


class BitFlip(_PerGene):
    """Flips bits."""

    rate: Number | None = None
    space_kinds: ClassVar[tuple[str, ...]] = ("bits",)

    def _changed(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        if jnp.issubdtype(genomes.dtype, jnp.floating):
            raise TypeError(f"mutation.BitFlip needs bits, got {genomes.dtype}. Use Gaussian.")
        return (genomes == 0).astype(genomes.dtype)


class _Rearranging(Mutation):
    def __call__(self, key: ArrayLike, genomes: Array, space: Space | None = None) -> Array:
        first, last = two_positions(key, (*genomes.shape[:-1], 1), genomes.shape[-1])
        place = positions(genomes)
        source = jnp.where(self._is_mirrored(place, first, last), first + last - place, place)
        return jnp.take_along_axis(genomes, source, axis=-1, mode="promise_in_bounds")

    def _is_mirrored(self, place: Array, first: Array, last: Array) -> Array:
        raise NotImplementedError


class Swap(_Rearranging):
    """Swaps two genes of each genome."""

    space_kinds: ClassVar[tuple[str, ...]] = ("permutation", "bits")

    def _is_mirrored(self, place: Array, first: Array, last: Array) -> Array:
        return (place == first) | (place == last)


class Inversion(_Rearranging):
    """Reverses a segment of each genome."""

    space_kinds: ClassVar[tuple[str, ...]] = ("permutation", "bits")

    def _is_mirrored(self, place: Array, first: Array, last: Array) -> Array:
        return (place >= first) & (place <= last)


class Sometimes(Mutation):
    """Applies `mutation` to each individual with probability `chance`."""

    mutation: Any
    chance: Number = 0.5

    def __post_init__(self) -> None:
        checks.probability(self, "chance", self.chance)

    def check(self, space: Space) -> None:
        if isinstance(self.mutation, Operator):
            self.mutation.check(space)

    def __call__(self, key: ArrayLike, genomes: Array, space: Space | None = None) -> Array:
        chance_key, mutation_key = random.split(key)
        is_hit = random.row_choices(chance_key, self.chance, (*genomes.shape[:-1], 1))
        return jnp.where(is_hit, self.mutation(mutation_key, genomes, space), genomes)
