"""From a request to its result: the precision, the plan, and the loop that suits it."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache
from evojax_pop.core.evaluation.host.host_calls import Called, call_host
from evojax_pop.core.evaluation.host.workers import own_workers
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.start import searched_space
from evojax_pop.run import accelerators, resuming
from evojax_pop.run.data import Loader, Stacked, opened
from evojax_pop.run.derivatives.attach import closes_over_tracers, differentiable
from evojax_pop.run.driver import drive
from evojax_pop.run.loops.compiled_loop import whole_run
from evojax_pop.run.loops.host_steps import ObjectiveCounter, WrongCount
from evojax_pop.run.loops.python_loop import Optimization
from evojax_pop.run.loops.steps import attached
from evojax_pop.run.planning import Past, Prepared, prepared
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import Result
from evojax_pop.run.static_choices import compiling_when_met
from evojax_pop.run.stopping import limits
from evojax_pop.storage import states
from evojax_pop.storage.checkpointer import Checkpointer, checkpointing
from evojax_pop.storage.files import Contents
from evojax_pop.support import jax_settings, precision, surroundings
from evojax_pop.support.hosts import to_host
from evojax_pop.support.programs import Program
from evojax_pop.support.tracing import is_traced, is_transformed, under_tracing

_whole_run = Program(whole_run)


@surroundings.watching()
@jax_settings.with_usual_promotion
def solve(request: Request) -> Result:
    """Run what `request` describes."""
    request = compiling_when_met(request)
    objective = request.objective
    if (space := searched_space(request.space, request.algorithm)) is not request.space:
        request = request.replace(space=space)
    if request.calls_host and request.mesh is not None:
        raise ValueError(
            f"{request.caller}: mesh needs JAX functions. For on_host, use its workers."
        )
    if under_tracing(objective, request.replace(args=())):
        return _traced(request, prepared(request, objective, data_of(request, is_traced=True)))
    with (
        checkpointing(request.checkpoint, "minimize", request.hosts) as checkpointer,
        in_its_precision(request, checkpointer.stored if checkpointer else None) as settled,
    ):
        result = _from_python(settled, objective, checkpointer)
        return result if settled is request else precision.for_user(result)


@contextlib.contextmanager
def in_its_precision(request: Request, stored: Contents | None = None) -> Iterator[Request]:
    """The request as it runs. That of a plain Python objective borrows float64, if it can."""
    may_borrow = precision.can_borrow() and (stored is None or states.is_float64(stored))
    if may_borrow and as_objective(request.fun).is_plain_python:
        with precision.borrowed():
            if (space := request.space.in_float64()).dtype == np.float64:
                yield request.replace(space=space)
                return
    yield request


def data_of(request: Request, *, is_traced: bool) -> Stacked | Loader | None:
    """The request's data, ready for one run."""
    if request.data is None:
        return None
    is_for_host = request.objective.is_plain_python
    return opened(
        request.data,
        is_traced=is_traced,
        is_for_host=is_for_host,
        calls_host=request.calls_host,
        is_saved=bool(request.checkpoint),
    )


def _traced(request: Request, ready: Prepared) -> Result:
    plan, start = ready.plan, ready.start
    if request.counts_objectives:
        raise TypeError(
            "pareto: inside jit, vmap or scan, the number of values of an on_host function must "
            "be known before its first call. Pass objectives=2, or however many there are."
        )
    if request.watchers:
        raise ValueError(
            f"{request.caller}: {request.watchers[0]} needs Python between generations, so it "
            "cannot be used inside jit, vmap, scan or grad. Call it outside, where it compiles."
        )
    limits.check_it_fits_in_jit(plan, start)
    goes_alone = accelerators.lanes_go_in_turn(plan.algorithm, plan.functions, start.space)
    plan = plan.replace(goes_alone=goes_alone)
    # A program with a callback would keep the host function, and so itself, alive for good.
    run = Program(whole_run) if plan.calls_host else _whole_run
    return attached(differentiable(lambda: run(plan, start.detached()), plan, start), start)


def _from_python(
    request: Request, objective: Objective, checkpointer: Checkpointer | None
) -> Result:
    goals, stored = request.goals, checkpointer.stored if checkpointer else None
    cache = resuming.cache_of(request, stored)
    if goals is None or not request.counts_objectives:
        return _driven(request, objective, checkpointer, stored, (cache, call_host))

    def with_count(count: int, stored: Contents | None, call: Callable[..., Called]) -> Result:
        counted = request.replace(goals=goals.with_count(count))
        return _driven(counted, objective.replace(width=count), checkpointer, stored, (cache, call))

    ideal = stored.arrays.get("state/archive/ideal", np.zeros(2)) if stored else np.full(2, np.inf)
    if np.isfinite(ideal).any():  # a trial has shown how many there are
        return with_count(len(ideal), stored, call_host)
    counter = ObjectiveCounter(cache)
    with contextlib.suppress(WrongCount):
        return with_count(len(ideal), stored, counter)
    return with_count(counter.count or 2, None, call_host)


def _driven(
    request: Request,
    objective: Objective,
    checkpointer: Checkpointer | None,
    stored: Contents | None,
    calls: tuple[EvaluationCache, Callable[..., Called]],
) -> Result:
    """Under one plan after another, as the run outgrows its recipe or notices noise."""
    earlier: Contents | Optimization | None = stored
    past, data = stored and resuming.past_of(stored), data_of(request, is_traced=False)
    loader = data if isinstance(data, Loader) else None
    if stored is not None:
        request = request.replace(space=states.space_of(stored, request.space))
    while True:
        ready = prepared(request, objective, data, past)
        if past and past.has_noticed_noise and ready.successor:
            past = past.handed_over(ready.algorithm.batch_size(request.space))
            continue
        plan, start = ready.plan, ready.start
        if closes_over_tracers(plan, start):
            data = data_of(request, is_traced=True) if loader else data
            return _traced(request, prepared(request, objective, data))
        limits.check_it_can_end(request, plan, start)
        needs_python = request.watchers or plan.calls_host or loader
        if is_transformed() and not (needs_python or limits.is_far(plan, start)):
            # A rule or a record may read traced values, which Python could not follow.
            return attached(_trimmed(_whole_run(plan, start.detached()), plan.limit), start)
        # Only the user's own code, between the steps, could change what workers have copies of.
        with own_workers(plan.functions, is_steady=not (request.callback or loader)) as functions:
            # Also without a callback, since another program could round in another way.
            ready = ready._replace(plan=plan.replace(functions=functions, keeps_latest=True))
            earlier = Optimization(request, ready, loader, calls, earlier)
            result = drive(earlier, checkpointer, request.hosts, request.progress, request.callback)
        if result is not None:
            return result
        past = _past_of(earlier, ready)


def _past_of(work: Optimization, ready: Prepared) -> Past:
    """For the next plan: that for noise, or else that of the successor."""
    state, is_noisy = work.journal.run.state, work.plan.is_noisy or work.has_found_noise
    past = Past(
        batches=int(state.batches),
        has_trials=work.journal.history().trials is not None,
        is_noisy=is_noisy,
        retest=work.plan.retest,
        earlier=() if state.earlier is None else tuple(map(tuple, state.earlier.tolist())),
        recipe=state.recipe,
        picked_for=ready.picked_for,
        has_noticed_noise=work.has_found_noise,
    )
    return past if work.has_found_noise else past.handed_over(len(state.search.candidates))


def _trimmed(result: Result, limit: int) -> Result:
    """Outside `jit`, the history ends where the run did."""
    if is_traced(result) or (length := int(result.nit)) == limit:
        return result
    # Sliced on the host, since a slice of each new length would compile.
    return result.replace(history=jax.tree.map(lambda a: a[:length], to_host(result.history)))
