"""One call for a whole run."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jax.typing import ArrayLike

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.state import State
from evojax_pop.run.request import Request
from evojax_pop.run.results.result import Result
from evojax_pop.run.solve import solve
from evojax_pop.storage.files import PathLike


def minimize(
    fun: Callable[..., Any],
    space: Any,
    algorithm: Algorithm | None = None,
    *,
    key: ArrayLike = 0,
    x0: Any = None,
    args: tuple[Any, ...] = (),
    generations: int | None = None,
    max_evals: int | float | None = None,
    target: ArrayLike | None = None,
    stop: Any = None,
    constraints: Constraints | None = None,
    record: Any = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    parallel: int | None = None,
    has_aux: bool = False,
    data: Any = None,
    retest: int | None = None,
) -> Result:
    """Find a low value of `fun` in `space`.

    It works under `jit`, `vmap`, `scan` and `shard_map`, and `grad` gives the derivative of the
    optimum. A second call with the same `fun` and other numbers of the same shapes does not compile
    again. A change in what `fun` reads from outside does, so pass such data in `args`. An exception
    that ends a run outside `jit` has the result so far in its attribute `result`.

    Args:
        fun: A JAX function of one point, or one marked `batched`, `stochastic`, `chunked` or
            `on_host`.
        space: A space, a pytree of spaces or a list of `(low, high)` pairs.
        algorithm: By default, `default_algorithm` picks one for the space and the budget.
        key: An int, a typed JAX key or a legacy `uint32[2]` key.
        x0: One starting point, a list of them or a batch. They are evaluated.
        args: Traced extra arguments: the call is `fun(x, *args)`.
        generations: The most steps. Given alone, exactly so many run.
        max_evals: The most evaluations. With no limit at all it is 10,000 for each variable, and
            at most 1,000,000. Outside `jit` it may be huge or `inf`, and costs nothing until spent.
        target: Stop at a feasible value that is at least this good.
        stop: A rule from `ep.stop`, a list of rules, or a JAX function of the state.
        constraints: An `ep.Constraints`.
        record: More history: "population", "values", "best_x", a function of the state, a list
            of these, or True for those three names. "trials" keeps a long run's `trials()`.
        progress: Show a progress bar. Ctrl-C then returns the result so far.
        callback: Called with the state after each step, which has `estimate`, `values` and `aux`.
            It stops the run by returning True.
        checkpoint: A file that the run saves itself to, and resumes from when it exists.
        mesh: Share the evaluation among the devices of this mesh.
        parallel: So many points cost no more than one, and the default should ask for as many in
            each step. `mesh` and the `workers` of `on_host` imply it. On an accelerator, the
            default otherwise takes as many as the objective's cost and the budget allow.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is the best point's.
        data: Mini-batches, one for each step: the call is `fun(x, batch, *args)`, with any key
            before the batch. Give arrays whose first axis counts the batches; or, outside `jit`,
            any iterable of batches, such as a list, a generator or a data loader.
        retest: For a noisy objective, so many of the evaluations choose `result.x` among a few
            finalists, and measure `result.fun` and `result.stderr` on fresh draws. By default it
            is a tenth of them, and at most 200. 0 turns it off, and with it the check for noise in
            an `on_host` function that is not marked `stochastic`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = ep.minimize(f, ep.Box(-5, 5, shape=3), target=1e-6)
        >>> bool(result.success), result.message
        (True, 'Reached the target value.')
    """
    request = Request(
        fun=fun,
        space=space,
        algorithm=algorithm,
        key=key,
        x0=x0,
        args=args,
        generations=generations,
        max_evals=max_evals,
        target=target,
        stop=stop,
        constraints=constraints,
        record=record,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        mesh=mesh,
        parallel=parallel,
        has_aux=has_aux,
        data=data,
        retest=retest,
    )
    return solve(request)


def maximize(
    fun: Callable[..., Any], space: Any, algorithm: Algorithm | None = None, **options: Any
) -> Result:
    """Find a high value of `fun`. The arguments are those of `minimize`.

    `target`, and every value that is reported, are in the sign of `fun`.
    """
    return solve(Request.of("maximize", fun, space, algorithm, options, maximize=True))
