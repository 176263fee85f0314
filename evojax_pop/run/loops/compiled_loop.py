"""Many steps in one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_pop.core import generation
from evojax_pop.core.space import Space
from evojax_pop.core.start import Start
from evojax_pop.kernels import loops
from evojax_pop.kernels.branching import any_lane, own_lane, select
from evojax_pop.run.loops import steps
from evojax_pop.run.loops.plan import Plan, Run, with_space, without_space
from evojax_pop.run.noise import answers
from evojax_pop.run.noise.fresh_draws import in_a_scan
from evojax_pop.run.results.result import History, Result
from evojax_pop.support import jax_settings

_Carry = tuple[Array, Run, History]


def _gathers_apart(plan: Plan, run: Run) -> bool:
    """Whether steps that only gather get a loop of their own, which a CPU runs as one kernel."""
    may_gather = plan.goes_alone and not run.state.space.is_open
    return may_gather and plan.algorithm.is_gathering(run.state.search) is not None


def run_while(
    plan: Plan,
    run: Run,
    count: Any,
    capacity: int,
    trial_capacity: int | None = None,
    keep: Callable[[History], History] = lambda entry: entry,
) -> tuple[Run, History]:
    """Up to `count` steps, with what to `keep` of their entries in a history of `capacity`.

    Trials that exceed a `trial_capacity` of their own overwrite the last.
    """

    def one_step(run: Run, only_gathers: bool = False) -> tuple[Run, History]:
        run, entry = steps.one_step(plan, run, only_gathers)
        return run, keep(entry)

    # Traced once, to learn the entry's shape and to serve as the loop's body.
    advance = jax.jit(one_step, inline=True)
    shapes = advance.eval_shape(run)[1]
    # A step that is dropped must not have printed anything.
    interval = 1 if plan.check_every == 1 or advance.trace(run).jaxpr.effects else plan.check_every
    empty = steps.blank_history(shapes, capacity)
    if trial_capacity:
        empty = empty.replace(trials=steps.blank_history(shapes.trials, trial_capacity))

    def goes_on(carry: _Carry) -> Array:
        # One condition for all lanes of a vmap; otherwise each step would copy the whole history.
        return (carry[0] < count) & any_lane(plan.goes_on(carry[1]))

    def body(carry: _Carry, only_gathers: bool = False) -> _Carry:
        index, run, history = carry
        following, row = one_step(run, True) if only_gathers else advance(run)
        place = {"index": index, "axis": 0, "allow_negative_indices": False}
        if interval == 1:
            is_due, unchanged = own_lane(run.status == 0), jax.tree.map(jnp.zeros_like, row)
        else:  # a step past the end is taken too, and dropped
            read = lambda rows: lax.dynamic_index_in_dim(rows, keepdims=False, **place)
            is_due, unchanged = (index < count) & plan.goes_on(run), jax.tree.map(read, history)
        run, row = select(is_due, (following, row), (run, unchanged))
        write = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, **place)
        return index + 1, run, jax.tree.map(write, history, row)

    def gathers(carry: _Carry) -> Array:
        learns = ~plan.algorithm.is_gathering(carry[1].state.search)  # type: ignore[operator]
        return goes_on(carry) & ~any_lane(learns)

    first = jnp.zeros((), jnp.int32), run, empty
    if _gathers_apart(plan, run):
        gather = lambda carry: loops.while_loop(gathers, lambda own: body(own, True), carry)
        return loops.while_loop(goes_on, lambda carry: gather(body(carry)), first)[1:]
    if interval == 1:
        return loops.while_loop(goes_on, body, first)[1:]
    several = lambda carry: loops.fori_loop(0, min(interval, capacity), lambda _, c: body(c), carry)
    return (several(first) if capacity <= interval else loops.while_loop(goes_on, several, first))[
        1:
    ]


def run_in_space(
    plan: Plan, run: Run, space: Space | None, count: Any, **room: Any
) -> tuple[Run, History]:
    """`run_while` for a run that is lent its space, and so makes no copy of a model in it."""
    run, history = run_while(plan, with_space(run, space), count, **room)
    return without_space(run, space), history


def _completed(plan: Plan, history: History, run: Run) -> History:
    """The history with its evaluation counts, and with what follows an early stop filled in."""
    state, generations = run.shown, jnp.arange(1, len(history.best) + 1, dtype=jnp.int32)
    is_past = generations > state.generation
    batches = jnp.minimum(generations * state.batches_per_generation, state.batches)
    best = state.estimate if plan.seeks_an_answer else state.best_fun
    last = jax.tree.map(lambda leaf: leaf[None], (best, state.best.violation))
    ends = select(is_past, last, (history.best, history.violation))
    return history.replace(
        best=ends[0],
        violation=ends[1],
        mean=select(is_past, jax_settings.missing(), history.mean),
        nfev=state.evaluations_in(batches),
        is_noisy=plan.is_noisy,
    )


def whole_run(plan: Plan, start: Start) -> Result:
    """A run from start to end, as one program."""
    inputs = plan.replace(functions={}), start
    with generation.on_a_manual_mesh(inputs, plan.functions, start.space, plan.algorithm):
        run = steps.begin(plan, start)
        if plan.can_end_early(run.state) or _gathers_apart(plan, run):
            run, history = run_while(plan, run, plan.limit, plan.limit)
        else:
            step = lambda run, _: steps.one_step(plan, run)
            run, history = loops.scan(step, run, length=plan.limit)
        return result_of(plan, run, _completed(plan, history, run))


def result_of(plan: Plan, run: Run, history: History) -> Result:
    """That of a run which has ended, with any retest, in traced code."""
    status, success, center = steps.conclude(plan, run)
    result = Result.of(run.state, status, success, history, center)
    if not plan.seeks_an_answer:
        return result
    draw = lambda genomes, rounds, before, has_own_keys: in_a_scan(
        plan, run.state, genomes, before, rounds, has_own_keys
    )
    genomes, batches = answers.finalists(plan, run, center), getattr(plan.data, "count", None)
    return answers.answered(plan, run, result, genomes, draw, lambda: batches)
