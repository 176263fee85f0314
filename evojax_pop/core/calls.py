"""`init`, `step` and `tell` as users call them: checks in Python around compiled programs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core import checks, generation, returned, settings
from evojax_pop.core.constraints import Constraints, detached, functions_of
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.measure import Functions, for_state, measure
from evojax_pop.core.objective import as_objective
from evojax_pop.core.programs import Program
from evojax_pop.core.slopes import slopes
from evojax_pop.core.space import as_space
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.state import State, in_own_precision
from evojax_pop.core.struct import as_dtype, is_traced, under_tracing
from evojax_pop.kernels import meshes


def _absorbed(algorithm: Hooks, state: State, measured: dict[str, Any]) -> State:
    with generation.on_a_manual_mesh((algorithm, state, measured), {}, state.space, algorithm):
        return meshes.varied(generation.absorb(algorithm, state, measured)[0])


def _started(algorithm: Hooks, start: Start, sign: int) -> State:
    with generation.on_a_manual_mesh((algorithm, start), {}, start.space, algorithm):
        return meshes.varied(first_state(algorithm, start, sign))


def _stepped(algorithm: Hooks, state: State, functions: Functions) -> State:
    with generation.on_a_manual_mesh((algorithm, state), functions, state.space, algorithm):
        return meshes.varied(generation.run_generation(algorithm, state, functions)[0])


_first_state, _absorb = Program(_started, "sign"), Program(_absorbed)


@settings.with_usual_promotion
def init(
    algorithm: Hooks, key: Any, space: Any, x0: Any, constraints: Constraints | None, maximize: bool
) -> State:
    """See `Algorithm.init`."""
    checks.flag("init", "maximize", maximize)
    space = as_space(space)
    algorithm = algorithm if constraints is None else algorithm.with_constraints(space)
    start = Start.checked(algorithm, key, space, x0, constraints)
    algorithm, sign = as_dtype(algorithm, start.space.dtype), -1 if maximize else 1
    state = _first_state(algorithm, start.detached(), sign=sign)
    return state.replace(constraints=start.constraints)


def owner(algorithm: Hooks, state: State) -> Hooks:
    """`algorithm`, or the earlier default that made `state` if `algorithm` is today's."""
    name = type(algorithm).__name__
    checks.instance(name, "state", state, State, "the result of init")
    if state.algorithm_name == name:
        return algorithm
    return algorithm.maker_of(state.algorithm_name, state.search.candidates.shape[-2]) or algorithm


def check_state(algorithm: Hooks, state: State) -> None:
    """Refuse a state that is not one run of `algorithm`."""
    name = type(algorithm).__name__
    if state.batches.ndim:
        raise ValueError(f"{name}: state holds several runs. Call it through jax.vmap.")
    found = state.algorithm_name, len(state.search.candidates)
    if found != (name, algorithm.batch_size(state.space)):
        raise ValueError(
            f"{name}: state comes from {found[0]} with {found[1]} candidates a step. "
            "Use the algorithm that made it, or call init again."
        )


def _after(algorithm: Hooks, state: State, measured: dict[str, Any]) -> State:
    if state.constraints is None:
        return _absorb(algorithm, state, measured)
    bare = state.replace(constraints=detached(state.constraints))
    return _absorb(algorithm, bare, measured).replace(constraints=state.constraints)


def step(algorithm: Hooks, state: State, fun: Any, args: tuple[Any, ...]) -> State:
    """See `Algorithm.step`."""
    algorithm = owner(algorithm, state)
    check_state(algorithm, state)
    objective = as_objective(fun).with_args(args)

    def stepped(state: State) -> State:
        own = as_dtype(algorithm.with_noise() if objective.noise else algorithm, state.space.dtype)
        functions = {"values": objective} | functions_of(state.constraints)
        if under_tracing(own, state, functions):
            bare = state.replace(constraints=detached(state.constraints))
            following = meshes.with_auto_axes(_stepped, own, bare, functions)
            return following.replace(constraints=state.constraints)
        # The objective stays outside the compiled part: it may be new, or plain Python, each time.
        for _ in range(own.batches_per_generation):
            measured = measure(state, functions, {}, own.needs_gradient)
            measured |= slopes(state, functions, own.wants_slopes(state.search))
            state = _after(own, state, measured)
        return state

    return in_own_precision(stepped, state, algorithm, objective)


def tell(algorithm: Hooks, state: State, told: dict[str, Any]) -> State:
    """See `Algorithm.tell`."""
    algorithm = owner(algorithm, state)
    check_state(algorithm, state)

    def absorbed(state: State) -> State:
        given = {
            "values" if name == "fitness" else name: _read(state, name, values)
            for name, values in told.items()
            if values is not None or name == "fitness"
        }
        measured = measure(state, functions_of(state.constraints), given)
        return _after(as_dtype(algorithm, state.space.dtype), state, measured)

    return in_own_precision(absorbed, state, algorithm, told)


def _read(state: State, name: str, values: Any) -> Any:
    """One argument of `tell` as an array with a row for each candidate."""
    count, kinds = len(state.search.candidates), state.constraints and state.constraints.kinds
    if name in ("inequality", "equality") and name not in (kinds or []):
        raise ValueError(
            f"tell: {name} was given, but the state has no such constraint. "
            f"Start with init(..., constraints=ep.Constraints({name}=True))."
        )
    expected = {"fitness": (count,), "gradients": (count, state.space.size)}.get(name)
    is_in_jax = isinstance(values, jax.Array) or is_traced(values)
    if is_in_jax or name == "gradients":
        values = jnp.asarray(values)
    is_listed = isinstance(values, list | tuple)
    shape = (len(values),) if is_listed else np.shape(values)
    if shape[:1] != (count,) or (expected and np.prod(shape) != np.prod(expected)):
        raise ValueError(
            f"tell: {name} must hold one entry for each of the {count} candidates of ask"
            f"{f', shape {expected}' if expected else ''}; got shape {shape}."
        )
    if is_in_jax or name == "gradients":
        return values
    kind, source = "values" if name == "fitness" else name, f"tell: the source of {name}"
    point = lambda index: state.space.present(state.decode(state.search.candidates[index]))
    outputs = returned.of_a_batch(kind, values, count, source, point)
    batches = 1 if is_traced(state.batches) else state.batches
    return for_state(kind, outputs, state.best.value.dtype, batches)
