"""What a run does otherwise on a GPU or a TPU, whose host must wait to learn any value."""

import functools
import warnings

import jax

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.evaluation.measure import Functions
from evojax_pop.core.evaluation.work import work
from evojax_pop.run.request import Request

_STRIDE = 32
_SHORT_STEP = 2**28  # elements, which take a GPU a fraction of a millisecond
_FEW_POINTS = 64


def _is_there() -> bool:
    return jax.default_backend() != "cpu"


def stride(request: Request, algorithm: Algorithm, functions: Functions) -> int:
    """The steps between two waits. It may overshoot the end by as many, so they must be short."""
    if not _is_there() or request.callback is not None or request.calls_host:
        return 1
    space, batch = request.space, algorithm.batch_size(request.space)
    points = batch * algorithm.batches_per_generation
    if (points + space.size) * space.size >= _SHORT_STEP:
        return 1
    is_short = points * work(functions, space, batch) < _SHORT_STEP
    return _STRIDE if is_short else 1


def advise(request: Request, algorithm: Algorithm) -> None:
    """Tell a user whose default would leave the device idle what to pass."""
    is_unasked = request.algorithm is None and request.parallel is None and _is_there()
    # A model is chosen where evaluations are precious, and a host function is not on the device.
    if not is_unasked or request.calls_host or algorithm.keeps_trials:
        return
    if algorithm.batch_size(request.space) < _FEW_POINTS:
        _say_once()


@functools.cache
def _say_once() -> None:
    warnings.warn(
        "The default evaluates only a few points in each step, which leaves a "
        f"{jax.default_backend().upper()} nearly idle. Pass parallel=1024, or however many points "
        "the device can evaluate at once, and a budget of some hundreds of times that. If one "
        "evaluation or a vmap over runs fills the device already, pass parallel=1.",
        UserWarning,
        stacklevel=2,
    )
