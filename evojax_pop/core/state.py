"""The state of a run: the search, the best point and the counter."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.candidates import Candidates, as_candidates
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts.archive import Archive
from evojax_pop.core.space import Space
from evojax_pop.core.stacks import Parts, as_row
from evojax_pop.core.warmup import Warmup
from evojax_pop.kernels import meshes, random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.buffers import written_after
from evojax_pop.support import jax_settings, precision, printing
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, optional, static
from evojax_pop.support.tracing import is_traced, is_transformed, under_tracing
from evojax_pop.support.trees import map_leading

T = TypeVar("T")


class Search(Struct):
    """One algorithm's own memory and the genomes that await evaluation.

    The search of a state itself may hold `Perturbations` in place of the array of genomes.
    """

    memory: Any
    candidates: Array
    warmup: Warmup | None = None
    lagrangian_state: Array | None = optional()  # what it has learnt of each constraint

    @property
    def batch(self) -> Candidates:
        """The candidates, in whichever form they are held."""
        return as_candidates(self.candidates)

    @property
    def has_a_population(self) -> bool:
        """Whether the memory keeps members with their values, under the usual names."""
        return hasattr(self.memory, "population") and hasattr(self.memory, "fitness")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """What the default has resolved to. With a space and a budget, it determines the algorithm."""

    method: str
    batch: int
    is_constrained: bool = False
    population: int | None = None  # if the batch does not imply it


class State(Struct):
    """Everything a run needs to go on. Its shapes and dtypes never change.

    Read it through `best_x`, `best_fun`, `best_violation`, `generation` and `nfev`; they also
    work on the stacked states that `vmap` and `scan` return. The state that a callback gets, or
    that `step` has just returned, also has `estimate`, `values` and `aux`. Those are no leaves of
    the pytree, so read them before the state passes through `jit` or `scan`. The fields are
    internal.
    """

    key: Array
    space: Space
    search: Search
    best_genome: Any  # as `Parts` beside candidates that are not stored
    best: Fitness
    batches: Array
    constraints: Constraints | None
    slack: Array | None
    algorithm_name: str = static()
    batches_per_generation: int = static()
    sign: int = static()
    widths: tuple[int, int] = static((0, 0))  # the columns for inequalities and for equalities
    outputs: dict[str, Any] | None = optional()  # within `minimize`: the best point's other outputs
    archive: Archive | None = optional()  # with several objectives
    recipe: Recipe | None = static(None, kw_only=True)  # if the default chose the algorithm
    earlier: Array | None = optional()  # for each earlier recipe, its batches and their size
    prices: Any = optional()  # within a step: the `Prices` of constraints that vary

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A field of a state that `tell` has left packed; see `stepping/packed_state.py`."""
            if packed := vars(self).get("_packed"):
                vars(self).update(packed.fields(name))
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        is_known = lambda leaf: isinstance(leaf, jax.Array | np.ndarray | np.generic)
        leaves = jax.tree.leaves((self.batches, self.best, self.best_genome))
        if not leaves or not all(map(is_known, leaves)) or under_tracing(self):
            return f"State(<of {self.algorithm_name}, without values>)"
        fields = {"step": self.generation, "nfev": self.nfev, "best_fun": self.best_fun}
        if is_noisy := vars(self).get("_estimate") is not None:
            fields = {"step": self.generation, "nfev": self.nfev, "estimate": self.estimate}
        elif self.constraints is not None:
            fields["violation"] = self.best_violation
        if self.archive is None and np.all(self.nfev) and not is_noisy:
            fields["best_x"] = presented(self, self.best_genome)
        shown = {name: printing.short(value) for name, value in fields.items()}
        return printing.lines({"state of": self.algorithm_name} | shown)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @property
    def best_x(self) -> Any:
        """The best point evaluated so far, in the user's structure."""
        if self.archive is not None:
            raise TypeError("With several objectives no point is best. Use algorithm.front(state).")
        return self.decode(self.best_genome)

    @property
    def best_row(self) -> Array:
        """`best_genome` as one vector."""
        return as_row(self.space, self.best_genome)

    @property
    def best_fun(self) -> Array:
        """The objective's value at `best_x`; infinitely bad before the first evaluation.

        With several objectives it holds the best value of each, which no one point need have. With
        noise it is only the luckiest draw, so read `estimate` instead.
        """
        if self.archive is not None:
            return self.archive.goals.signed(self.archive.ideal)
        return self.best.value if self.sign == 1 else -self.best.value

    @property
    def estimate(self) -> Array:
        """The best value if the objective is exact; with noise, the search's present mean value."""
        estimate = vars(self).get("_estimate")
        return self.best_fun if estimate is None else estimate

    @property
    def values(self) -> Array:
        """The value of each point of the last step, or its row of several."""
        if (values := vars(self).get("_values")) is None:
            raise AttributeError(
                "Only a callback's state has values and aux, and the one that step has just "
                'returned. To keep those of a whole run, pass record="values" to minimize.'
            )
        return values

    @property
    def aux(self) -> Any:
        """With `has_aux`, that of each of those points: stacked, or a list for an `on_host` one."""
        return None if self.values is None else vars(self)["_aux"]

    def observing(self, estimate: Any, values: Any = None, aux: Any = None) -> "State":
        """This state with what a step has shown. `estimate` is None for an exact objective."""
        shown = object.__new__(State)
        vars(shown).update(vars(self), _estimate=estimate, _values=values, _aux=aux)
        return shown

    @property
    def best_violation(self) -> Array:
        """The constraint violation at `best_x`; 0 without constraints."""
        violation = self.best.violation
        return violation if violation is not None else _zeros_like(self.best.value)

    @property
    def generation(self) -> Array:
        """The number of finished steps."""
        rounds = self.batches_per_generation
        return self.batches if rounds == 1 else self.batches // rounds

    @property
    def nfev(self) -> Any:
        """The number of evaluations. Inside `jit` without x64 it saturates near 2^31."""
        return self.evaluations_in(self.batches)

    def evaluations_in(self, batches: Any) -> Any:
        """Those of the run's first `batches`."""
        holder = vars(self).get("_packed") or self.search  # which spares unpacking the search
        if self.earlier is None:
            return count_evaluations(batches, holder.candidates.shape[-2])
        xp, total = jnp if is_traced(batches, self.earlier) else np, 0
        for count, size in xp.moveaxis(xp.asarray(self.earlier), (-2, -1), (0, 1)):
            taken = xp.minimum(xp.asarray(batches), count)
            total, batches = total + count_evaluations(taken, size), xp.asarray(batches) - taken
        return total + count_evaluations(batches, holder.candidates.shape[-2])

    def decode(self, genomes: Array) -> Any:
        """The points for one genome or an array of them."""

        def decoded(state: State) -> Any:
            if isinstance(genomes, Parts):
                parts = jax.tree.map(jnp.asarray, genomes)
                return map_leading(Parts.point, state.batches.ndim, parts, state.space)
            if is_transformed():
                return _decoded(state.space, jnp.asarray(genomes), state.batches.ndim)
            rows = (
                genomes if isinstance(genomes, jax.Array) else jax.device_put(np.asarray(genomes))
            )
            return concrete_points(state.space, rows, state.batches.ndim)

        return in_own_precision(decoded, self, genomes)

    def keys(self) -> list[Array]:
        """This batch's keys: for the algorithm, and for a noisy objective."""
        return random.split(self.key)

    def blank(self, count: int) -> Fitness:
        """Placeholders for the plain `Fitness` of so many points."""
        one = Fitness(self.best.value, self.best.violation, self.slack)
        return one.replace(objectives=self.archive and self.archive.ideal).unevaluated(count)

    def in_users_sign(self, fitness: Fitness) -> Array:
        """The values as the objective returned them."""
        if self.archive is None:
            return self.sign * fitness.value
        return self.archive.goals.signed(fitness.objectives)

    def record_in(self, fitness: Fitness) -> tuple[Array, Array]:
        """The index of the best of these candidates, and whether it is the new best point."""
        index = fitness.argbest()
        return index, fitness[index].better_than(self.best) | (self.batches == 0)

    def after_batch(
        self,
        search: Search,
        fitness: Fitness,
        slack: Array | None,
        is_split: bool,
        outputs: Any = None,
    ) -> "State":
        """The state once the candidates had `fitness` and `outputs`, and `search` moved on."""
        index, is_record = self.record_in(fitness)
        leader = self.best.replace(value=fitness.value[index])
        if fitness.violation is not None:
            leader = leader.replace(violation=fitness.violation[index])
        unless = ~is_record, self.best_genome
        best_genome = self.search.batch.genome(self.space, index, unless, is_split)
        theirs = self.outputs and {
            name: jax.tree.map(
                lambda new, old: lax.convert_element_type(new[index], old.dtype),
                outputs[name],
                kept,
            )
            for name, kept in self.outputs.items()
        }
        best, kept = select(is_record, (leader, theirs), (self.best, self.outputs))
        archive = self.archive and self.archive.after(
            self.batches, self.search.candidates, fitness, (outputs or {}).get("aux"), self.best
        )
        if self.space.kind == "real" and search.batch.are_stored:
            search = search.replace(candidates=written_after(search.candidates, best_genome))
        return self.replace(
            key=random.key_words(random.fold(self.key, self.batches)),
            search=search,
            best_genome=best_genome,
            best=best,
            batches=self.batches + 1,
            slack=slack,
            outputs=kept,
            archive=archive,
        )


def _decoded(space: Space, genomes: Array, lanes: int) -> Any:
    in_one_lane = lambda space, rows: map_leading(space.decode, rows.ndim - 1, rows)
    return map_leading(in_one_lane, lanes, space, genomes)


def _decoded_arrays(space: Space, genomes: Array, lanes: int) -> Any:
    """None for points that hold more than arrays, which a program would keep alive."""
    points = _decoded(space, genomes, lanes)
    return points if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(points)) else None


_decode_arrays = Program(_decoded_arrays, "lanes")
_MANY_ARRAYS = 100  # in a space; a program would compile a kernel for each leaf of its point


@jax_settings.with_usual_promotion
def concrete_points(space: Space, genomes: Array, lanes: int) -> Any:
    """The points for genomes that are not traced; `space` has so many leading axes of runs."""
    if space.is_its_own_genome and (space.kind != "real" or genomes.dtype == space.dtype):
        return genomes
    is_deep = genomes.ndim == 1 and len(jax.tree.leaves(space)) > _MANY_ARRAYS
    points = None if is_deep else _decode_arrays(space, genomes, lanes=lanes)
    points = _decoded(space, genomes, lanes) if points is None else points
    if genomes.ndim > 1 or not meshes.is_split(space) or space.leaf_scales is None:
        return points
    return jax.tree.map(meshes.placed_like, Parts(space.leaf_centers, ()).point(space), points)


def _formed(state: State) -> Array:
    one_lane = lambda lane: lane.search.batch.formed(lane.space)
    return map_leading(one_lane, state.batches.ndim, state)


_form = Program(_formed)


def candidates_of(state: State) -> Array:
    """The genomes that await evaluation, as an array."""
    if state.search.batch.are_stored:
        return state.search.candidates
    return in_own_precision(_form, state.replace(constraints=None))


def for_python(state: State) -> State:
    """The state whose points are decoded for `present`."""
    space = state.space.for_python()
    return state if space is state.space else state.replace(space=space)


def presented(state: State, genomes: Any) -> Any:
    """The points as Python code should see them; traced ones as a JAX objective does."""
    usable = state if under_tracing(state.space, genomes) else for_python(state)
    x = usable.decode(genomes)
    return x if is_traced(x) else usable.space.present(x)


def _zeros_like(value: Any) -> Any:
    return (jnp if isinstance(value, jax.Array) else np).zeros(value.shape, value.dtype)


@jax_settings.with_usual_promotion
def in_own_precision(compute: Callable[[State], T], state: State, *inputs: Any) -> T:
    """`compute(state)`, also for the float64 state of a host run while JAX works in float32.

    If any of the other `inputs` is traced, the program around them decides, and narrows the state.
    """
    if state.best.value.dtype != np.float64 or precision.has_float64():
        return compute(state)
    if under_tracing(inputs):
        return compute(jax.tree.map(jnp.asarray, state))
    with precision.borrowed():
        in_jax = jax.device_put(state.replace(constraints=None))
        return precision.for_user(compute(in_jax.replace(constraints=state.constraints)))


def objective_count(state: State) -> int | None:
    """How many objectives the run has, if it has several."""
    return None if state.archive is None else len(state.archive.goals.signs)


def count_evaluations(batches: Any, batch_size: Any) -> Any:
    """`batches * batch_size` without wrapping around."""
    if not is_traced(batches):
        return np.asarray(batches, np.int64) * batch_size
    widest = jnp.result_type(int)
    return jnp.minimum(batches.astype(widest), jnp.iinfo(widest).max // batch_size) * batch_size
