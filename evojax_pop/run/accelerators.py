"""What a run does otherwise on a GPU or a TPU, whose host must wait to learn any value."""

import jax

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.core.evaluation.work import work
from evojax_pop.core.space import Space
from evojax_pop.default.traits import default_budget
from evojax_pop.run.request import Request

_CHECK_EVERY = 32
_SHORT_STEP = 2**28  # elements, which take a GPU a fraction of a millisecond
_LEAST_POINTS, _MOST_POINTS = 64, 4096  # in a step, for each device
_LEAST_STEPS, _MOST_STEPS, _STEPS_PER_SQUARE = 300, 5000, 5
_MOST_GENES = 2**24  # in a batch
_MOST_WORK_IN_TURN = 10_000  # elements for a point; a larger objective gains from wider batches


def _is_there() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu"


def parallel(request: Request, functions: Functions) -> int:
    """The points in a step of the default: what the user says, or what fills the device.

    A wide step finds less for each evaluation, so the budget must leave enough of them. Learning
    a covariance takes steps in proportion to the square of the variables.
    """
    given, space = request.at_once(advises=request.algorithm is None), request.space
    if request.parallel or request.algorithm is not None or request.calls_host or not _is_there():
        return given
    budget = request.max_evals or default_budget(space, given, request.goals is not None)
    steps = min(max(_STEPS_PER_SQUARE * space.size**2, _LEAST_STEPS), _MOST_STEPS)
    room = min(budget // (steps * given), _MOST_POINTS, _MOST_GENES // space.size)
    if room >= _LEAST_POINTS:
        room = int(min(room, _SHORT_STEP / max(work(functions, space, given), 1)))
    return given << (room.bit_length() - 1) if room >= _LEAST_POINTS else given


def check_every(request: Request, algorithm: Algorithm, functions: Functions) -> int:
    """The steps between two waits. It may overshoot the end by as many, so they must be short."""
    if not _is_there() or request.callback is not None or request.calls_host:
        return 1
    space, batch = request.space, algorithm.batch_size(request.space)
    points = batch * algorithm.batches_per_generation
    if (points + space.size) * space.size >= _SHORT_STEP:
        return 1
    is_short = points * work(functions, space, batch) < _SHORT_STEP
    return _CHECK_EVERY if is_short else 1


def lanes_go_in_turn(algorithm: Algorithm, functions: Functions, space: Space) -> bool:
    """Whether the runs of a `vmap` had better go one after another, as they do on a lone CPU.

    Side by side, each pays for every branch that any takes. Several devices may share them out.
    """
    if not algorithm.takes_turns or _is_there() or jax.device_count() > 1:
        return False
    return work(functions, space, algorithm.batch_size(space)) < _MOST_WORK_IN_TURN
