"""Spaces whose genome is bits: the bits themselves, or the numbers that they code."""

import math
from fractions import Fraction
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import bounds
from evojax_pop.core.space import along, as_space
from evojax_pop.kernels import random
from evojax_pop.spaces import rounding
from evojax_pop.spaces.box import Box, nearest_bounds
from evojax_pop.spaces.integer import Discrete
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced


class BitGenome(Discrete):
    """A space whose genome is a string of bits."""

    kind: ClassVar[str] = "bits"

    def from_unit(self, unit: Array) -> Array:
        return (unit >= 0.5).astype(jnp.int8)

    def to_unit(self, genomes: Array) -> Array:
        return 0.25 + 0.5 * genomes.astype(self.dtype)

    def loose_unit(self, key: Array, unit: Array) -> Array:
        firmness = 0.01 + 0.2 * random.uniform(key, unit.shape, unit.dtype)
        return 0.5 + jnp.where(unit >= 0.5, firmness, -firmness)


class Bits(BitGenome):
    """`n` bits. The objective receives an `int32` vector of zeros and ones.

    Example:
        >>> int(ep.maximize(jnp.sum, ep.Bits(20), ep.GA(), generations=100).fun)
        20
    """

    n: int = static()

    def __post_init__(self) -> None:
        checks.count(self, "n", self.n, most=checks.MOST_VARIABLES)

    @property
    def size(self) -> int:
        return self.n

    def decode(self, genome: Array) -> Array:
        return genome.astype(jnp.int32)

    def encode(self, x: Any) -> Array:
        return (jnp.asarray(x) >= 0.5).astype(jnp.int8)  # bits, whatever a traced x holds

    def check_points(self, x: Any, name: str) -> None:
        points = rounding.as_array(name, x)
        rounding.batch_shape(name, points, (self.n,))
        if not is_traced(points) and not np.isin(points, (0, 1)).all():
            raise ValueError(f"{name} must hold only zeros and ones, got {points}.")


class Binary(BitGenome):
    """A box searched as bits. The objective receives reals.

    A variable on [a, b] takes the least m bits with `(b - a) 10^decimals <= 2^m - 1`, and decodes
    as `a + integer(bits) (b - a) / (2^m - 1)`, most significant bit first. A grid finer than the
    box's precision can hold is refused: float32 holds at most 24 bits and float64 53.

    Args:
        box: The variables' ranges. A log-scaled box needs `bits`.
        decimals: The resolution, for all variables or for each.
        bits: The number of bits instead, for all variables or for each.
        gray: Use the Gray code, in which neighbors differ in one bit.

    Example:
        >>> space = ep.Binary(ep.Box([-3.0, 4.1], [12.1, 5.8]), decimals=4)
        >>> space.n_bits, space.lengths
        (33, (18, 15))
    """

    box: Box
    decimals: Any = static(4)
    bits: Any = static(None)
    gray: bool = static(False)
    lengths: tuple[int, ...] = static((), kw_only=True)

    def __post_init__(self) -> None:
        self._set(box=as_space(self.box))
        checks.instance(self, "box", self.box, Box, "ep.Box(lower, upper)")
        checks.flag(self, "gray", self.gray)
        if not is_traced(self.box) and (np.isinf(self.box.lower) | np.isinf(self.box.upper)).any():
            raise ValueError(f"Binary: a grid needs finite bounds, got {self.box}.")
        if self.bits is not None:
            lengths = self._per_variable("bits", least=1)
        elif is_traced(self.box) or self.box.log:
            raise ValueError("Binary: traced or log-scaled bounds need bits= instead of decimals.")
        else:
            ranges = zip(*self._known_bounds(), self._per_variable("decimals", 0), strict=True)
            # Decimal arithmetic: the float32 nearest to 0.7 must not cost a bit more than 0.7.
            steps = [(Fraction(str(b)) - Fraction(str(a))) * 10**t for a, b, t in ranges]
            lengths = tuple(max(math.ceil(count).bit_length(), 1) for count in steps)
        self._set(lengths=lengths)
        self._check_resolution()

    def _per_variable(self, name: str, least: int) -> tuple[int, ...]:
        given = np.asarray(getattr(self, name))
        if given.size not in (1, self.box.size):
            raise ValueError(
                f"Binary: {name} needs one entry, or one for each of the {self.box.size} "
                f"variables; got {given.size}."
            )
        values = tuple(np.broadcast_to(given.ravel(), self.box.size).tolist())
        for value in set(values):
            checks.count(self, name, value, least)
        self._set(**{name: values if given.ndim else values[0]})
        return values

    def _known_bounds(self) -> list[np.ndarray]:
        return [np.broadcast_to(end, self.box.shape).ravel() for end in nearest_bounds(self.box)]

    def _check_resolution(self) -> None:
        too_fine = np.array(self.lengths) > jnp.finfo(self.dtype).nmant + 1
        if not too_fine.any() and not is_traced(self.box) and not self.box.log:
            lower, upper = self._known_bounds()
            step = (upper.astype(float) - lower) / self._largest
            largest = np.nextafter(np.maximum(abs(lower), abs(upper)), 0)
            too_fine = (step > 0) & (step < np.spacing(largest))
        if too_fine.any():
            index = int(too_fine.argmax())
            raise ValueError(
                f"Binary: variable {index} takes {self.lengths[index]} bits, a finer grid than "
                f"{self.dtype} can hold on its range. Use fewer decimals or bits"
                f"{', or enable jax_enable_x64' if self.dtype == np.float32 else ''}."
            )

    @property
    def n_bits(self) -> int:
        """The length of the whole bit string."""
        return sum(self.lengths)

    @property
    def size(self) -> int:
        return self.n_bits

    @property
    def dtype(self) -> np.dtype:
        return self.box.dtype

    @property
    def _largest(self) -> np.ndarray:
        """Each variable's greatest integer."""
        return (2 ** np.array(self.lengths) - 1).astype(f"int{8 * self.dtype.itemsize}")

    def decode(self, genome: Any) -> Array:
        """The point for a bit string, or the points for an array of them."""
        bits = jnp.asarray(genome)
        if bits.shape[-1:] != (self.n_bits,):
            raise ValueError(f"Binary: expected {self.n_bits} bits, got shape {bits.shape}.")
        lengths, widest = np.array(self.lengths), max(self.lengths)
        powers = np.arange(widest)[::-1]
        if min(self.lengths) < widest:
            bits = bits[..., np.maximum(np.cumsum(lengths)[:, None] - 1 - powers, 0).ravel()]
        bits = bits.reshape(*bits.shape[:-1], len(lengths), widest).astype(self._largest.dtype)
        weights = np.where(powers < lengths[:, None], 2**powers, 0).astype(bits.dtype)
        integers = (bits * along(weights, bits)).sum(axis=-1, dtype=bits.dtype)
        for power in range(widest.bit_length() if self.gray else 0):
            integers = integers ^ (integers >> 2**power)
        return self.box.decode(self._grid(integers))

    def encode(self, x: Any) -> Array:
        """The bits of the nearest grid point, for one point or a batch."""
        reals = bounds.clip(self.box, self.box.encode(x))
        geometry, largest = self.box.geometry, along(self._largest, reals)
        share = (reals - along(geometry.lower, reals)) / along(geometry.divisor, reals)
        guess = jnp.round(share * largest.astype(self.dtype)).astype(largest.dtype)
        # On the finest grids the guess is off by rounding, so its neighbors are tried too.
        nearby = jnp.stack([jnp.clip(guess + shift, 0, largest) for shift in (0, -1, 1, -2, 2)])
        nearest = jnp.abs(self._grid(nearby) - reals[None]).argmin(axis=0, keepdims=True)
        integers = jnp.take_along_axis(nearby, nearest, axis=0)[0]
        if self.gray:
            integers = integers ^ (integers >> 1)
        spread = integers[..., np.repeat(np.arange(self.box.size), self.lengths)]
        powers = np.concatenate([np.arange(length)[::-1] for length in self.lengths])
        return ((spread >> along(powers.astype(spread.dtype), spread)) & 1).astype(jnp.int8)

    def _grid(self, integers: Array) -> Array:
        lower, upper, width, center, _ = (along(part, integers) for part in self.box.geometry)
        largest = along(self._largest.astype(self.dtype), integers)
        index = integers.astype(self.dtype)
        # Measured from the middle, every offset is exact and the products stay small.
        reals = jnp.clip(center + (index - largest / 2) * (width / largest), lower, upper)
        return jnp.where(index == 0, lower, jnp.where(index == largest, upper, reals))

    def check_points(self, x: Any, name: str) -> None:
        self.box.check_points(x, name)

    def check_precision(self, name: str) -> None:
        if self.box.log:  # any other grid was checked when it was made
            self.box.check_precision(name)

    def in_float64(self) -> "Binary":
        return self.replace(box=self.box.in_float64(), bits=self.lengths)

    @property
    def is_valid(self) -> Array:
        return self.box.is_valid

    @property
    def coding(self) -> Any:
        return ["Binary", self.box.coding, list(self.lengths), bool(self.gray)]
