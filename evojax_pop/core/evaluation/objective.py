"""The kinds of objective, and what they must return."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.core.evaluation.host.arguments import Arguments
from evojax_pop.core.evaluation.host.parsing import SEVERAL_OBJECTIVES
from evojax_pop.kernels import random
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import freeze


class Objective(Struct):
    """A function and how to call it. `batched`, `stochastic`, `chunked` and `on_host` nest."""

    fun: Callable[..., Any] = static()
    is_batched: bool = static(False)
    noise: str | None = static(None)
    chunk_size: int | None = static(None)
    host: Any = static(None)
    args: Any = ()  # frozen, or the `Arguments` of a host function
    devices: Any = static(None)  # spreads a function of rows over a mesh
    catch: tuple[type[BaseException], ...] = static(())
    has_aux: bool = static(False)
    aux_like: tuple[Any, tuple[Any, ...]] | None = static(None)  # a host's structure and shapes
    width: int | None = static(None)  # the number of objectives, if there are several
    takes_data: bool = static(False)  # the first of `args` is then a batch of it
    reads_aux: bool = static(False)  # a constraint, which gets that in place of the point
    source: "Objective | None" = None  # of that aux, where it has not been measured already

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs)

    def with_args(self, args: tuple[Any, ...]) -> "Objective":
        """The objective with the extra arguments of its calls."""
        return self.replace(args=freeze(args) if self.host is None else Arguments.of(args))

    @property
    def is_plain_python(self) -> bool:
        """Whether the user marked it `on_host`."""
        return self.host is not None and not self.host.calls_jax

    @property
    def is_noisy(self) -> bool:
        """Whether one point may have other values at other times."""
        return self.noise is not None or self.takes_data

    def with_batch(self, batch: Any) -> "Objective":
        """The objective on this batch of data."""
        first = int(self.takes_data)
        if self.host is None:
            return self.replace(args=(batch, *self.args[first:]), takes_data=True)
        return self.replace(args=Arguments.of((batch, *self.args.given()[first:])), takes_data=True)

    def without_function(self) -> "Objective":
        """What a program must know of an objective whose values it is handed."""
        return Objective(_called_elsewhere, noise=self.noise, reads_aux=self.reads_aux)


def _called_elsewhere(*args: Any) -> Any:
    raise AssertionError("The values of this objective are computed outside the program.")


def as_objective(fun: Any, name: str = "fun") -> Objective:
    """Wrap a plain function; an `Objective` passes through."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function of one point, got {fun!r}.")
    return fun if isinstance(fun, Objective) else Objective(fun)


def batched(fun: Callable[..., Any]) -> Objective:
    """Mark `fun` as taking a whole batch of points, stacked on a leading axis.

    Example:
        >>> f = ep.batched(lambda xs: jnp.sum(xs**2, axis=1))
        >>> bool(ep.minimize(f, ep.Box(-1, 2, shape=3), ep.DE(), generations=200).fun < 1e-6)
        True
    """
    return as_objective(fun).replace(is_batched=True)


def stochastic(fun: Callable[..., Any], *, common: bool = False) -> Objective:
    """Mark `fun` as noisy: it is called as `fun(x, key, *args)` with a fresh JAX key.

    A run then ends with a `retest`, so `result.x` is the point to use and `result.fun` its mean.

    Args:
        fun: The objective. If it is also `batched`, it gets one key per point.
        common: Give all points of a batch the same key (common random numbers).
    """
    checks.flag("stochastic", "common", common)
    return as_objective(fun).replace(noise="common" if common else "fresh")


def chunked(fun: Callable[..., Any], size: int) -> Objective:
    """Evaluate `size` points at a time, so that only their intermediate arrays are in memory."""
    checks.count("chunked", "size", size)
    return as_objective(fun).replace(chunk_size=size)


def noise_keys(objective: Objective, key: Array, count: int) -> tuple[Array, ...]:
    """The key argument of each of `count` points, or no argument without noise."""
    if objective.noise is None:
        return ()
    return (random.fold(key, jnp.arange(count) * (objective.noise == "fresh")),)


def scalar_values(output: Any, count: int) -> Any:
    """One real number per point, or an error that says what came instead."""
    if not hasattr(output, "shape"):
        raise TypeError(
            f"The objective must return one real number, got a {type(output).__name__}. "
            "Return only the value to minimize, or pass has_aux=True with a pair (value, aux). "
            + SEVERAL_OBJECTIVES
        )
    if output.shape[:1] != (count,) or output.size != count:
        raise ValueError(
            f"The objective must return one number per point, but {count} points gave shape "
            f"{output.shape}. Reduce a vector to a scalar, for example with jnp.sum; a function "
            f"of the whole population needs ep.batched. {SEVERAL_OBJECTIVES}"
        )
    if output.dtype.kind == "c":
        raise TypeError(f"The objective must return real numbers, got {output.dtype}.")
    return output.reshape(count)


def checked_pair(objective: Objective, output: Any) -> Any:
    """The output of a call, which is a tuple `(value, aux)` if the objective `has_aux`."""
    if not objective.has_aux:
        return output
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, the objective must return a pair (value, aux), got {output!r}."
        )
    return tuple(output)
