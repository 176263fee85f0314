"""One of several options, in no order."""

import functools
import numbers
import operator
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core.space import Geometry, Space
from evojax_pop.kernels import random
from evojax_pop.spaces.integer import unit_geometry
from evojax_pop.spaces.unpinned import unpinned
from evojax_pop.support import checks, digests, structs
from evojax_pop.support.tracing import is_traced


class Choice(Space):
    """One of `options`. Each option has a score in the genome, so none lies between others.

    A JAX objective receives the option if all options are numbers, and else its index. An
    `on_host` objective, and `result.x` outside `jit`, get the option itself. Options that are
    equal, such as 1, 1.0 and True, are told apart by their position and their type.

    Args:
        options: Any values.
        static: Hand a JAX function the option itself too, so that it may set a shape or be called.
            The function is then compiled for each combination of such options that is met.

    Example:
        >>> space = ep.Choice(["relu", "tanh", "gelu"])
        >>> ep.minimize(lambda i: jnp.array([3.0, 1.0, 2.0])[i], space, max_evals=100).x
        'tanh'
    """

    options: Sequence[Any] = structs.static()
    static: bool = structs.static(False, kw_only=True)

    has_names = True

    def __post_init__(self) -> None:
        options: Any = self.options
        options = options.tolist() if hasattr(options, "tolist") else options
        if isinstance(options, str) or not isinstance(options, Sequence) or not options:
            raise ValueError(f"Choice: options must be a non-empty list, got {options!r}.")
        if any(map(_holds_space, options)):
            raise TypeError(
                f"Choice: an option cannot be or hold a space, got {options!r}. For options "
                'with settings of their own, use ep.OneOf(adam={"b1": ep.Box(0.8, 1)}, sgd={}).'
            )
        checks.flag(self, "static", self.static)
        self._set(options=_Options(options), static=bool(self.static))

    @property
    def size(self) -> int:
        return len(self.options)

    @property
    def is_continuous(self) -> bool:
        return False

    @property
    def geometry(self) -> Geometry:
        return unit_geometry(self.size, self.dtype)

    @property
    def _are_numbers(self) -> bool:
        if not all(isinstance(option, numbers.Real) for option in self.options):
            return False
        if not self.static:
            return True
        with np.errstate(over="ignore", under="ignore"):  # a number must lead back to its option
            rounded = np.array(self.options, float).astype(np.float32)
        return len(np.unique(rounded[np.isfinite(rounded)])) == self.size

    @property
    def _received(self) -> np.ndarray:
        """What a JAX objective receives for each option."""
        if not self._are_numbers:
            return np.arange(self.size, dtype=np.int32)
        values = np.asarray(self.options)
        dtype = jax.dtypes.canonicalize_dtype(float if values.dtype == object else values.dtype)
        if dtype.kind in "iu" and np.any(values.astype(dtype) != values):
            dtype = jnp.result_type(float)
        with np.errstate(over="ignore", under="ignore"):
            return values.astype(dtype)

    def check_precision(self, name: str) -> None:
        if self._are_numbers and len(np.unique(self._received)) < len(np.unique(self.options)):
            raise ValueError(
                f"{self._received.dtype} cannot tell the options of {name} apart: "
                f'{list(self.options)}. Call jax.config.update("jax_enable_x64", True) at start-up.'
            )

    def decode(self, genome: Array) -> Array:
        return jnp.asarray(self._received)[jnp.argmax(genome, axis=-1)]

    def encode(self, x: Any) -> Array:
        if is_traced(x):
            index = jnp.argmax(jnp.asarray(x)[..., None] == self._received, axis=-1)
        else:
            index = jnp.asarray(self._index(x, "x"))
        return jax.nn.one_hot(index, self.size, dtype=self.dtype)

    @property
    def is_static(self) -> bool:
        return self.static

    @property
    def combinations(self) -> int:
        return self.size if self.static else 1

    def combination(self, x: Any) -> Any:
        if not (self.static and self._are_numbers):
            return x if self.static else 0
        known = self._received.astype(x.dtype).reshape((1,) * x.ndim + (-1,))
        return (x[..., None] == known).argmax(axis=-1)

    def specialized(self, x: Any, combination: int) -> Any:
        return self.options[combination] if self.static else x

    def loosened(self, key: Array, genomes: Array) -> Array:
        scores = 0.35 + 0.3 * random.uniform(key, genomes.shape, genomes.dtype)
        is_chosen = jnp.arange(self.size)[None] == jnp.argmax(genomes, axis=1, keepdims=True)
        return jnp.where(is_chosen, scores.max(axis=1, keepdims=True) + 0.01, scores)

    @property
    def coding(self) -> Any:
        return ["Choice", [option_name(option) for option in self.options]]

    def check_points(self, x: Any, name: str) -> None:
        if not is_traced(x):
            self._index(x, name)

    def without_pinned(self) -> Space:
        return unpinned(self, np.full(self.size, self.size > 1))

    def for_python(self) -> Space:
        has_equals = self._are_numbers and len(set(self.options)) < self.size
        return _ByPosition(self.options) if has_equals else self

    def named_parts(self, x: Any) -> dict[str, tuple[Space, Any]]:
        return {"x": (self, x)}

    def present(self, x: Any) -> Any:
        options = np.fromiter(self.options, object, self.size)
        x = np.asarray(x)[..., None]
        # A run in float64 is read where JAX has float32 again, so x decides the precision.
        received = self._received
        if x.dtype.itemsize == 8 and self._are_numbers:
            received = np.asarray(self.options, x.dtype)
        return options[np.argmax((x == received) | ((x != x) & (received != received)), axis=-1)]

    def present_each(self, xs: Any, count: int) -> list[Any]:
        return list(self.present(xs))

    def _index(self, x: Any, name: str) -> Any:
        """The index of an option or of what a JAX objective receives for it; also of a batch."""
        ways: list[tuple[Any, Any]]
        ways = [(self.options, _is_same), (self.options, _is_equal), (self._received, _is_equal)]
        if isinstance(x, jax.Array):  # as from `ask`, where 0 is an index and not the option 0
            ways = [(self.options, operator.is_), *ways[::-1]]
        for known, matches in ways:
            for index, option in enumerate(known):
                if matches(x, option):
                    return index
        if isinstance(x, list | tuple) or getattr(x, "ndim", 0) == 1:
            return [self._index(item, name) for item in x]
        raise ValueError(f"{name} must be one of {list(self.options)}, got {x!r}.")


class _ByPosition(Choice):
    """Numbers that are decoded as their indices."""

    @property
    def _are_numbers(self) -> bool:
        return False

    def specialized(self, x: Any, combination: int) -> Any:
        return jnp.asarray(Choice(self.options)._received)[x]


def _is_equal(a: Any, b: Any) -> bool:
    try:
        return a is b or (np.shape(a) == np.shape(b) and bool(np.all(a == b)))
    except ValueError:  # a ragged list has no shape
        return bool(a == b)


def _is_same(a: Any, b: Any) -> bool:
    """Whether the two are equal and of one type, in all of their parts."""
    if a is b:
        return True
    a, b = (each.item() if isinstance(each, np.generic) else each for each in (a, b))
    if type(a) is not type(b):
        return False
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_is_same, a, b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_is_same(a[name], b[name]) for name in a)
    return _is_equal(a, b)


def _holds_space(option: object) -> bool:
    if isinstance(option, dict | list | tuple):
        return any(map(_holds_space, option.values() if isinstance(option, dict) else option))
    return isinstance(option, Space)


def option_name(option: Any) -> str:
    """A text for an option that is the same in every process."""
    if isinstance(option, np.generic):
        option = option.item()
    if isinstance(option, str | numbers.Number | None):
        return repr(option)
    if digests.is_code(option):
        return getattr(option, "__name__", type(option).__name__)
    if isinstance(option, list | tuple):
        return f"({', '.join(map(option_name, option))})"
    if isinstance(option, dict):
        return str(
            sorted(f"{option_name(key)}: {option_name(item)}" for key, item in option.items())
        )
    if isinstance(option, functools.partial):
        return option_name((option.func, option.args, option.keywords))
    # The objective may fit or fill an object, so only what it shows of itself is compared.
    return re.sub(r"( at)? 0x[0-9a-fA-F]+", "", repr(option))


class _Options(tuple[Any, ...]):
    """A tuple that tells (1, 2) from (1.0, 2.0), so that they do not share a compiled run."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, tuple)
            and list(map(type, self)) == list(map(type, other))
            and all(map(_is_same, self, other))
        )

    __hash__ = tuple.__hash__
