"""`init` and `step` as users call them: checks in Python around compiled programs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import generation
from evojax_pop.core.constraints import Constraints, all_functions, detached
from evojax_pop.core.evaluation.measure import Functions, measure
from evojax_pop.core.evaluation.objective import as_objective, scalar_values
from evojax_pop.core.evaluation.pitfalls import refuse_stateful, warn_of_unread
from evojax_pop.core.evaluation.several_objectives import as_table
from evojax_pop.core.evaluation.slopes import slopes
from evojax_pop.core.fronts.archive import Goals
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.space import as_space
from evojax_pop.core.start import Start, first_state, searched_space
from evojax_pop.core.state import State, in_own_precision, objective_count
from evojax_pop.core.stepping import packed_state
from evojax_pop.core.stepping.steering import checked_owner
from evojax_pop.kernels import meshes
from evojax_pop.kernels.linalg import finite_mean
from evojax_pop.support import checks, jax_settings
from evojax_pop.support.programs import Program
from evojax_pop.support.tracing import under_tracing
from evojax_pop.support.trees import as_dtype


def _started(algorithm: Hooks, start: Start, sign: int) -> State:
    with generation.on_a_manual_mesh((algorithm, start), {}, start.space, algorithm):
        return meshes.varied(first_state(algorithm, start, sign))


def _stepped(algorithm: Hooks, state: State, functions: Functions) -> tuple[State, Array, Any]:
    with generation.on_a_manual_mesh((algorithm, state), functions, state.space, algorithm):
        state, evaluated = generation.run_generation(algorithm, state, functions, keeps_all=True)
        return meshes.varied(state), state.in_users_sign(evaluated.fitness), evaluated.aux


_first_state = Program(_started, "sign")


@jax_settings.with_usual_promotion
def init(
    algorithm: Hooks,
    key: Any,
    space: Any,
    x0: Any,
    constraints: Constraints | None,
    maximize: Any,
    objectives: int | None,
    size: int,
) -> State:
    """See `Algorithm.init`."""
    if objectives is None and np.ndim(maximize) and algorithm.takes_several_objectives:
        objectives = len(maximize)
    goals = None if objectives in (None, 1) else Goals.of("init", objectives, maximize, size)
    if goals is None:
        checks.flag("init", "maximize", maximize)
    space = searched_space(as_space(space), algorithm)
    recipe = None
    if (default := algorithm.default) is not None:
        if constraints is not None:
            checks.instance("init", "constraints", constraints, Constraints, "ep.Constraints(g)")
        recipe = default.recipe_for(space, constraints)
        algorithm = default.maker(algorithm, recipe, space)
    start = Start.checked(algorithm, key, space, x0, constraints, goals, recipe)
    algorithm, sign = as_dtype(algorithm, start.space.dtype), -1 if not goals and maximize else 1
    state = _first_state(algorithm, start.detached(), sign=sign)
    return state.replace(constraints=start.constraints)


def step(algorithm: Hooks, state: State, fun: Any, args: tuple[Any, ...], has_aux: bool) -> State:
    """See `Algorithm.step`."""
    algorithm = checked_owner(algorithm, state)
    checks.flag("step", "has_aux", has_aux)
    has_aux = bool(has_aux) or bool(state.constraints and state.constraints.of == "aux")
    objective = as_objective(fun).with_args(args)
    objective = objective.replace(width=objective_count(state), has_aux=has_aux)
    of_host: list[Any] = []  # each point's aux

    def stepped(state: State) -> tuple[State, Any, Any]:
        fitted = algorithm.with_noise() if objective.noise else algorithm
        functions = all_functions(objective, state.constraints)
        is_compiled = under_tracing(fitted, state, functions)
        if state.space.has_names and (is_compiled or not state.batches):
            warn_of_unread(functions, state.space, len(state.search.candidates), once=True)
        if is_compiled:
            refuse_stateful(functions)
            bare = state.replace(constraints=detached(state.constraints))
            following, values, aux = meshes.with_auto_axes(
                _stepped, as_dtype(fitted, state.space.dtype), bare, functions
            )
            return following.replace(constraints=state.constraints), values, aux
        # The objective stays outside the compiled part: it may be new, or plain Python, each time.
        batches: list[tuple[Any, Any]] = []
        for _ in range(fitted.batches_per_generation):
            measured = measure(state, functions, {}, fitted.needs_gradient)
            measured |= slopes(fitted, state, functions, measured)
            if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(objective.args)):
                jax.block_until_ready(measured)  # JAX may share a buffer that the caller refills
            aux = measured.pop("aux") if objective.host and has_aux else measured.get("aux")
            batches.append((_as_table(state, measured["values"]), aux))
            state = packed_state.after(fitted, state, measured)
        if objective.host and has_aux:
            of_host.extend(each for _, rows in batches for each in rows)
            batches = [(values, None) for values, _ in batches]
        values, aux = jax.tree.map(_joined, *batches)
        return state, values, aux

    following, values, aux = in_own_precision(stepped, state, algorithm, objective)
    estimate = finite_mean(values) if objective.noise else None
    return following.observing(estimate, values, of_host or aux)


def _as_table(state: State, outputs: Any) -> Any:
    count, width = len(state.search.candidates), objective_count(state)
    return scalar_values(outputs, count) if width is None else as_table(outputs, count, width)


def _joined(*parts: Any) -> Any:
    xp = jnp if isinstance(parts[0], jax.Array) else np
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)
