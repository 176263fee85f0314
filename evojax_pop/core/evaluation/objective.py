"""The kinds of objective, and their evaluation over a population of genomes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core.evaluation.host.arguments import Arguments
from evojax_pop.core.evaluation.host.parsing import SEVERAL_OBJECTIVES
from evojax_pop.core.space import Space
from evojax_pop.kernels import draws, meshes
from evojax_pop.support import checks, jax_settings
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.trees import freeze, map_leading, thaw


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

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs)

    def with_args(self, args: tuple[Any, ...]) -> "Objective":
        """The objective with the extra arguments of its calls."""
        return self.replace(args=freeze(args) if self.host is None else Arguments.of(args))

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
        return Objective(_called_elsewhere, noise=self.noise)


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

    Give `minimize` a `retest` too. Without one, `result.x` and `result.fun` are the luckiest draw.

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
    return (draws.fold(key, jnp.arange(count) * (objective.noise == "fresh")),)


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


def at_one_point(objective: Objective, space: Space, genome: Array, count: int) -> Any:
    """The outputs for `genome`, in the first of the rows of a batch that may need `count` rows."""
    genomes = jnp.broadcast_to(genome, (count if objective.is_batched else 1, space.size))
    return evaluate(objective.replace(devices=None), space, genomes, draws.as_key(0))[0]


def evaluate(
    objective: Objective, space: Space, genomes: Array, key: Array, with_gradient: bool = False
) -> tuple[Any, Array | None]:
    """The stacked outputs of a traceable objective and, on request, each genome's gradient."""

    def outputs(shared: Any, rows: Array, *keys: Array) -> Any:
        space, args = shared[0], thaw(shared[1])

        def call(x: Any, *key: Array) -> Any:
            with jax_settings.users_promotion():
                return checked_pair(objective, objective.fun(x, *key, *args))

        if objective.is_batched:
            return call(map_leading(space.decode, 1, rows), *keys)
        return jax.vmap(lambda row, *key: call(space.decode(row), *key))(rows, *keys)

    def chunk(shared: Any, inputs: tuple[Array, ...]) -> tuple[Any, Array | None]:
        rows, *keys = inputs
        if not with_gradient:
            return meshes.or_explicit(outputs, shared, rows, *keys), None

        def real(rows: Array) -> tuple[Array, Any]:
            found = meshes.or_explicit(outputs, shared, rows, *keys)
            values = found[0] if objective.has_aux else found
            return scalar_values(values, len(rows)).astype(float), found

        values, pull_back, found = jax.vjp(real, rows, has_aux=True)
        return found, pull_back(jnp.ones_like(values))[0]

    def all_rows(shared: Any, inputs: tuple[Array, ...]) -> Any:
        return _in_chunks(functools.partial(chunk, shared), inputs, objective.chunk_size)

    run = all_rows if objective.devices is None else objective.devices.spread(all_rows)
    try:
        return run((space, objective.args), (genomes, *noise_keys(objective, key, len(genomes))))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        name = getattr(objective.fun, "__name__", type(objective.fun).__name__)
        raise TypeError(
            f"JAX cannot trace the function {name!r}: it uses NumPy, math or a Python `if` on its "
            f"argument ({type(error).__name__}). Write it with jax.numpy, or wrap it in ep.on_host."
        ) from error


def _in_chunks(function: Callable[..., Any], inputs: tuple[Array, ...], size: int | None) -> Any:
    count = len(inputs[0])
    if size is None or size >= count:
        return function(inputs)

    def one_chunk(start: Any, length: int = size) -> Any:
        return function(tuple(lax.dynamic_slice_in_dim(part, start, length) for part in inputs))

    whole = count - count % size
    stacked = lax.map(one_chunk, jnp.arange(0, whole, size))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), stacked)
    if whole == count:
        return outputs
    rest = one_chunk(whole, count - whole)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)
