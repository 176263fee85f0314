"""What a run starts from, and its first state."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core import bounds, driver
from evojax_pop.core.constraints import Constraints, detached, for_a_state, functions_of
from evojax_pop.core.evaluation import constraint_values
from evojax_pop.core.evaluation.placeholders import blank_outputs
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts.archive import Archive, Goals
from evojax_pop.core.hooks import Hooks, Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Recipe, State
from evojax_pop.kernels import meshes, random
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct
from evojax_pop.support.trees import freeze

_SEE_GENOMES = "crossover", "mutation", "distance"  # the settings whose functions do


class Genomes(Struct):
    """Starting points that have been checked and encoded already."""

    rows: Array


class Start(NamedTuple):
    """What a run starts from."""

    key: Array
    space: Space
    x0: Array | None  # genomes
    constraints: Constraints | None
    outputs: dict[str, Any] | None = None  # see `blank_outputs`
    goals: Goals | None = None  # if there are several objectives
    recipe: Recipe | None = None  # if the default chose the algorithm

    @classmethod
    def checked(
        cls,
        algorithm: Hooks,
        key: ArrayLike,
        space: Space,
        x0: Any,
        constraints: Constraints | None,
        goals: Goals | None = None,
        recipe: Recipe | None = None,
    ) -> "Start":
        """The start for a user's arguments, if they suit `algorithm`."""
        _check_objectives(algorithm, goals)
        batch = algorithm.batch_size(space)
        checks.count(algorithm, "pop_size, with any islands,", batch, most=checks.MOST_POINTS)
        algorithm.check(space)
        space.check_precision("x")
        if constraints is not None:
            example = "ep.Constraints(inequality=g)"
            checks.instance("minimize", "constraints", constraints, Constraints, example)
            constraints = for_a_state(constraints)
        genomes = None if x0 is None else encoded(space, x0)
        functions = {k: f for k, f in functions_of(constraints).items() if not f.reads_aux}
        outputs = blank_outputs(functions, space, batch)
        return cls(
            random.key_words(key), freeze(space), genomes, constraints, outputs, goals, recipe
        )

    def detached(self) -> "Start":
        """Without the functions of the constraints, for a compiled program."""
        return self._replace(constraints=detached(self.constraints))


def searched_space(space: Space, algorithm: Any) -> Space:
    """The space as a run of `algorithm`, or of the default for None, holds it."""
    free = space.without_pinned()
    is_of_use = free is not space and free.size > 0
    return free if is_of_use and not _counts_on_all_genes(algorithm) else space


def _counts_on_all_genes(node: object) -> bool:
    """Whether an algorithm has code of the user's that sees genomes, or a number for each gene."""
    if isinstance(node, list | tuple):
        return any(map(_counts_on_all_genes, node))
    if not dataclasses.is_dataclass(node):
        return isinstance(node, np.ndarray | jax.Array) and node.size > 1
    fields = {name: value for name, value in vars(node).items() if not name.startswith("_")}
    is_function = lambda value: callable(value) and not dataclasses.is_dataclass(value)
    return (
        not type(node).__module__.startswith("evojax_pop.")
        or any(is_function(fields.get(name)) for name in _SEE_GENOMES)
        or any(map(_counts_on_all_genes, fields.values()))
    )


def _check_objectives(algorithm: Hooks, goals: Goals | None) -> None:
    name = type(algorithm).__name__
    if goals is None and not algorithm.takes_one_objective:
        raise TypeError(
            f"{name} needs several objectives. Use it with ep.pareto, or with "
            "init(key, space, objectives=2). For one objective, use ep.GA or the default."
        )
    if goals is not None and not algorithm.takes_several_objectives:
        raise TypeError(
            f"{name} serves one objective, with ep.minimize. For several, use the default of "
            "ep.pareto, or ep.NSGA2, ep.NSGA3, ep.SMSEMOA, ep.MOEAD or ep.Surrogate."
        )
    if goals is not None and algorithm.initializer and algorithm.initializer.descent()[0]:
        raise TypeError(
            f"{name}: an initializer with a local search needs one objective to descend. "
            "Choose another, such as ep.initialization.LatinHypercube()."
        )


def encoded(space: Space, x0: Any, name: str = "x0") -> Array:
    """The genomes for one point, for points stacked on a leading axis, or for a list of points."""
    if isinstance(x0, Genomes):
        return x0.rows
    x0 = meshes.gathered(x0)
    try:
        space.check_points(x0, name)
    except (ValueError, TypeError):
        if not (isinstance(x0, list | tuple) and x0 and _may_be_a_point(space, x0[0])):
            raise
    else:
        return space.encode(x0).reshape(-1, space.size)
    for index, point in enumerate(x0):
        space.check_points(point, f"{name}[{index}]")
    return jnp.concatenate([space.encode(point).reshape(-1, space.size) for point in x0])


def _may_be_a_point(space: Space, item: Any) -> bool:
    try:
        space.check_points(item, "x0")
    except (ValueError, TypeError):
        return isinstance(item, dict)  # then its own error says more than that of the list
    return True


def first_state(
    algorithm: Hooks,
    start: Start,
    sign: int,
    widths: tuple[int, int] = (0, 0),
    origin: Origin | None = None,
) -> State:
    """The state before any evaluation.

    An earlier state may tell the constraints' `widths`, and an `origin` to use in place of `x0`.
    """
    key, space, x0, constraints, outputs, goals, recipe = start
    root, space = random.fold(key, 0), space.around(x0)
    infinity = jnp.full((), jnp.inf, jnp.result_type(float))
    best = Fitness(infinity, None if constraints is None else infinity)
    has_slack = (
        constraints is not None and constraints.equality is not None and not constraints.first
    )
    slack = infinity if has_slack else None
    if x0 is not None and space.kind == "real":
        # A traced x0 could not be checked.
        x0 = space.loosened(random.fold(root, -2), bounds.clip(space, x0))
    is_central = False
    if x0 is None and (is_given := space.has_given_center).any():
        x0 = space.geometry.center[None]
        if is_given.all():
            is_central = origin is None
        else:
            x0 = jnp.where(is_given[None], x0, space.sample(random.fold(root, -3), 1))
    blank = best.replace(unrelaxed=slack)
    if constraints is not None:
        if not any(widths):
            widths = constraint_values.widths(constraints, outputs or {}, space)
        first, second = (jnp.full(width, infinity) if width else None for width in widths)
        blank = blank.replace(inequality=first, equality=second, tolerance=second)
        blank = blank.replace(skipped=jnp.zeros((), bool) if constraints.first else None)
        best = best.replace(units=jnp.zeros(sum(widths), infinity.dtype))
    if goals is not None:
        blank = blank.replace(objectives=jnp.full(len(goals.signs), infinity))
    blank = driver.as_read(algorithm, blank)
    origin = origin or (None if x0 is None else Origin(x0))
    first_key = random.split(root)[0]
    search = driver.outermost_search(algorithm, first_key, space, blank, origin, is_central)
    aux = (outputs or {}).get("aux")
    return State(
        key=random.key_words(random.fold(root, -1)),
        space=space,
        search=search,
        best_genome=search.batch.first(space),
        best=best,
        batches=jnp.zeros((), jnp.int32),
        constraints=constraints,
        slack=slack,
        algorithm_name=type(algorithm).__name__ if recipe is None else recipe.method,
        recipe=recipe,
        batches_per_generation=algorithm.batches_per_generation,
        sign=sign,
        widths=widths,
        archive=None if goals is None else Archive.empty(goals, search.candidates, blank, aux),
    )
