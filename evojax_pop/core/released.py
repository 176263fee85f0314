"""Methods that 0.1.0 released, though they are only machinery. New code calls `driver`."""

from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.driver import own_code
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.ordering import Fitness
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search, State


class ReleasedMethods(Hooks):
    """Each passes its call on. The driver goes through them, so that overrides keep working."""

    def begin(self, key: Array, space: Space, blank: Fitness, x0: Array | None = None) -> Search:
        return own_code(driver.first_search)(self, key, space, blank, x0)

    def advance(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        return own_code(driver.next_search)(self, key, space, search, fitness, gradients)

    def substitute(self, space: Space, search: Search, points: Array, changed: Array) -> Search:
        return own_code(driver.substitute)(self, space, search, points, changed)

    def kept(self, state: State) -> tuple[Array, Fitness]:
        return own_code(driver.kept)(self, state)

    def launch(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        return self.start_search(key, space, points, fitness, chosen)

    def move_on(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Array | None
    ) -> Search:
        return self.evolve_search(key, space, search, fitness, gradients)
