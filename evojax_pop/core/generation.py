"""One step of any algorithm: measure the candidates, learn from them, and count them."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.constraints import next_slack
from evojax_pop.core.evaluation.constraint_values import in_units
from evojax_pop.core.evaluation.measure import Functions, measure, of_the_point, to_fitness
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.slopes import slopes
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.fitness import Fitness, relax
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search, State
from evojax_pop.core.warmup import Initializer
from evojax_pop.kernels import loops, meshes, random
from evojax_pop.kernels.branching import in_every_lane, rarely
from evojax_pop.support.trees import map_leading, merge_leading

# How far the best point must lie beyond the window of an open space, in widths, to widen it.
_NEAR_THE_EDGE, _FAR_OUTSIDE = -0.25, 1e4
_SCOUT_KEY = 0  # the two scouts of a pair must share their direction


class Evaluated(NamedTuple):
    """The genomes of a step, with their fitness and any aux."""

    points: Array
    fitness: Fitness
    aux: Any = None


def absorb(
    algorithm: Hooks,
    state: State,
    measured: dict[str, Any],
    is_split: bool = False,
    only_gathers: bool = False,
) -> tuple[State, Fitness]:
    """The state after one measured batch, whose rows may be split over devices; and its fitness."""
    fitness, gradients = to_fitness(state, measured)
    if algorithm.needs_gradient and gradients is None:
        raise TypeError(
            f"This {type(algorithm).__name__} follows gradients. Use a JAX objective, pass "
            "tell(..., gradients=), or choose a derivative-free local search."
        )
    search, seen = state.search, fitness if state.prices is None else state.prices.applied(fitness)
    compared = seen.plain()
    if state.best.units is not None:
        compared, units = in_units(seen, state.best.units)
        state = state.replace(best=state.best.replace(units=units))
    if (slack := state.slack) is not None:
        assert compared.violation is not None
        slack = next_slack(slack, compared.violation)
        search, compared = relax((search, compared), slack)
    found, fitness = fitness.plain() if state.prices is None else fitness, fitness.plain()
    compared, gradients = driver.as_read(algorithm, compared), measured.get("slopes", gradients)
    advance_key, relocate_key = random.split(state.keys()[0])
    is_lost = ~(state.best.value < jnp.inf) & ~(fitness.value < jnp.inf).any()
    if fitness.violation is not None:  # a violation is something to go by too
        is_lost &= ~(fitness.violation < jnp.inf).any()
    search = algorithm.relocate(relocate_key, state.space, search, is_lost)
    advance = driver.gathered_search if only_gathers else driver.next_search
    search = advance(algorithm, advance_key, state.space, search, compared, gradients)
    state = state.after_batch(search, fitness, slack, is_split, measured)
    return _looked_around(algorithm, state) if state.space.is_open else state, found


def _looked_around(algorithm: Hooks, state: State) -> State:
    """In an open space: the window follows the best point, and scouts test the huge bounds."""
    # Steps are multiples of the scale, so those that grow by themselves must not be inflated.
    slack = _FAR_OUTSIDE if algorithm.adapts_steps else _NEAR_THE_EDGE
    leader = state.best_genome if state.archive is None else state.archive.end(state.batches)
    space, search = state.space.following(leader, slack), state.search
    if space.scouts:
        batch, initializer = len(search.candidates), algorithm.initializer or Initializer()
        index = state.batches - (search.warmup.length(initializer, batch) if search.warmup else 1)

        def send(search: Search) -> Search:
            scout = along(space.scout(_SCOUT_KEY, state.best_genome, index), search.candidates)
            return driver.substitute(
                algorithm, space, search, scout, jnp.arange(batch) == batch - 1
            )

        search = rarely((index >= 0) & (index < space.scouts), send, search)
    return state.replace(space=space, search=search)


def run_generation(
    algorithm: Hooks,
    state: State,
    functions: Functions,
    active: Any = True,
    *,
    keeps_all: bool = False,
    only_gathers: bool = False,
) -> tuple[State, Evaluated]:
    """One traced step: the new state, and all its batches or else only the last, without aux."""
    devices = functions["values"].devices
    if any(function.host for function in functions.values()):
        active = in_every_lane(active, (algorithm, state, functions))

    def one_batch(state: State) -> tuple[State, Evaluated]:
        measured = measure(state, functions, {}, algorithm.needs_gradient, active)
        measured |= slopes(algorithm, state, functions, measured)
        is_split = devices is not None and devices.rows_are_split
        following, fitness = absorb(algorithm, state, measured, is_split, only_gathers)
        return following, Evaluated(state.search.candidates, fitness, measured.get("aux"))

    if (rounds := algorithm.batches_per_generation) == 1:
        return one_batch(state)
    if keeps_all or state.prices is not None:
        state, batches = loops.scan(lambda state, _: one_batch(state), state, length=rounds)
        return state, merge_leading(batches)

    def without_aux(_: Any, carry: tuple[State, Evaluated]) -> tuple[State, Evaluated]:
        following, batch = one_batch(carry[0])
        return following, batch._replace(aux=None)

    blank = Evaluated(state.search.candidates, state.blank(len(state.search.candidates)))
    return loops.fori_loop(0, rounds, without_aux, (state, blank))


def on_a_manual_mesh(
    inputs: Any, functions: Functions, space: Space, algorithm: Hooks
) -> contextlib.AbstractContextManager[None]:
    """The context for a run, which differs between devices as its inputs and its values do.

    Not as the functions' arguments do: an objective may sum over devices, and all then agree.
    """
    axes = [meshes.axes_of(inputs)]

    def look(function: Objective) -> None:
        outputs = at_one_point(function, space, space.sample(0, 1)[0], algorithm.batch_size(space))
        axes.append(meshes.axes_of(outputs))

    for function in of_the_point(functions).values() if meshes.is_manual() else ():
        if function.host is None:
            jax.eval_shape(functools.partial(look, function))
        else:
            axes.append(meshes.axes_of(function))
    return meshes.varying(frozenset().union(*axes))


def center(algorithm: Hooks, state: State) -> Array:
    """The genome at the center of the search; the best one where there is no center."""

    def in_one_lane(state: State) -> Array:
        genome = algorithm.center(state.space, state.search)
        return state.best_genome if genome is None else genome

    return map_leading(in_one_lane, state.batches.ndim, state)
