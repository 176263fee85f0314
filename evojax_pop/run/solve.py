"""From a request to its result: the precision, the plan, and the loop that suits it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.host.host_calls import Called, call_host
from evojax_pop.core.evaluation.host.ledger import Ledger
from evojax_pop.core.evaluation.host.workers import own_workers
from evojax_pop.core.evaluation.objective import Objective, as_objective
from evojax_pop.core.start import Start, searched_space
from evojax_pop.default.noisy.noticed import successor_for_noise
from evojax_pop.default.resuming import warn_if_outgrown
from evojax_pop.run.checkpoint import files, resume
from evojax_pop.run.data import Loader, Stacked, opened
from evojax_pop.run.derivatives.attach import closes_over_tracers, differentiable
from evojax_pop.run.loops.compiled_loop import whole_run
from evojax_pop.run.loops.journal import Journal
from evojax_pop.run.loops.objective_count import ObjectiveCounter, WrongCount
from evojax_pop.run.loops.plan import Plan
from evojax_pop.run.loops.python_loop import Driver
from evojax_pop.run.loops.steps import attached
from evojax_pop.run.planning import Past, prepared
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import Result
from evojax_pop.run.sharding import to_host
from evojax_pop.run.static_choices import compiling_when_met
from evojax_pop.run.stopping import limits
from evojax_pop.support import jax_settings, precision, surroundings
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
        return _traced(request, *prepared(request, objective, data_of(request, is_traced=True))[1:])
    stored = resume.stored_at(request.checkpoint, request.hosts)
    with in_its_precision(request, stored) as own:
        result = _from_python(own, objective, stored)
        return result if own is request else precision.for_user(result)


@contextlib.contextmanager
def in_its_precision(request: Request, stored: files.Contents | None = None) -> Iterator[Request]:
    """The request as it runs. That of a plain Python objective borrows float64, if it can."""
    may_borrow = precision.can_borrow() and (stored is None or stored.is_float64)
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
        request.data, is_traced=is_traced, is_for_host=is_for_host, calls_host=request.calls_host
    )


def _traced(request: Request, plan: Plan, start: Start) -> Result:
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
    # A program with a callback would keep the host function, and so itself, alive for good.
    run = Program(whole_run) if plan.calls_host else _whole_run
    return attached(differentiable(lambda: run(plan, start.detached()), plan, start), start)


def _from_python(request: Request, objective: Objective, stored: files.Contents | None) -> Result:
    goals, ledger = request.goals, resume.ledger_of(request, stored)
    if goals is None or not request.counts_objectives:
        return _driven(request, objective, stored, ledger, call_host)

    def with_count(count: int, stored: files.Contents | None, call: Any) -> Result:
        own = request.replace(goals=goals.with_count(count))
        return _driven(own, objective.replace(width=count), stored, ledger, call)

    count = max(stored.objectives, 2) if stored else 2
    if stored is not None and stored.has_values:
        return with_count(count, stored, call_host)
    counter = ObjectiveCounter(ledger)
    with contextlib.suppress(WrongCount):
        return with_count(count, stored, counter)
    return with_count(counter.count or 2, None, call_host)


def _driven(
    request: Request,
    objective: Objective,
    stored: files.Contents | None,
    ledger: Ledger,
    call: Callable[..., Called],
    earlier: Journal | None = None,
) -> Result:
    """`earlier` holds the steps that the run took before it noticed noise."""
    is_default, past = request.algorithm is None, None
    request = resume.as_it_began(request, stored)
    if earlier is not None:
        has_trials = earlier.history().trials is not None
        past = Past(int(earlier.run.state.batches), has_trials, is_noisy=True)
    elif stored is not None:
        has_trials = "history/trials/genomes" in stored.arrays
        past = Past(stored.batches, has_trials, *stored.notes.get("noise", [False]))
    data = data_of(request, is_traced=False)
    algorithm, plan, start = prepared(request, objective, data, past)
    if is_default:
        warn_if_outgrown(request.algorithm, request.space, plan.limit)
    loader = data if isinstance(data, Loader) else None
    if closes_over_tracers(plan, start):
        if loader:
            _, plan, start = prepared(request, objective, data_of(request, is_traced=True))
        return _traced(request, plan, start)
    limits.check_it_can_end(request, plan, start)
    needs_python = request.watchers or plan.calls_host or loader
    if is_transformed() and not (needs_python or limits.is_far(plan, start)):
        # A rule or a record may read traced values, which Python could not follow.
        return attached(_trimmed(_whole_run(plan, start.detached()), plan.limit), start)
    saver = request.checkpoint and resume.Saver(request, algorithm, plan, start, stored, ledger)
    # Only the user's own code, between the steps, could change what the workers have copies of.
    with own_workers(plan.functions, is_steady=not (request.callback or loader)) as functions:
        # Also without a callback, since another program could round in another way.
        plan = plan.replace(functions=functions, keeps_latest=True)
        driver = Driver(request, plan, start, saver or None, loader, (ledger, call), earlier)
        if (result := driver.finish()) is not None:
            return result
    request = request.replace(algorithm=successor_for_noise(algorithm, request.space))
    return _driven(request, objective, None, ledger, call, driver.journal)


def _trimmed(result: Result, limit: int) -> Result:
    """Outside `jit`, the history ends where the run did."""
    if is_traced(result) or (length := int(result.nit)) == limit:
        return result
    # Sliced on the host, since a slice of each new length would compile.
    return result.replace(history=jax.tree.map(lambda a: a[:length], to_host(result.history)))
