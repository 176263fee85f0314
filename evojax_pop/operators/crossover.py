"""Crossover: `crossover(key, a, b, space)` gives two children for each pair of parents.

`a` and `b` are genomes, or arrays of them with the genes on the last axis. Any function with
this signature can stand in. Children of real genomes may lie outside; the GA repairs them.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_pop.core.space import Space, along
from evojax_pop.kernels import bitsets, random
from evojax_pop.kernels.indexing import positions, scatter_each, take_each
from evojax_pop.kernels.linalg import running_count
from evojax_pop.operators.base import Operator, real_dtype, two_positions
from evojax_pop.spaces.binary import Binary
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, static

__all__ = [
    "SBX",
    "Blend",
    "Crossover",
    "Interpolation",
    "KPoint",
    "Order",
    "PartiallyMapped",
    "PerVariable",
    "SinglePoint",
    "TwoPoint",
    "Uniform",
    "exchange",
]

Pair = tuple[Array, Array]


class Crossover(Operator):
    """Base of the crossover operators."""

    def __call__(self, key: ArrayLike, a: Array, b: Array, space: Space | None = None) -> Pair:
        """Two children for each pair of parents."""
        raise NotImplementedError


def exchange(a: Array, b: Array, mask: Array) -> Pair:
    """The parents with their genes swapped where `mask` holds."""
    return jnp.where(mask, b, a), jnp.where(mask, a, b)


class _Masked(Crossover):
    space_kinds: ClassVar[tuple[str, ...]] = ("real", "bits")

    def __call__(self, key: ArrayLike, a: Array, b: Array, space: Space | None = None) -> Pair:
        return exchange(a, b, self._mask(key, a, space))

    def _mask(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        raise NotImplementedError


class Uniform(_Masked):
    """Swaps each gene with probability `p`."""

    p: Number = 0.5

    def __post_init__(self) -> None:
        checks.probability(self, "p", self.p)

    def _mask(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        return random.bernoulli(key, self.p, genomes.shape)


def _cut_mask(key: ArrayLike, genomes: Array, cuts: int) -> Array:
    """True in every second segment between distinct cuts; short genomes get fewer cuts."""
    gaps = genomes.shape[-1] - 1
    mask = jnp.zeros(genomes.shape, bool)
    before_all = jnp.zeros((*genomes.shape[:-1], 1), jnp.int32)
    for cut in random.distinct(key, [before_all], [gaps + 1] * min(cuts, gaps)):
        mask = mask ^ (positions(genomes) >= cut)
    return mask


class KPoint(_Masked):
    """Cuts at `k` different places and swaps every second segment."""

    k: int = static(3)

    def __post_init__(self) -> None:
        checks.count(self, "k", self.k)

    def _mask(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        return _cut_mask(key, genomes, self.k)


class SinglePoint(_Masked):
    """Cuts once and swaps the tails."""

    def _mask(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        return _cut_mask(key, genomes, 1)


class TwoPoint(_Masked):
    """Cuts twice and swaps the middle."""

    def _mask(self, key: ArrayLike, genomes: Array, space: Space | None) -> Array:
        return _cut_mask(key, genomes, 2)


class PerVariable(_Masked):
    """Single-point crossover inside each coded variable of a `Binary` space."""

    def check(self, space: Space) -> None:
        checks.instance("crossover.PerVariable", "the space", space, Binary, "ep.Binary(box)")

    def _mask(self, key: ArrayLike, genomes: Array, space: Any) -> Array:
        self.check(space)
        lengths = np.array(space.lengths, np.int32)
        shape = (*genomes.shape[:-1], len(lengths))
        cuts = random.integers(key, shape, np.maximum(lengths - 1, 1))
        cuts = cuts + along(np.cumsum(lengths, dtype=np.int32) - lengths + 1, cuts)
        return positions(genomes) >= cuts[..., np.repeat(np.arange(len(lengths)), lengths)]


class _Arithmetic(Crossover):
    space_kinds: ClassVar[tuple[str, ...]] = ("real",)

    def __call__(self, key: ArrayLike, a: Array, b: Array, space: Space | None = None) -> Pair:
        shift = self._share(key, a.shape, real_dtype(a)) * (b - a)
        return a + shift, b - shift

    def _share(self, key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        """How far the first child lies from `a` toward `b`; the second mirrors it."""
        raise NotImplementedError


class Interpolation(_Arithmetic):
    """`(1 - t) a + t b` and its mirror image; by default `t` is uniform for each pair."""

    t: Number | None = None

    def __post_init__(self) -> None:
        if self.t is not None:
            checks.probability(self, "t", self.t)

    def _share(self, key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return random.uniform(key, (*shape[:-1], 1), dtype) if self.t is None else self.t


class Blend(_Arithmetic):
    """BLX: each gene is uniform on the parents' interval, widened by `alpha` of it each way."""

    alpha: Number = 0.5

    def __post_init__(self) -> None:
        checks.number(self, "alpha", self.alpha, 0)

    def _share(self, key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return (1 + 2 * self.alpha) * random.uniform(key, shape, dtype) - self.alpha


class SBX(_Arithmetic):
    """Simulated binary crossover (Deb and Agrawal, 1995).

    The children lie `beta` times as far apart as their parents, about the same middle, with
    `P(beta < t) = t^(eta + 1) / 2` for `t <= 1` and the same law for `1 / beta`. Each crossed
    gene goes to either child with equal chance.

    Args:
        eta: The larger, the closer the children stay to their parents.
        rate: The probability that a gene is crossed.
    """

    eta: Number = 15.0
    rate: Number = 0.5

    def __post_init__(self) -> None:
        checks.number(self, "eta", self.eta, 0)
        checks.probability(self, "rate", self.rate)

    def _share(self, key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        spread_key, gene_key = random.split(key)
        u = random.symmetric(spread_key, shape, dtype)
        beta = jnp.exp(jnp.sign(u) * jnp.log(jnp.abs(u)) / (self.eta + 1))
        side = random.symmetric(gene_key, shape, dtype)
        return jnp.where(jnp.abs(side) < self.rate, (1 - jnp.sign(side) * beta) / 2, 0)


class _SegmentKeeping(Crossover):
    space_kinds: ClassVar[tuple[str, ...]] = ("permutation",)

    def __call__(self, key: ArrayLike, a: Array, b: Array, space: Space | None = None) -> Pair:
        start, end = two_positions(key, (*a.shape[:-1], 1), a.shape[-1] + 1)
        return self.child(a, b, start, end), self.child(b, a, start, end)

    def child(self, a: Array, b: Array, start: Array, end: Array) -> Array:
        """The child that keeps `a[..., start:end]`; the ends broadcast against the genes."""
        raise NotImplementedError


class Order(_SegmentKeeping):
    """Order crossover: keeps a segment of one parent, and goes on in the other's order."""

    def child(self, a: Array, b: Array, start: Array, end: Array) -> Array:
        ends = along(start, a), along(end, a)
        if a.shape[-1] > bitsets.MOST_MEMBERS:
            return self._by_scattering(a, b, *ends)
        return self._by_bitsets(a, b, *ends)

    def _by_bitsets(self, a: Array, b: Array, start: Array, end: Array) -> Array:
        size, place = a.shape[-1], positions(a)
        is_kept = (place >= start) & (place < end)
        sources = bitsets.set_of(place, bitsets.contains(bitsets.set_of(a, ~is_kept), b))
        # Both the reading of b and the filling start after the segment, and wrap around.
        turn = jnp.where(place < end, place - end + size, place - end)
        turn += bitsets.count_below(sources, end[..., :1])
        count = size - (end - start)
        source = bitsets.nth_member(sources, jnp.where(turn < count, turn, turn - count))
        return jnp.where(is_kept, a, take_each(b, jnp.where(is_kept, 0, source)))

    def _by_scattering(self, a: Array, b: Array, start: Array, end: Array) -> Array:
        size = a.shape[-1]
        place_in_a = take_each(scatter_each(a, positions(a)), b)
        is_free = (place_in_a < start) | (place_in_a >= end)
        count = running_count(is_free)
        turn = count - 1 - take_each(count, end[..., :1] - 1)
        place = end + jnp.where(turn < 0, turn + size - (end - start), turn)
        return scatter_each(jnp.where(is_free, place - size * (place >= size), place_in_a), b)


class PartiallyMapped(_SegmentKeeping):
    """PMX: keeps a segment of one parent, and the other's remaining genes where they fit."""

    def child(self, a: Array, b: Array, start: Array, end: Array) -> Array:
        is_kept = (positions(a) >= start) & (positions(a) < end)
        substitute = scatter_each(a, jnp.where(is_kept, b, a))
        for _ in range(a.shape[-1].bit_length()):  # each pass doubles the chains that are resolved
            substitute = take_each(substitute, substitute)
        return jnp.where(is_kept, a, take_each(substitute, b))
