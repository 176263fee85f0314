"""Whole numbers between bounds."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.space import Geometry, Space, along
from evojax_pop.spaces import rounding
from evojax_pop.spaces.unpinned import unpinned
from evojax_pop.support import checks
from evojax_pop.support.structs import static
from evojax_pop.support.tracing import is_traced


class PlainInteger(int):
    """An `int`, which JSON and other libraries take. It does all that NumPy's integer does."""

    def __new__(cls, value: Any) -> "PlainInteger":
        number = super().__new__(cls, value)
        number.__dict__["_numpy"] = value if isinstance(value, np.integer) else np.int64(value)
        return number

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_numpy":
            raise AttributeError(name)
        return getattr(self._numpy, name)

    def __getitem__(self, index: Any) -> Any:
        return self._numpy[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return PlainInteger, (self._numpy,)

    __iter__ = None  # or `__getitem__` would make it a sequence
    __hash__ = int.__hash__


def _as_numpy_would(operation: Callable[..., Any], is_reflected: bool) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        plain = [each._numpy if isinstance(each, PlainInteger) else each for each in operands]
        found = operation(*(plain[::-1] if is_reflected else plain))
        return PlainInteger(found) if isinstance(found, np.integer) else found

    return method


_TWO_SIDED = "add sub mul truediv floordiv mod pow and or xor lshift rshift"
_OTHERS = "neg pos abs invert lt le gt ge eq ne"
for _name in f"{_TWO_SIDED} {_OTHERS}".split():
    _operation = getattr(operator, f"__{_name}__")
    setattr(PlainInteger, f"__{_name}__", _as_numpy_would(_operation, False))
    if _name in _TWO_SIDED.split():
        setattr(PlainInteger, f"__r{_name}__", _as_numpy_would(_operation, True))


# At this standard deviation, about 1% of samples leave a cell of width 1 from its middle.
MIN_STEP = 0.2


def unit_geometry(size: int, dtype: np.dtype) -> Geometry:
    """The unit cube, as the code of something discrete."""
    return Geometry(*(jnp.full(size, value, dtype) for value in (0, 1, 1, 0.5, MIN_STEP)))


class Discrete(Space):
    """A space whose genome holds integers. In a mixed space it is coded in the unit cube."""

    def to_unit(self, genomes: Array) -> Array:
        """Points of the unit cube that `from_unit` maps to `genomes`."""
        raise NotImplementedError

    def loose_unit(self, key: Array, unit: Array) -> Array:
        """Random points of the unit cube for the same genomes, near those for other genomes."""
        raise NotImplementedError


def _check_whole(label: str, values: Any) -> None:
    if not is_traced(values) and np.any(values != np.round(values)):
        raise ValueError(f"{label} must hold whole numbers, got {values}.")


class Integer(Space):
    """Whole numbers from `lower` to `upper`, both included. The objective receives integers.

    Every algorithm can search them: the genome is a real number that is rounded. An `on_host`
    function gets a scalar as an `int` that has the methods of a NumPy integer too.

    Args:
        lower: A scalar, list or array.
        upper: The same.
        shape: The shape of a point; by default that of the bounds.
        log: Search the logarithm, so that each decade gets equal attention.
        step: Take only `lower`, `lower + step` and so on, as far as `upper` allows.

    Example:
        >>> space = ep.Integer(10, 500, step=10)
        >>> int(ep.minimize(lambda k: jnp.abs(k - 72), space, ep.DE(), generations=20).x)
        70
    """

    lower: Any
    upper: Any
    shape: Any = static(None)
    log: bool = static(False)
    step: int = static(1)

    def __post_init__(self) -> None:
        lower = rounding.as_array("Integer: lower", self.lower)
        upper = rounding.as_array("Integer: upper", self.upper)
        shape = rounding.common_shape("Integer", lower, upper, self.shape)
        rounding.check_order("Integer", lower, upper)
        checks.flag(self, "log", self.log)
        checks.count(self, "step", self.step)
        if self.log and not is_traced(lower) and np.any(lower < self.step):
            raise ValueError(f"Integer: log=True needs lower of at least {self.step}, got {lower}.")
        whole = jnp.result_type(int)
        resolved = 2 ** (jnp.finfo(jnp.result_type(float)).nmant - 1 - 2 * bool(self.log))
        limit = min(resolved * int(self.step), np.iinfo(whole).max // 2)
        for name, bound in (("lower", lower), ("upper", upper)):
            _check_whole(f"Integer: {name}", bound)
            if not is_traced(bound) and np.abs(bound).max() > limit:
                raise ValueError(
                    f"Integer: {name} must be within +-{limit} at this precision, got {bound}. "
                    "Enable jax_enable_x64, or search a coarser grid with step=."
                )
        self._set(lower=lower.astype(whole), upper=upper.astype(whole), shape=shape)
        self._set(log=bool(self.log), step=int(self.step))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_continuous(self) -> bool:
        return False

    @property
    def _last_digit(self) -> Any:
        """The steps from `lower` to the greatest value."""
        return (self.upper - self.lower) // self.step

    def _to_genome(self, digits: Any) -> Array:
        """The genome for a number of steps from `lower`, which need not be whole."""
        digits = jnp.asarray(digits).astype(self.dtype)
        digits = jnp.broadcast_to(digits, np.broadcast_shapes(digits.shape, self.shape))
        first, last = self._ends_in_steps(digits)
        # Measured from the top, the logarithm is small where values lie closest together.
        return jnp.log((first + digits) / last) if self.log else jnp.floor(first) + digits

    def _ends_in_steps(self, like: Array) -> tuple[Array, Array]:
        first = along(self.lower.astype(self.dtype) / self.step, like)
        return first, first + along(self._last_digit.astype(self.dtype), like)

    def _digits(self, genome: Array) -> Array:
        """The whole steps from `lower`, shaped like points."""
        x = genome.reshape(genome.shape[:-1] + self.shape).astype(self.dtype)
        first, last = self._ends_in_steps(x)
        digits = (
            jnp.round(jnp.exp(x) * last - first) if self.log else jnp.round(x) - jnp.floor(first)
        )
        return jnp.clip(digits.astype(self.lower.dtype), 0, along(self._last_digit, x))

    @property
    def geometry(self) -> Geometry:
        is_free = jnp.asarray(self._last_digit > 0, self.dtype)
        # Half a cell beyond each end gives the ends their full share.
        lower = self._to_genome(-is_free / 2)
        upper = self._to_genome(self._last_digit.astype(self.dtype) + is_free / 2)
        min_step = jnp.broadcast_to(MIN_STEP * is_free, self.shape)
        if self.log:  # that of a cell in the middle of the scale
            min_step *= lax.rsqrt(jnp.multiply(*self._ends_in_steps(lower)))
        parts = lower, upper, upper - lower, (lower + upper) / 2, min_step
        return Geometry(*(rounding.per_coordinate(part, self.shape) for part in parts))

    @property
    def coding(self) -> Any:
        return ["Integer", list(self.shape), self.log, self.step]

    def without_pinned(self) -> Space:
        if is_traced(self):
            return self
        is_free = np.subtract(self.upper, self.lower) >= self.step
        return unpinned(self, np.broadcast_to(is_free, self.shape).ravel())

    def in_float64(self) -> "Integer":
        return self.replace()

    def decode(self, genome: Array) -> Array:
        digits = self._digits(genome)
        return along(self.lower, digits) + self.step * digits

    def present(self, x: Any) -> Any:
        return PlainInteger(x) if isinstance(x, np.integer) else x

    def encode(self, x: Any) -> Array:
        x = jnp.asarray(x).astype(self.lower.dtype)
        digits = (x - along(self.lower, x)) // self.step
        return rounding.flatten_points(self._to_genome(digits), self.shape)

    def check_points(self, x: Any, name: str) -> None:
        points = rounding.as_array(name, x)
        rounding.batch_shape(name, points, self.shape)
        rounding.check_inside(name, points, self.lower, self.upper)
        _check_whole(name, points)
        if not is_traced(points, self) and np.any((points - np.asarray(self.lower)) % self.step):
            raise ValueError(
                f"{name} must be {self.lower} plus a multiple of step={self.step}, got {points}."
            )
