"""Random draws for whole populations.

A draw is a keyed hash of each element's position, so it fuses into its consumer, shards
without communication and costs a fraction of Threefry. The streams are statistical, not
cryptographic; `bench/quality/randomness.py` feeds them to dieharder.
"""

import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from evojax_pop.kernels import sorting
from evojax_pop.kernels.buffers import computed_once

Shape = tuple[int, ...]
_U32 = np.uint32

# Our fits, highest power first: log2(m) on [1, 2], and sqrt(2) erfinv(u) / u as a quotient of
# polynomials in -log2(1 - u^2), over every float32 uniform.
_LOG2 = (-0.0800124786, 0.635523526, -2.0994362, 4.04965616, -2.50563102)
_NUMERATOR = (0.00261930987, 0.0365452187, 0.294069403, 1.2533321)
_DENOMINATOR = (0.000135755836, 0.0133295813, 0.0531723246, 1.0)


def as_key(key: ArrayLike) -> Array:
    """Turn an int, a typed JAX key or a legacy `uint32[2]` key into a typed Threefry key."""
    return _wrap(key_words(key))


def key_words(key: Any) -> Any:
    """The two `uint32` words of any accepted form of key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], _U32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == ():
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), _U32)
        if jnp.issubdtype(dtype, jnp.integer):
            # Zeros of their own would not lie where the seeds of a `vmap` do.
            high = key >> 32 if dtype.itemsize == 8 else key ^ key
            return jnp.stack([high, key]).astype(_U32)
    if dtype == _U32 and shape == (2,):
        return key
    given = repr(key) if dtype is None else f"an array of shape {shape} and dtype {dtype}"
    raise TypeError(
        f"key must be an int, one typed JAX key or one uint32[2] key, got {given}. "
        "To run many keys, use jax.vmap."
    )


def _wrap(words: ArrayLike) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


@functools.partial(jax.jit, inline=True)  # traced once for each shape
def _hash(x: Any, second: Any) -> Array:
    """Wellons' triple32 of a counter plus one key word, with the `second` added after one round."""
    x = (x ^ (x >> 17)) * _U32(0xED5AD4BB)
    x = ((x ^ (x >> 11)) + second) * _U32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * _U32(0x31848BAB)
    return x ^ (x >> 14)


def _constant(label: object) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(str(label).encode()).digest()[:8], "<u4")


def fold(key: ArrayLike, data: ArrayLike) -> Array:
    """A new key for each integer in `data`, which may be traced."""
    words = jnp.asarray(key_words(key)) + _constant("fold")
    return _wrap(_hash(jnp.asarray(data).astype(_U32)[..., None] + words, words[::-1]))


def split(key: ArrayLike, count: int = 2) -> list[Array]:
    """A few keys for separate draws. Use `fold` for a key per generation or individual."""
    words = jnp.asarray(key_words(key)) * _U32(0x9E3779B1)
    return [_wrap(words + _constant(stream)) for stream in range(count)]


def bits(key: ArrayLike, shape: Shape) -> Array:
    """Uniform `uint32` words."""
    if math.prod(shape) > 2**32:  # the counter would wrap and repeat rows
        return jax.vmap(lambda row: bits(row, shape[1:]))(fold(key, jnp.arange(shape[0])))
    words = key_words(key)
    # The key goes in first: XLA would store a bare counter, as large as the draw, outside the loop.
    # It is scrambled, since the words of the seeds s and s + 1 would give related streams.
    start: Any = _hash(jnp.asarray(words[0]) + _U32(0x9E3779B9), words[1])
    for axis, length in enumerate(shape):
        offsets = lax.iota(_U32, length) * _U32(math.prod(shape[axis + 1 :]))
        start = start[..., None] + offsets.reshape((1,) * axis + (length,))
    return _hash(start, words[1])


def _is_double(dtype: DTypeLike) -> bool:
    return jax.dtypes.canonicalize_dtype(dtype) == np.float64


def _fine(key: ArrayLike, shape: Shape) -> Array:
    """The last 20 bits of a float64 draw. Its first are those of float32, so the two agree."""
    return (bits(split(key, 1)[0], shape) >> 12).astype(float) * 2.0**-52


def uniform(key: ArrayLike, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform numbers in [0, 1)."""
    if _is_double(dtype):
        return bits(key, shape).astype(float) * 2.0**-32 + _fine(key, shape)
    return (bits(key, shape) >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def uniform_pair(key: ArrayLike, shape: Shape, dtype: DTypeLike) -> tuple[Array, Array]:
    """Two arrays uniform in (0, 1) for the price of one, with 16 bits each."""
    words = bits(key, shape)
    scaled = lambda half: half.astype(jnp.int32).astype(dtype) * 2.0**-16 + 2.0**-17
    return scaled(words >> 16), scaled(words & 0xFFFF)


def symmetric(key: ArrayLike, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform numbers in (-1, 1), symmetric about zero and never zero."""
    if _is_double(dtype):
        coarse = bits(key, shape).astype(jnp.int32).astype(float) * 2.0**-31
        return coarse + 2 * _fine(key, shape) + 2.0**-52
    return ((bits(key, shape).astype(jnp.int32) >> 7) | 1).astype(jnp.float32) * 2.0**-24


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def normal_quantile(u: Array) -> Array:
    """`sqrt(2) erfinv(u)` for the values of `symmetric`; within 1e-4 in float32."""
    if _is_double(u.dtype):
        return math.sqrt(2) * lax.erf_inv(u)
    # Branch-free arithmetic vectorizes for every shape, which XLA's erf_inv does not.
    word = lax.bitcast_convert_type((1 - u) * (1 + u), jnp.int32)
    mantissa = lax.bitcast_convert_type((word & 0x7FFFFF) | 0x3F800000, jnp.float32)
    minus_log2 = (127 - (word >> 23)).astype(jnp.float32) - _polynomial(_LOG2, mantissa)
    # XLA repeats cheap arithmetic for each consumer, but a quotient it computes once.
    return u * _polynomial(_NUMERATOR, minus_log2) / _polynomial(_DENOMINATOR, minus_log2)


def normal(key: ArrayLike, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
    """Standard normal numbers, whose tails end at 5.4.

    They have the digits of float32 in any dtype: a step needs no more, however small it is scaled.
    """
    noise = normal_quantile(symmetric(key, shape))
    return noise.astype(float) if _is_double(dtype) else noise


def mirrored_normal(
    key: ArrayLike, shape: tuple[int, int], dtype: DTypeLike = jnp.float32
) -> Array:
    """Standard normal rows in adjacent pairs z, -z; with an odd count the last has no partner."""
    row, of_pairs = jnp.arange(shape[0]), jax.vmap(lambda pair: normal(pair, shape[1:], dtype))
    # A pair is drawn once if no usual split over devices parts it, and storing it costs little.
    if shape[0] % 128 == 0 and math.prod(shape) <= 2**24:
        noise = jnp.repeat(of_pairs(fold(key, jnp.arange(shape[0] // 2))), 2, axis=0)
    else:  # each row is drawn on its own, so any split stays local
        noise = of_pairs(fold(key, row // 2))
    # A choice between noise and -noise would use it twice, and XLA would store it whole.
    return noise * (1 - 2 * (row[:, None] % 2)).astype(noise.dtype)


def cauchy(key: ArrayLike, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
    """Standard Cauchy numbers."""
    return jnp.tan(symmetric(key, shape, dtype) * (math.pi / 2))


def bernoulli(key: ArrayLike, probability: ArrayLike, shape: Shape = ()) -> Array:
    """True with the given probability, resolved to 2^-24."""
    # Comparing integers is cheaper, and lets the compiler drop a draw that is certain.
    threshold = jnp.ceil(jnp.asarray(probability, jnp.float32) * 2.0**24).astype(jnp.int32)
    return (bits(key, shape) >> 8).astype(jnp.int32) < threshold


def row_choices(key: ArrayLike, probability: ArrayLike, shape: Shape) -> Array:
    """`bernoulli` for flags that many elements read; XLA would draw them anew for each element."""
    return (jnp.asarray(probability) >= 1) | (computed_once(uniform(key, shape)) < probability)


def integers(key: ArrayLike, shape: Shape, limit: ArrayLike) -> Array:
    """Uniform `int32` in [0, limit), with a relative bias below `limit / 2^32`."""
    divisor = jnp.broadcast_to(jnp.asarray(limit).astype(_U32), shape)
    return lax.rem(bits(key, shape), divisor).astype(jnp.int32)


def distinct(key: ArrayLike, taken: Sequence[Array], limits: Sequence[ArrayLike]) -> list[Array]:
    """One index array per limit, unlike the others and unlike `taken`, element by element.

    The arrays in `taken` differ from each other; limits must not decrease.
    """
    ascending: list[Array] = []

    def insert(index: Array) -> None:
        for position, other in enumerate(ascending):
            ascending[position], index = jnp.minimum(other, index), jnp.maximum(other, index)
        ascending.append(index)

    for index in taken:
        insert(index)
    drawn = []
    for part, limit in zip(split(key, len(limits)), limits, strict=True):
        index = integers(part, taken[0].shape, limit - len(ascending))
        for other in ascending:
            index = index + (index >= other)
        insert(index)
        drawn.append(index)
    return drawn


def permutation(key: ArrayLike, shape: Shape) -> Array:
    """Uniform permutations of `range(shape[-1])` along the last axis."""
    shuffle = jnp.vectorize(lambda words: sorting.order([words]), signature="(n)->(n)")
    return shuffle((bits(key, shape) >> 1).astype(jnp.int32))


def fingerprints(rows: Array) -> Array:
    """Two `uint32` words for each row, which unequal rows share once in 2^64."""
    is_float = jnp.issubdtype(rows.dtype, jnp.floating)
    words = lax.bitcast_convert_type(rows, jnp.uint32) if is_float else rows.astype(jnp.uint32)
    words = words.reshape(len(rows), -1, 1)
    return _hash(words, bits(1, (1, words.shape[1], 2))).sum(axis=1, dtype=jnp.uint32)
