"""One generation, for any algorithm: checked entry points over compiled kernels."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core import bounds, checks, driver
from evojax_pop.core.constraints import Constraints, next_slack
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.host import to_working_precision
from evojax_pop.core.measure import measure, to_fitness
from evojax_pop.core.objective import Objective, as_objective
from evojax_pop.core.ordering import Fitness, relax
from evojax_pop.core.space import Space, as_space
from evojax_pop.core.state import State
from evojax_pop.core.struct import as_dtype, freeze, is_traced, map_leading, under_tracing
from evojax_pop.kernels import draws


class Start(NamedTuple):
    """What a run starts from."""

    key: Array
    space: Space
    x0: Array | None  # genomes
    constraints: Constraints | None

    @classmethod
    def checked(
        cls, algorithm: Hooks, key: Any, space: Space, x0: Any, constraints: Constraints | None
    ) -> "Start":
        """The start for a user's arguments, if they suit `algorithm`."""
        algorithm.check(space)
        if constraints is not None:
            example = "ep.Constraints(inequality=g)"
            checks.instance("minimize", "constraints", constraints, Constraints, example)
        genomes = None
        if x0 is not None:
            space.check_points(x0, "x0")
            genomes = space.encode(x0).reshape(-1, space.size)
        return cls(draws.key_words(key), space, genomes, constraints)


@functools.partial(jax.jit, static_argnames="sign")
def first_state(algorithm: Hooks, start: Start, sign: int) -> State:
    """The state before any evaluation."""
    key, space, x0, constraints = start
    infinity = jnp.full((), jnp.inf, jnp.result_type(float))
    best = Fitness(infinity, None if constraints is None else infinity)
    slack = infinity if constraints is not None and constraints.equality is not None else None
    if x0 is not None and space.kind == "real":
        x0 = bounds.clip(space, x0)  # a traced x0 could not be checked
    if constraints is not None:
        constraints = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), constraints)
    root = draws.fold(key, 0)
    search = driver.first_search(
        algorithm, draws.split(root)[0], space, best.replace(unrelaxed=slack), x0
    )
    return State(
        key=draws.key_words(draws.fold(root, -1)),
        space=space,
        search=search,
        best_genome=search.candidates[0],
        best=best,
        batches=jnp.zeros((), jnp.int32),
        constraints=constraints,
        slack=slack,
        algorithm_name=type(algorithm).__name__,
        batches_per_generation=algorithm.batches_per_generation,
        sign=sign,
    )


def absorb(
    algorithm: Hooks, state: State, measured: dict[str, Any], is_split: bool = False
) -> tuple[State, Fitness]:
    """The state after one measured batch, whose rows may be split over devices; and its fitness."""
    fitness, gradients = to_fitness(state, measured)
    if algorithm.needs_gradient and gradients is None:
        raise TypeError(
            f"This {type(algorithm).__name__} follows gradients. Use a JAX objective, pass "
            "tell(..., gradients=), or choose a derivative-free local search."
        )
    search, compared, slack = state.search, fitness, state.slack
    if slack is not None:
        assert fitness.violation is not None
        slack = next_slack(slack, fitness.violation)
        search, compared = relax((search, fitness), slack)
    advance_key, relocate_key = draws.split(state.keys()[0])
    is_lost = ~(state.best.value < jnp.inf) & ~(fitness.value < jnp.inf).any()
    if fitness.violation is not None:  # a violation is something to go by too
        is_lost &= ~(fitness.violation < jnp.inf).any()
    search = algorithm.relocate(relocate_key, state.space, search, is_lost)
    search = driver.next_search(algorithm, advance_key, state.space, search, compared, gradients)
    return state.after_batch(search, fitness, slack, is_split), fitness


_compiled_absorb = jax.jit(lambda *args: absorb(*args)[0])


def run_generation(
    algorithm: Hooks, state: State, objective: Objective, active: Any = True
) -> tuple[State, Array, Fitness]:
    """One traced generation: the new state, and the last batch with its fitness."""

    def one_batch(state: State) -> tuple[State, Array, Fitness]:
        measured = measure(state, objective, {}, algorithm.needs_gradient, active)
        is_split = objective.devices is not None and objective.devices.rows_are_split
        following, fitness = absorb(algorithm, state, measured, is_split)
        return following, state.search.candidates, fitness

    if algorithm.batches_per_generation == 1:
        return one_batch(state)
    count = len(state.search.candidates)
    blank = state.best.replace(unrelaxed=state.slack).unevaluated(count)
    first = state, state.search.candidates, blank
    return lax.fori_loop(0, algorithm.batches_per_generation, lambda _, c: one_batch(c[0]), first)


def init(
    algorithm: Hooks,
    key: Any,
    space: Any,
    x0: Any,
    constraints: Constraints | None,
    maximize: bool,
) -> State:
    """See `Algorithm.init`."""
    start = Start.checked(algorithm, key, as_space(space), x0, constraints)
    return first_state(as_dtype(algorithm, start.space.dtype), start, sign=-1 if maximize else 1)


def _matched(algorithm: Hooks, state: State) -> Hooks:
    """The algorithm in the state's precision, if the state is one of its own."""
    name = type(algorithm).__name__
    checks.instance(name, "state", state, State, "the result of init")
    if state.batches.ndim:
        raise ValueError(f"{name}: state holds several runs. Call it through jax.vmap.")
    found = state.algorithm_name, len(state.search.candidates)
    if found != (name, algorithm.batch_size(state.space)):
        raise ValueError(
            f"{name}: state comes from {found[0]} with {found[1]} candidates a step. "
            "Use the algorithm that made it, or call init again."
        )
    return as_dtype(algorithm, state.space.dtype)


def step(algorithm: Hooks, state: State, fun: Any, args: tuple[Any, ...]) -> State:
    """See `Algorithm.step`."""
    algorithm, objective = _matched(algorithm, state), as_objective(fun).replace(args=freeze(args))
    if under_tracing(algorithm, state, objective):
        return run_generation(algorithm, state, objective)[0]
    # The objective stays outside the compiled part: it may be new, or plain Python, each time.
    for _ in range(algorithm.batches_per_generation):
        measured = measure(state, objective, {}, algorithm.needs_gradient)
        state = _compiled_absorb(algorithm, state, measured)
    return state


def tell(algorithm: Hooks, state: State, fitness: Any, extras: dict[str, Any]) -> State:
    """See `Algorithm.tell`."""
    algorithm, count = _matched(algorithm, state), len(state.search.candidates)
    kinds = [] if state.constraints is None else state.constraints.kinds
    given = {}
    for name, values in {"fitness": fitness, **extras}.items():
        if values is None and name != "fitness":
            continue
        if name in ("inequality", "equality") and name not in kinds:
            raise ValueError(
                f"tell: {name} was given, but the state has no such constraint. "
                f"Start with init(..., constraints=ep.Constraints({name}=True))."
            )
        on_device = isinstance(values, jax.Array) or is_traced(values)
        array = jnp.asarray(values) if on_device else np.asarray(values)
        expected = {"fitness": (count,), "gradients": (count, state.space.size)}.get(name)
        if array.shape[:1] != (count,) or (expected and array.size != np.prod(expected)):
            raise ValueError(
                f"tell: {name} must hold one entry for each of the {count} candidates of ask"
                f"{f', shape {expected}' if expected else ''}; got shape {array.shape}."
            )
        if name == "fitness":
            given["values"] = array if on_device else to_working_precision(np.asarray(array))
        else:
            given[name] = array
    return _compiled_absorb(algorithm, state, measure(state, None, given))


def center(algorithm: Hooks, state: State) -> Array:
    """The genome at the center of the search; the best one where there is no center."""

    def in_one_lane(state: State) -> Array:
        genome = algorithm.center(state.space, state.search)
        return state.best_genome if genome is None else genome

    return map_leading(in_one_lane, state.batches.ndim, state)
