"""The base of every algorithm, with the methods that users call."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from evojax_pop.core import driver, generation
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.fronts.front import Front, front_of
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.state import State, in_own_precision
from evojax_pop.core.stepping import ask_and_tell, init_and_step, steering
from evojax_pop.core.stepping.steering import owner


class Algorithm(Hooks):
    """An immutable pytree of settings, which runs on a `State`.

    - Users call `init`, `step`, `ask`, `tell`, `inject`, `population`, `mean` and `spread`;
      and with several objectives, `front`.
    - The author of an algorithm writes `batch_size`, `start` and `evolve`.
    - The other methods of `Hooks` are optional.

    The library looks after the best point, the counters, the keys, the bounds and the
    constraints. Every batch has the same number of points, and all are real candidates.

    Args:
        initializer: How the first population is drawn; see `ep.initialization`.
        bounds: What happens to a coordinate that leaves the space: "clip", "reflect",
            "redraw", or "midpoint" between its origin and the bound.
        default: Only `default_algorithm` sets it.
    """

    def init(
        self,
        key: ArrayLike,
        space: Any,
        x0: Any = None,
        *,
        constraints: Constraints | None = None,
        maximize: bool | Sequence[bool] = False,
        objectives: int | None = None,
        size: int = 100,
    ) -> State:
        """The state that holds the first candidates. Nothing is evaluated.

        Args:
            key: An int, a typed JAX key or a legacy `uint32[2]` key.
            space: A space, a pytree of spaces or a list of `(low, high)` pairs.
            x0: One starting point, a list of them or a batch; they are the first candidates.
            constraints: Constraints for `step` and `tell` to apply.
            maximize: Treat higher values as better. Several objectives may have a flag each.
            objectives: How many objectives there are, if there are several.
            size: With several objectives, the most points that `front` gives.
        """
        return init_and_step.init(self, key, space, x0, constraints, maximize, objectives, size)

    def step(self, state: State, fun: Any, *args: Any, has_aux: bool = False) -> State:
        """Run one step on `fun(x, *args)`; a valid `lax.scan` body.

        With `has_aux`, `fun` returns `(value, aux)`, and the new state's `aux` has each point's.
        """
        return init_and_step.step(self, state, fun, args, has_aux)

    def ask(self, state: State) -> Any:
        """The candidates that await evaluation, stacked on a leading axis."""
        return ask_and_tell.ask(state)

    def tell(
        self,
        state: State,
        fitness: Any,
        *,
        inequality: Any = None,
        equality: Any = None,
        gradients: Any = None,
    ) -> State:
        """Absorb the values of `ask(state)` and propose the next candidates.

        Args:
            state: The state that was asked.
            fitness: One value for each candidate, or a row if there are several objectives.
            inequality: Each candidate's inequality values, unless `Constraints` has a function.
            equality: The same, for equalities.
            gradients: Shape `(candidates, space.size)`, for methods that follow gradients.
        """
        given = {"inequality": inequality, "equality": equality, "gradients": gradients}
        return ask_and_tell.tell(self, state, {"fitness": fitness, **given})

    def inject(self, state: State, xs: Any) -> State:
        """The state with your own points in place of the last of the next candidates.

        They are evaluated like the others. A distribution learns from a far point as from a
        plausible one in its direction. A second call before `tell` replaces the same rows.

        Args:
            state: Any state of this algorithm.
            xs: One point, a list of them or a batch; at most as many as one `ask` holds.
        """
        return steering.inject(self, state, xs)

    def spread(self, state: State) -> Any:
        """The search's standard deviation, in the structure and the units of a point.

        It is that of a distribution before any repair at the bounds, or that of a population.
        """
        return steering.spread(self, state)

    def population(self, state: State) -> tuple[Any, Array]:
        """The points that the algorithm currently keeps, and their values."""
        genomes, fitness = in_own_precision(
            lambda state: driver.kept(owner(self, state), state), state
        )
        return state.decode(genomes), state.in_users_sign(fitness)

    def front(self, state: State) -> Front:
        """With several objectives: the best trade-offs among all points evaluated so far."""
        return front_of(state)

    def mean(self, state: State) -> Any:
        """The center of the search: a distribution's mean, or the population's."""
        return state.decode(
            in_own_precision(lambda state: generation.center(owner(self, state), state), state)
        )
