"""One call for a whole run with several objectives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.placeholders import count_objectives
from evojax_pop.core.fronts.archive import Goals
from evojax_pop.core.state import State
from evojax_pop.run.request import Request
from evojax_pop.run.results.pareto_result import ParetoResult
from evojax_pop.run.solve import solve
from evojax_pop.run.static_choices import compiling_when_met
from evojax_pop.storage.files import PathLike
from evojax_pop.support import checks, jax_settings, surroundings


@surroundings.watching()
@jax_settings.with_usual_promotion
def pareto(
    fun: Callable[..., Any],
    space: Any,
    algorithm: Algorithm | None = None,
    *,
    size: int = 100,
    maximize: Any = False,
    objectives: int | None = None,
    key: Any = 0,
    x0: Any = None,
    args: tuple[Any, ...] = (),
    generations: int | None = None,
    max_evals: int | float | None = None,
    stop: Any = None,
    constraints: Constraints | None = None,
    record: Any = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    parallel: int | None = None,
    has_aux: bool = False,
    retest: int | None = None,
) -> ParetoResult:
    """Find the best trade-offs among the several values that `fun` returns.

    The result holds the points that keep most of the hypervolume of all that the run evaluated.
    A point with a value that is NaN or infinite counts as failed. The arguments that are not listed
    here are those of `minimize`. It works under `jit` and `vmap`, but has no derivative.

    Args:
        fun: A function of one point that returns a tuple or a vector of numbers. A `batched` one
            returns a row for each point, or a tuple of columns.
        space: A space, a pytree of spaces or a list of `(low, high)` pairs.
        algorithm: `NSGA2`, `NSGA3`, `SMSEMOA`, `MOEAD` or `Surrogate`. By default,
            `default_algorithm` picks one for the space and the budget.
        size: The most points in the result.
        maximize: One flag for all objectives, or one for each.
        objectives: How many there are. Only an `on_host` function needs it, inside `jit` or `vmap`.
        max_evals: The most evaluations. With no limit at all it is 10,000 for each variable, and
            at most 100,000.
        stop: `NoImprovement`, which watches the hypervolume; `Collapsed`, `Generations` or
            `Evaluations`; or a JAX function of the state.
        record: More history: "population", "values", "trials" or a function of the state.
        has_aux: `fun` returns `(values, aux)`, and the result's `aux` has each point's.
        retest: For a noisy objective, so many of the evaluations choose the points and measure them
            on fresh draws. Each point of the result takes up to 20 of them. By default it is a
            quarter of the evaluations, and at most 20 times `size`; 0 turns it off.

    Example:
        >>> f = lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2))
        >>> front = ep.pareto(f, ep.Box(-2, 2, shape=2), size=21, max_evals=5000)
        >>> front.fun.shape, front.best().round(1).tolist()
        ((21, 2), [0.5, 0.5])
    """
    checks.count("pareto", "objectives", objectives, 2, optional=True)
    given = objectives or (len(maximize) if np.ndim(maximize) else None)
    request = Request(
        fun=fun,
        space=space,
        algorithm=algorithm,
        key=key,
        x0=x0,
        args=args,
        generations=generations,
        max_evals=max_evals,
        stop=stop,
        constraints=constraints,
        record=record,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        mesh=mesh,
        parallel=parallel,
        has_aux=has_aux,
        retest=retest,
        goals=Goals.of("pareto", given or 2, maximize, size),
        counts_objectives=given is None,
    )
    request = compiling_when_met(request)
    if request.objective.host is None:
        count = count_objectives(request.objective, request.space, request.trial_batch)
        goals = Goals.of("pareto", objectives or count, maximize, size)
        request = request.replace(goals=goals, counts_objectives=False)
    return ParetoResult.of(solve(request))
