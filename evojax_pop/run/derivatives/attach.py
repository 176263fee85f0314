"""Gives a run the derivative of its optimum, in place of that of its steps."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.algorithms.local.probe import reals
from evojax_pop.core.evaluation.constraint_values import KINDS, side_by_side
from evojax_pop.core.evaluation.host.parsing import NO_HOST_GRADIENT
from evojax_pop.core.evaluation.measure import Functions, of_the_point
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import as_row, held_like
from evojax_pop.core.start import Start
from evojax_pop.kernels import meshes
from evojax_pop.run.derivatives import optimum
from evojax_pop.run.loops.plan import Plan
from evojax_pop.run.results.result import Result
from evojax_pop.support import jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.tracing import is_transformed


def is_traced_float(leaf: Any) -> bool:
    """Whether a derivative with respect to this leaf may be asked for."""
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def hoisted(
    function: Callable[..., Any], *args: Any, in_turn: bool = False
) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as `pure(closure, *args)`, and the arrays that it closes over.

    `jax.closure_convert` would leave traced integers and keys behind. A `vmap` takes its lanes
    `in_turn`, unless they have effects, as a sum over its axis has.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    structure, closed = jax.tree.structure(shapes), traced.jaxpr
    # From JAX 0.12 on, a jaxpr holds its constants, and `pure` would keep these tracers alive.
    jaxpr = closed.replace(constvars=[], invars=[*closed.constvars, *closed.invars])

    def pure(closure: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, [], *closure, *jax.tree.leaves(args))
        )

    is_a_loop = in_turn and not traced.effects
    return jax.custom_batching.sequential_vmap(pure) if is_a_loop else pure, list(traced.consts)


_MOST_REALS = 2048  # the Hessian is dense
_NO_FRONT_GRADIENT = (
    "JAX cannot differentiate ep.pareto, since the choice of its points jumps. Pass its inputs "
    "through jax.lax.stop_gradient, or differentiate ep.minimize of a weighted sum."
)


def _seen_at(functions: Functions, space: Space, genome: Array, count: int) -> dict[str, Any]:
    """All that a derivative needs at one genome: the outputs by name, the bounds and the gauge."""
    first = lambda function: jax.tree.map(
        lambda a: a[0], at_one_point(function, space, genome, count)
    )
    seen = {name: first(function) for name, function in of_the_point(functions).items()}
    if functions["values"].has_aux:
        seen["values"], seen["aux"] = seen["values"]
    if space.is_real.any():
        seen["bounds"] = space.around(genome[None]).geometry[:2]
        if space.is_redundant:
            seen["gauge"] = space.gauge(genome)
    return seen


_seen_program = Program(_seen_at, "count")


def _viewer(plan: Plan, start: Start) -> Callable[[Array], Any]:
    count = plan.algorithm.batch_size(start.space)
    return lambda genome: _seen_program(plan.functions, start.space, genome, count=count)


def closes_over_tracers(plan: Plan, start: Start) -> bool:
    """Whether the user's functions read traced values from outside."""
    if plan.calls_host or not is_transformed():
        return False
    genome = jax.eval_shape(lambda: start.space.sample(0, 1)[0])
    return any(
        isinstance(each, jax.core.Tracer) for each in hoisted(_viewer(plan, start), genome)[1]
    )


def differentiable(run: Callable[[], Result], plan: Plan, start: Start) -> Result:
    """The result of `run`, whose loop no derivative enters."""
    pure_run, inputs = hoisted(run, in_turn=plan.goes_alone)
    if not any(map(is_traced_float, inputs)):
        return pure_run(inputs)
    result = pure_run(
        [lax.stop_gradient(each) if is_traced_float(each) else each for each in inputs]
    )
    state, answer = result.state, result.answer
    if state.archive is not None:
        archive, answer = _never_differentiable(_NO_FRONT_GRADIENT, (state.archive, answer), inputs)
        return result.replace(state=state.replace(archive=archive), answer=answer)
    best = (
        (state.best_genome, state.best.value) if answer is None else (answer.genome, answer.value)
    )
    found = best[0], result.center_genome, best[1], result.outputs or {}
    if plan.calls_host:
        found = _never_differentiable(
            NO_HOST_GRADIENT, found, jax.tree.leaves(plan.functions) + jax.tree.leaves(start.space)
        )
    else:
        view, closure = hoisted(_viewer(plan, start), state.best_row)
        found = _at_the_optimum(
            (view, plan.sign, plan.is_noisy), found, (state.best.violation, state.space), closure
        )
    genome, center, value, outputs = found
    if answer is None:
        state = state.replace(best_genome=genome, best=state.best.replace(value=value))
    else:
        result = result.replace(answer=answer.replace(genome=genome, value=value))
    if not start.space.is_open:  # the constants and the frozen leaves of a point lie in the space
        state = state.replace(space=start.space)
    return result.replace(state=state, center_genome=center, outputs=outputs or result.outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _never_differentiable(reason: str, found: Any, inputs: list[Any]) -> Any:
    return found


@_never_differentiable.defjvp
def _refused(reason: str, primals: Any, changes: Any) -> Any:
    raise TypeError(reason)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_the_optimum(setting: Any, found: Any, context: Any, closure: list[Any]) -> Any:
    return found


@_at_the_optimum.defjvp
@jax_settings.with_usual_promotion
def _with_tangents(setting: Any, primals: Any, changes: Any) -> Any:
    (view, sign, is_noisy), (_, (violation, space), closure) = setting, primals
    found = _at_the_optimum(setting, *primals)  # so that second derivatives see the optimum move
    genome, (value, outputs) = as_row(space, found[0]), found[2:]
    places = [
        index
        for index, each in enumerate(closure)
        if jnp.issubdtype(jax.typeof(each).dtype, jnp.inexact)
    ]

    def seen(genome: Array, parameters: list[Any]) -> Any:
        moving = dict(zip(places, parameters, strict=True))
        return view([moving.get(index, each) for index, each in enumerate(closure)], genome)

    given = [closure[index] for index in places], [changes[2][index] for index in places]
    is_too_large = space.is_real.sum() > _MOST_REALS
    if is_noisy or is_too_large:
        reason = "a stochastic objective" if is_noisy else f"more than {_MOST_REALS} real variables"
        warnings.warn(
            f"The derivative of minimize is NaN for {reason}.", RuntimeWarning, stacklevel=2
        )
    is_usable = jnp.isfinite(value) & (not (is_noisy or is_too_large))
    is_usable &= violation is None or violation == 0
    if is_noisy or is_too_large or not space.is_real.any():
        objective = lambda inputs: sign * seen(genome, inputs)["values"].astype(value.dtype).sum()
        gain, move = jax.jvp(objective, given[:1], given[1:])[1], _zero(genome)
        has_move = has_gain = is_usable
    else:
        move, gain, examined = jax.jit(functools.partial(_moves, seen, sign))(space, genome, *given)
        has_move, has_gain = is_usable & examined.is_isolated, is_usable & examined.is_stationary
    # A factor of NaN would not do: in reverse mode, it reaches only parameters with some effect.
    total = sum(
        (jnp.real(each).sum().astype(value.dtype) for each in given[1]), jnp.zeros((), value.dtype)
    )
    if split := tuple(sorted(meshes.axes_of(total) - meshes.axes_of(value))):
        total = lax.psum(total, split)
    gain = gain.astype(value.dtype) + total * jnp.where(has_gain, 0.0, jnp.nan)
    if space.is_real.any():
        move += jnp.where(has_move | ~space.is_real, 0.0, jnp.nan) * total.astype(move.dtype)
    others = jax.jvp(
        lambda *inputs: _named(seen(*inputs), outputs), (genome, given[0]), (move, given[1])
    )[1]
    return found, (*(held_like(each, space, move) for each in found[:2]), gain, others)


def _zero(genome: Array) -> Any:
    is_float = jnp.issubdtype(genome.dtype, jnp.floating)
    return jnp.zeros_like(genome) if is_float else np.zeros(genome.shape, jax.dtypes.float0)


def _named(seen: dict[str, Any], outputs: dict[str, Any]) -> dict[str, Any]:
    alike = lambda new, old: lax.convert_element_type(new, old.dtype)
    return {name: jax.tree.map(alike, seen[name], kept) for name, kept in outputs.items()}


def _just_inside(point: Array, lower: Array, upper: Array, unit: Array) -> Array:
    """The point, off its bounds by a hair and with its own tangent.

    On a bound, a function such as a root may have no finite slope or curvature.
    """
    eps = jnp.finfo(point.dtype).eps
    hair = lambda end: jnp.minimum(eps * jnp.maximum(2 * jnp.abs(end), unit), (upper - lower) / 2)
    inside = lax.stop_gradient(jnp.clip(point, lower + hair(lower), upper - hair(upper)))
    return inside + (point - lax.stop_gradient(point))


def _moves(
    seen: Any, sign: int, space: Space, genome: Array, parameters: Any, changes: Any
) -> tuple[Array, Array, optimum.Examined]:
    """The tangents of the genome and of the value, and whether they exist."""
    places, geometry = np.flatnonzero(space.is_real), space.geometry
    fixed = lax.stop_gradient((genome, parameters))
    unit = reals(space, jnp.minimum(geometry.divisor, jnp.maximum(jnp.abs(fixed[0]), 1)))
    row = lambda name, value: side_by_side(
        name, jax.tree.map(lambda a: a[None], value), 1, genome.dtype
    )[0]
    first = seen(*fixed)
    equalities = sum(len(row(name, first[name])) for name in ("equality", "gauge") if name in first)

    def problem(point: Array, parameters: Any) -> Array:
        here = reals(space, fixed[0]) + unit * point
        # The bounds as seen from the point that was found: an open space's do not follow `here`.
        lower, upper = (reals(space, end) for end in seen(fixed[0], parameters)["bounds"])
        found = seen(fixed[0].at[places].set(_just_inside(here, lower, upper, unit)), parameters)
        rows = [row(name, found[name]) for name in (*KINDS, "gauge") if name in found]
        walls = jnp.clip(jnp.concatenate([lower - here, here - upper]), -1e15, 1e15)
        return jnp.concatenate([sign * row("values", found["values"]), walls, *rows])

    origin = reals(space, genome - fixed[0]) / unit  # zero, but it moves with the parameters
    with (
        meshes.varying(meshes.axes_of((genome, first["values"]))),
        jax.default_matmul_precision("highest"),
    ):
        found = optimum.examined(problem, lax.stop_gradient(origin), fixed[1], equalities)
        move, gain = optimum.tangents(problem, origin + found.offset, parameters, changes, found)
    return jnp.zeros_like(genome).at[places].set(unit * move, unique_indices=True), gain, found
